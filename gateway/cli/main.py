"""The `depot-gateway` command."""

import atexit
import gc
import os
import sys
from typing import Annotated

import typer

from gateway.cli import (
    backup,
    bill,
    check,
    demo,
    discover,
    events,
    import_history,
    init,
    inspect_file,
    notifications,
    plan,
    reload,
    restore,
    run,
    savings,
    sim_backend,
    sim_chargers,
    sim_ems,
    sim_fleet,
    sim_vtn,
    simulate,
    size,
    status,
    train,
)
from gateway.cli.output import print_error
from gateway.common.errors import InputError

# A cycle of 2,000 chargers makes this many objects, and so do the imports and a large file. At
# Python's 700 they would be walked several times, and set off full collections that stall the rest.
_GC_ALLOCATIONS = 50_000

# Plain help keeps rich, which takes a while to import, out of --help.
app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
sim = typer.Typer(no_args_is_help=True, help="Run one simulator alone, against any gateway.")

app.command()(demo.demo)
app.command()(init.init)
app.command()(discover.discover)
app.command()(check.check)
app.command()(notifications.test_notifications)
app.command()(run.run)
app.command(hidden=True)(reload.reload)
app.command()(status.status)
app.command()(backup.backup)
app.command()(restore.restore)
app.command("import")(import_history.import_history)
app.command()(inspect_file.inspect)
app.command()(bill.bill)
app.command()(plan.plan)
app.command()(simulate.simulate)
app.command()(savings.savings)
app.command()(size.size)
app.command()(train.train)
app.command()(events.events)
app.add_typer(sim, name="sim")
sim.command("backend")(sim_backend.sim_backend)
sim.command("chargers")(sim_chargers.sim_chargers)
sim.command("ems")(sim_ems.sim_ems)
sim.command("fleet")(sim_fleet.sim_fleet)
sim.command("vtn")(sim_vtn.sim_vtn)
# Left to itself, the list of commands cuts each summary off at the end of its first line.
for _command in (*app.registered_commands, *sim.registered_commands):
    _command.short_help = (_command.callback.__doc__ or "").partition("\n")[0]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("depot-gateway"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Charging and vehicle-to-grid control for an airport's electric ground equipment."""


def main() -> None:
    gc.set_threshold(_GC_ALLOCATIONS)
    atexit.register(gc.freeze)  # or Python walks every object once more on its way out
    # Our matrices are small, so further threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="depot-gateway")
    except InputError as error:
        print_error(str(error))
        sys.exit(2)

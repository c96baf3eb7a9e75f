"""`depot-gateway demo`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.file_options import with_file_options
from gateway.cli.output import JsonFlag, print_json, start_logging
from gateway.common.errors import InputError
from gateway.files.options import FileOptions


@with_file_options
def demo(
    site: Annotated[
        Path | None,
        typer.Argument(help="Your own site file, to run with all of its devices simulated."),
    ] = None,
    flights: Annotated[
        Path | None, typer.Option(help="With SITE: play these flights, moved to today.")
    ] = None,
    load: Annotated[
        Path | None, typer.Option(help="With SITE: play this load of the building, moved to today.")
    ] = None,
    shadow: Annotated[
        bool, typer.Option("--shadow", help="With SITE: decide and record, but send no setpoint.")
    ] = False,
    duration: Annotated[
        float | None,
        typer.Option(min=1, max=86400, metavar="SECONDS", help="Stop after this long."),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=65535,
            metavar="NUMBER",
            help="The dashboard's port; 0 for any. By default 8000, or any if that is taken.",
        ),
    ] = None,
    as_json: JsonFlag = False,
    *,
    files: FileOptions,
) -> None:
    """The service and every simulator, on this machine alone. No real device is touched."""
    import asyncio

    from rich.console import Console

    from gateway.cli.running import allow_many_sockets

    if site is None and (flights or load or shadow):
        raise InputError("--flights, --load and --shadow need a site file. Name yours.")
    console = Console(stderr=True, highlight=False, markup=False, emoji=False)
    start_logging(logging.ERROR)
    allow_many_sockets()
    if site:
        console.print(f"Starting the gateway and simulators for {site}...", soft_wrap=True)

        from gateway.demo.own_site.launcher import Setting, run_own_site

        setting = Setting.read(site, flights, load, files, shadow)
        figures = asyncio.run(run_own_site(setting, duration, port, console))
    else:
        console.print("Starting the gateway and its simulators, and simulating a day of history...")

        from gateway.demo.launcher import run_demo

        figures = asyncio.run(run_demo(duration, port, console))
    if as_json:
        print_json(figures)
    else:
        print(
            f"The simulators metered {figures['charged_kwh']:.2f} kWh charged and "
            f"{figures['discharged_kwh']:.2f} kWh discharged. Events accepted: {figures['events']}."
        )

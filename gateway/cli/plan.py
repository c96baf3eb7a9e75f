"""`depot-gateway plan`."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.file_options import with_file_options
from gateway.cli.output import JsonFlag, print_json
from gateway.files.options import FileOptions


@with_file_options
def plan(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    sessions: Annotated[Path, typer.Option(help="The vehicles' sessions at the chargers.")],
    out: Annotated[Path, typer.Option(help="The folder to write power.csv in.")] = Path("results"),
    load: Annotated[Path | None, typer.Option(help="The site's load without the chargers.")] = None,
    as_json: JsonFlag = False,
    *,
    files: FileOptions,
) -> None:
    """The cheapest plan, with everything known in advance."""
    from gateway.cli import study
    from gateway.studies.hindsight import plan_in_hindsight

    inputs, rows = study.read_inputs(*study.read_site(site, load, files), sessions, files)
    study.warn_of_building(inputs)
    study.make_folder(out)
    result = plan_in_hindsight(inputs, rows)
    study.warn_of_minimum(result)
    written = result.write_power(out)
    if as_json:
        print_json(result.figures())
    else:
        study.print_results(inputs.site, [("hindsight", result)])
        print(f"Each charger's power is in {written}")

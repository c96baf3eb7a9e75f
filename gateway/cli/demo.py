"""`depot-gateway demo`."""

import logging
from typing import Annotated

import typer

from gateway.cli.output import JsonFlag, print_json, start_logging


def demo(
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
) -> None:
    """The service and every simulator, on this machine alone."""
    import asyncio

    from rich.console import Console

    console = Console(stderr=True, highlight=False, markup=False)
    console.print("Starting the gateway and its simulators, and simulating a day of history...")

    from gateway.demo.launcher import run_demo

    start_logging(logging.ERROR)
    figures = asyncio.run(run_demo(duration, port, console))
    if as_json:
        print_json(figures)
    else:
        print(
            f"The simulators metered {figures['charged_kwh']:.2f} kWh charged and "
            f"{figures['discharged_kwh']:.2f} kWh discharged. Events accepted: {figures['events']}."
        )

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
    as_json: JsonFlag = False,
) -> None:
    """The service and every simulator, on this machine alone."""
    import asyncio

    from rich.console import Console

    from gateway.demo.stage import perform

    start_logging(logging.ERROR)
    figures = asyncio.run(perform(duration, Console(stderr=True)))
    if as_json:
        print_json(figures)
    else:
        print(
            f"The simulators metered {figures['charged_kwh']:.2f} kWh charged and "
            f"{figures['discharged_kwh']:.2f} kWh discharged. Events accepted: {figures['events']}."
        )

"""`depot-gateway run`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.output import start_logging


def run(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    verbose: Annotated[bool, typer.Option("--verbose", help="Log much more.")] = False,
) -> None:
    """Run the service. SIGHUP reloads the site file; SIGTERM stops it."""
    import asyncio
    import faulthandler

    from gateway.service.lifecycle import serve

    start_logging(logging.DEBUG if verbose else logging.INFO)
    faulthandler.enable()  # the watchdog ends a stalled service with SIGABRT: show where it stood
    asyncio.run(serve(site))

"""`depot-gateway reload`, which the unit runs for `systemctl reload`."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.output import print_error
from gateway.common.errors import InputError


def reload(site: Annotated[Path, typer.Argument(help="The site file.")]) -> None:
    """Hand the service its secrets, and wait for its reload. Exits with 1 if it does not answer."""
    from gateway.service.reload_socket import ask_for_reload, socket_path

    path = socket_path()
    if path is None:
        raise InputError(
            "Only the unit runs this. Use `systemctl reload depot-gateway`, or outside systemd "
            "send SIGHUP."
        )
    try:
        refusal = ask_for_reload(path, site.absolute().parent)
    except OSError as error:
        cause = error.strerror or "no answer in time"
        print_error(f"{error.filename or path}: the reload failed ({cause}). Restart the service.")
        raise typer.Exit(1) from None
    if refusal:
        raise InputError(refusal)

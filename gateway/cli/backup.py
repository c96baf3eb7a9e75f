"""`depot-gateway backup`."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.output import JsonFlag, print_json


def backup(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    target: Annotated[Path, typer.Argument(help="The new file to write.")],
    store: Annotated[
        Path | None, typer.Option(help="The store, if the site file does not say where it is.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Copy the store, safely, even while the service runs."""
    from gateway.site.reader import load_site, store_path
    from gateway.store.backup import back_up

    source = store or store_path(load_site(site), site)
    back_up(source, target)
    if as_json:
        print_json({"store": str(source), "backup": str(target), "bytes": target.stat().st_size})
    else:
        print(f"Copied {source} to {target}, and checked the copy.")

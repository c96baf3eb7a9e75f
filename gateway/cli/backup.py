"""`depot-gateway backup`."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.output import JsonFlag, print_json, warn

StoreOption = Annotated[
    Path | None, typer.Option(help="The store, if the site file does not say where it is.")
]


def backup(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    target: Annotated[Path, typer.Argument(help="The new file to write.")],
    store: StoreOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Copy the store, safely, even while the service runs."""
    from gateway.site.reader import load_site, store_path
    from gateway.store.backup import back_up

    source = store or store_path(load_site(site), site)
    salvage = back_up(source, target)
    if salvage:
        warn(
            f"{source} is damaged, so the backup holds only what is sound. {salvage.losses}. "
            "Keep your earlier backups, and check the disk."
        )
    if as_json:
        copied = {"store": str(source), "backup": str(target), "bytes": target.stat().st_size}
        tables = salvage.tables if salvage else []
        print_json(copied | {"damaged": salvage is not None, "damaged_tables": tables})
    elif salvage:
        print(f"Copied what is sound in the damaged store {source} to {target}.")
    else:
        print(f"Copied {source} to {target}, and checked the copy.")

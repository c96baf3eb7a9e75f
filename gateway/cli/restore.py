"""`depot-gateway restore`."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.backup import StoreOption
from gateway.cli.output import JsonFlag, print_json


def restore(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    backup: Annotated[Path, typer.Argument(help="A file that `backup` wrote.")],
    store: StoreOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Put a backup in the store's place, and keep the store that it replaces."""
    from gateway.site.reader import load_site, store_path
    from gateway.store.backup import restore as put_back

    target = store or store_path(load_site(site), site)
    replaced = put_back(backup, target)
    if as_json:
        kept = replaced and str(replaced)
        print_json({"store": str(target), "backup": str(backup), "replaced": kept})
        return
    print(f"Restored {target} from {backup}.")
    print(f"The old store is kept as {replaced}." if replaced else "There was no store before.")
    print("Peaks and stops from after the backup are not in it. Start the service now.")

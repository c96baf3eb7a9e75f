"""`depot-gateway test-notifications`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.output import JsonFlag, print_json
from gateway.common.errors import InputError
from gateway.common.plain_text import printable


def test_notifications(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    to: Annotated[str | None, typer.Option(help="The name of one. By default, all.")] = None,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Show Apprise's own log, which may hold secrets.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Send a test message to each of [[notifications]]. Exits with 1 if one does not take it."""
    import asyncio

    from gateway.notifications import delivery, messages
    from gateway.site.reader import load_site

    depot = load_site(site)
    chosen = [each for each in depot.notifications if to in (None, each.name)]
    if not depot.notifications:
        raise InputError(f"{site}: there is no [[notifications]]. Add one, with a name and a url.")
    if not chosen:
        names = ", ".join(repr(each.name) for each in depot.notifications)
        raise InputError(f"--to: no [[notifications]] has the name {to!r}. Give one of {names}.")
    if verbose:
        logging.getLogger("apprise").addHandler(logging.StreamHandler())
        logging.getLogger("apprise").setLevel(logging.DEBUG)
    for destination in chosen:
        delivery.client_for(destination)

    async def send_all() -> list[str | None]:
        sends = (delivery.deliver(each, messages.trial(depot, each.name)) for each in chosen)
        return await asyncio.gather(*sends)

    faults = dict(zip((each.name for each in chosen), asyncio.run(send_all()), strict=True))
    ok = not any(faults.values())
    if as_json:
        results = [{"name": name, "problem": fault} for name, fault in faults.items()]
        print_json({"ok": ok, "notifications": results})
    else:
        for name, fault in faults.items():
            print(printable(f"{name}: {fault or 'sent. See that it has arrived.'}"))
    raise typer.Exit(0 if ok else 1)

"""`sim backend`: the chargers' existing back end, alone."""

import math
import os
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.output import start_logging
from gateway.common.errors import InputError

if TYPE_CHECKING:
    from simulators.backend import SimulatedBackEnd


def sim_backend(
    listen: Annotated[str, typer.Option(help="Where to listen.")] = "127.0.0.1:9100",
    refuse: Annotated[
        list[str] | None, typer.Option(help="An id tag to refuse; repeat for more.")
    ] = None,
    limit_kw: Annotated[
        float | None,
        typer.Option(min=0, max=1e6, help="Send each charger a profile of this power at its boot."),
    ] = None,
    delay: Annotated[float, typer.Option(min=0, max=600, help="Seconds before each answer.")] = 0,
) -> None:
    """Simulate a chargers' back end, and log each transaction that it would bill.

    With $CHARGER_PASSWORD set, it admits only chargers that show it.
    """
    import asyncio

    from gateway.cli.running import allow_many_sockets, until_stopped
    from gateway.site.base import address_option
    from simulators.backend import SimulatedBackEnd

    if math.isnan(delay + (limit_kw or 0)):
        raise InputError("--delay and --limit-kw must be numbers.")
    address = address_option("--listen", listen)
    back_end = SimulatedBackEnd(*address, password=os.environ.get("CHARGER_PASSWORD"))
    back_end.refused_tags, back_end.delay_seconds = set(refuse or ()), delay
    allow_many_sockets()
    start_logging()
    try:
        asyncio.run(until_stopped([_serve(back_end, limit_kw)], None))
    except* OSError as errors:
        raise InputError(
            f"--listen: cannot listen on {address} ({errors.exceptions[0]}). Choose another."
        ) from None


async def _serve(back_end: "SimulatedBackEnd", limit_kw: float | None) -> None:
    import asyncio

    from websockets.exceptions import ConnectionClosed

    async def limit(charger: str, kw: float) -> None:
        with suppress(KeyError, ConnectionClosed, TimeoutError):
            await asyncio.wait_for(back_end.limit(charger, kw), 30)

    async with back_end, asyncio.TaskGroup() as calls:
        if limit_kw is not None:
            back_end.on_boot = lambda charger: calls.create_task(limit(charger, limit_kw))
        print(f"The back end is at {back_end.url}", flush=True)
        await asyncio.Event().wait()

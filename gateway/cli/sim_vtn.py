"""`sim vtn`: a utility's OpenADR server, alone."""

import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.output import start_logging
from gateway.common.errors import InputError

if TYPE_CHECKING:
    from simulators.vtn.server import Server

_YEAR_S = 365 * 86400
# It leaves the chargers 50 kW beside the building of a bare `sim ems`.
_USUAL_SETPOINT_KW = 150.0


class Version(StrEnum):
    """The OpenADR versions that the simulated VTN speaks."""

    V2 = "2.0b"
    V30 = "3.0"
    V31 = "3.1"


def sim_vtn(
    listen: Annotated[str, typer.Option(help="Where to listen.")] = "127.0.0.1:8080",
    version: Annotated[Version, typer.Option(help="The OpenADR version.")] = Version.V2,
    payload: Annotated[
        Path | None, typer.Option(help="Serve the events in this file, moved to the present.")
    ] = None,
    signal: Annotated[
        str | None,
        typer.Option(help="Or one event with this NAME[/TYPE]. By default a power setpoint."),
    ] = None,
    value: Annotated[
        list[float] | None,
        typer.Option(help="Its value; repeat for more intervals. Power in kW. By default 150."),
    ] = None,
    starts_in: Annotated[int, typer.Option(min=0, max=_YEAR_S, help="Seconds to its start.")] = 0,
    minutes: Annotated[int, typer.Option(min=0, max=525600, help="Its length; 0 for no end.")] = 60,
    no_event: Annotated[bool, typer.Option("--no-event", help="Serve no event.")] = False,
) -> None:
    """Simulate a utility's OpenADR server, and log each VEN's answers."""
    import asyncio

    from gateway.cli.running import until_stopped
    from gateway.demand_response.payload import read_bytes
    from gateway.site.base import address_option
    from protocols.demand_response.values import usual_type
    from simulators.vtn.server import VtnError
    from simulators.vtn.v2 import Vtn
    from simulators.vtn.v3 import Vtn3

    address = address_option("--listen", listen)
    if payload and (value or signal):
        raise InputError("Give either --payload, or --signal and --value.")
    if no_event and (payload or value or signal):
        raise InputError("--no-event goes with no --payload, --signal or --value. Drop one.")
    if (signal and not value) or not all(map(math.isfinite, value or ())):
        raise InputError("--signal needs at least one --value, and each must be a number.")
    old = version is Version.V2
    vtn = Vtn(*address, report_s=60) if old else Vtn3(*address, version=version.value)
    serving = f"the events of {payload}" if payload else "no event"
    try:
        if payload:
            serve = vtn.serve_xml if isinstance(vtn, Vtn) else vtn.serve_json
            serve(read_bytes(payload), starts_in)
        elif not no_event:
            value = value or [_USUAL_SETPOINT_KW]
            signal = signal or ("LOAD_DISPATCH" if old else "DISPATCH_SETPOINT")
            name, _, kind = signal.partition("/")
            kind = kind or usual_type(name)
            vtn.add(name, kind, value, starts_in_s=starts_in, seconds=60 * minutes)
            values = ", ".join(f"{each:g}" for each in value)
            length = f"for {minutes} minutes" if minutes else "with no end"
            serving = f"one event {length}: {name} {kind} {values}"
    except VtnError as error:
        remedy = " Check the file and --version." if payload else ""
        raise InputError(f"{payload or '--signal'}: {error}.{remedy}") from None
    start_logging()
    try:
        asyncio.run(until_stopped([_serve(vtn, serving)], None))
    except* VtnError as errors:
        raise InputError(f"--listen: {errors.exceptions[0]}.") from None


async def _serve(vtn: "Server", serving: str) -> None:
    import asyncio

    async with vtn:
        print(f"The VTN is at {vtn.url}\nIt serves {serving}", flush=True)
        await asyncio.Event().wait()

"""`sim ems`: an airport's EMS, alone."""

import math
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.file_options import with_file_options
from gateway.cli.output import start_logging
from gateway.common.errors import InputError
from gateway.files.options import FileOptions

if TYPE_CHECKING:
    from simulators.ems import Ems


class Failure(StrEnum):
    """The choices of --fault: the simulator's `Fault`, repeated to keep --help fast."""

    SILENT = "silent"
    FROZEN = "frozen"
    NAN = "nan"
    ZERO = "zero"
    REVERSED = "reversed"
    FLAGGED = "flagged"


@with_file_options
def sim_ems(
    modbus: Annotated[str, typer.Option(help="Where to serve Modbus TCP.")] = "127.0.0.1:5020",
    bacnet: Annotated[str | None, typer.Option(help="HOST:PORT to serve BACnet/IP too.")] = None,
    kw: Annotated[float | None, typer.Option(help="The building's load. By default 100.")] = None,
    load: Annotated[Path | None, typer.Option(help="Or replay this load file, in a loop.")] = None,
    speed: Annotated[float, typer.Option(min=0, max=1e6, help="Of the replay.")] = 1.0,
    timezone: Annotated[str, typer.Option(help="Of the file's times that name none.")] = "UTC",
    chargers_listen: Annotated[
        str | None,
        typer.Option(
            help="HOST:PORT at which simulated chargers add their power, over UDP. By default the "
            "Modbus port on 127.0.0.1, where they look for it."
        ),
    ] = None,
    price: Annotated[float, typer.Option(min=-1e6, max=1e6, help="The price per kWh.")] = 0.1,
    level: Annotated[int, typer.Option(min=0, max=3, help="The demand-response level.")] = 0,
    fault: Annotated[Failure | None, typer.Option(help="Make the meter fail like this.")] = None,
    fault_after: Annotated[int, typer.Option(min=0, max=10**8, help="Seconds until it does.")] = 0,
    *,
    files: FileOptions,
) -> None:
    """Simulate an EMS. Site load is a float32 in kW at register 3059, and analog-input,1."""
    import asyncio

    from gateway.cli.running import until_stopped
    from gateway.site.base import Address, address_option
    from simulators.ems import Ems, EmsError

    if load and kw is not None:
        raise InputError("Give either --kw or --load.")
    if not abs(kw or 0) < 1e9 or math.isnan(speed + price):
        raise InputError("--kw, --speed and --price must be ordinary numbers. Correct them.")
    start_logging()
    served = address_option("--modbus", modbus)
    feed = served if served.is_loopback else Address("127.0.0.1", served.port)
    ems = Ems(
        _replayed(load, timezone, speed, files) if load else 100.0 if kw is None else kw,
        modbus=served,
        bacnet=address_option("--bacnet", bacnet) if bacnet else None,
        chargers_feed=(
            address_option("--chargers-listen", chargers_listen) if chargers_listen else feed
        ),
    )
    ems.price_per_kwh, ems.level = price, level
    try:
        asyncio.run(until_stopped([_serve(ems, fault, fault_after)], None))
    except* EmsError as errors:
        raise InputError(
            f"The EMS {errors.exceptions[0]}. Give a free port on this machine."
        ) from None


def _replayed(path: Path, timezone: str, speed: float, files: FileOptions) -> Callable[[], float]:
    from gateway.files.series import read_load
    from gateway.files.zones import zone_named
    from simulators.ems import replay

    series = read_load(path, zone_named(timezone, "--timezone"), files.of("load"))
    return replay(series.starts.tolist(), series.values.tolist(), series.end, speed=speed)


async def _serve(ems: "Ems", fault: Failure | None, fault_after_s: float) -> None:
    import asyncio

    from simulators.ems import Fault

    async with ems:
        if fault:
            asyncio.get_running_loop().call_later(
                fault_after_s, setattr, ems, "fault", Fault(fault)
            )
        for protocol, address in (("Modbus", ems.modbus), ("BACnet", ems.bacnet)):
            if address:
                print(f"The EMS serves {protocol} at {address[0]}:{address[1]}", flush=True)
        if feed := ems.chargers_feed:
            where = f"{feed[0]}:{feed[1]}"
            print(f"It adds the simulated chargers' power, which it hears at {where}", flush=True)
        await asyncio.Event().wait()

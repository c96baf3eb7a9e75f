"""The meter as a BACnet/IP device, on BAC0."""

import asyncio
import contextlib
import logging
import os
import tempfile
from collections.abc import AsyncIterator, Iterator
from typing import Any

from bacpypes3.local.analog import AnalogInputObject

from simulators.ems.meter import POINTS, Fault, SimulatedMeter

DEVICE_INSTANCE = 1001


@contextlib.contextmanager
def _own_home() -> Iterator[None]:
    """BAC0 loads `.env` from the working directory, and keeps files in the user's home."""
    home = os.environ.get("HOME")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["HOME"] = folder
        try:
            yield
        finally:
            del os.environ["HOME"]
            os.environ.update({} if home is None else {"HOME": home})


def _start(host: str, port: int) -> Any:
    with _own_home():
        import BAC0

        # Its handlers write to standard output and to a file in that home.
        for name in [name for name in logging.root.manager.loggerDict if name.startswith("BAC0")]:
            logging.getLogger(name).handlers = [logging.NullHandler()]
        # Without an address it dials out to find one, and with a subnet it broadcasts.
        return BAC0.start(
            ip=f"{host}/32", port=port, deviceId=DEVICE_INSTANCE, localObjName="EMS", ping=False
        )


@contextlib.asynccontextmanager
async def serve_bacnet(meter: SimulatedMeter, host: str, port: int) -> AsyncIterator[None]:
    before = asyncio.all_tasks()
    stack = _start(host, port)
    app = stack.this_application.app
    binding = [task for link in app.link_layers.values() for task in link.server._transport_tasks]
    # The rest are its announcement, which spins for ever, and its housekeeping.
    for task in asyncio.all_tasks() - before - set(binding):
        if "BAC0" in getattr(task.get_coro(), "cr_code").co_filename:  # noqa: B009
            task.cancel()
    inputs = [_input(point.name, point.instance, point.units) for point in POINTS]
    for each in inputs:
        app.add_object(each)
    answer = app.indication

    async def indication(apdu: Any) -> None:
        if meter.fault is Fault.SILENT:
            return
        for each, value in zip(inputs, meter.values(), strict=True):
            each.presentValue = float(value)
            each.reliability = "no-sensor" if meter.fault is Fault.FLAGGED else "no-fault-detected"
        await answer(apdu)

    app.indication = indication
    try:
        await asyncio.gather(*binding)
        yield
    finally:
        await stack.disconnect()


def _input(name: str, instance: int, units: str) -> Any:
    return AnalogInputObject(
        objectIdentifier=("analog-input", instance),
        objectName=name,
        units=units,
        presentValue=0.0,
        covIncrement=0.1,
        eventState="normal",
        outOfService=False,
        reliability="no-fault-detected",
        statusFlags=[0, 0, 0, 0],
    )

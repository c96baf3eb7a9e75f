"""What every version's side of the conversation shares."""

# The package has no type hints.
# mypy: allow-untyped-decorators, allow-subclassing-any

import logging
from typing import Any

from ocpp.charge_point import ChargePoint
from ocpp.routing import after, on

from simulators.chargers.firmware import Firmware


def status_of(accepted: bool) -> str:
    return "Accepted" if accepted else "Rejected"


class BaseSpeaker(ChargePoint):
    """The OCPP messages that a simulated charger handles alike in every version.

    A version's own ChargePoint brings its message classes, as `_call` and `_call_result`.
    """

    def __init__(self, firmware: Firmware, socket: object, logger: logging.Logger) -> None:
        super().__init__(firmware.model.id, socket, logger=logger)
        self._firmware = firmware
        self._model = firmware.model

    async def _ask(self, request: object, *, valid: bool = True) -> Any:
        return await self.call(request, suppress=False, skip_schema_validation=not valid)

    async def _boot(self, request: object) -> bool:
        answer = await self._ask(request)
        self._firmware.change("heartbeat", str(answer.interval))
        return bool(answer.status == "Accepted")

    async def heartbeat(self) -> None:
        await self._ask(self._call.Heartbeat())

    @on("Reset")
    def on_reset(self, **_: object) -> Any:
        return self._call_result.Reset(status="Accepted")

    @after("Reset")
    def after_reset(self, **_: object) -> None:
        self._firmware.reboot()

"""The ramp on a real broker: it publishes flights and telemetry, and its drivers read orders."""

import asyncio
import json
import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from urllib.parse import quote, unquote

import aiomqtt

from simulators.fleet.model import HeardOrder, SimulatedDuty, SimulatedVehicle
from simulators.fleet.ramp import Ramp

log = logging.getLogger(__name__)

Bulletin = tuple[float, Mapping[str, object]]
"""A message for the feed topic, and when it is sent."""

# A judgement: quick enough for somebody watching a demo. A change of state is reported at once.
_RETRY_S = 1.0
_REPORT_EVERY_S = 5.0


class Peer:
    """Runs a `Ramp` in real time, as the fleet at the far end of the MQTT broker.

    The ramp works on while the broker is away. Drivers fall back on habit as orders lapse.
    """

    def __init__(
        self,
        ramp: Ramp,
        bulletins: Sequence[Bulletin],
        connect: Callable[[], aiomqtt.Client],
        prefix: str = "depot",
        step_s: float = 1.0,
    ) -> None:
        self.ramp = ramp
        self.orders_heard = 0
        self._bulletins = sorted(bulletins, key=lambda bulletin: bulletin[0])
        self._connect, self._prefix, self._step_s = connect, prefix, step_s
        self._expiries: dict[str, float] = {}
        self._sent = 0

    async def run(self) -> None:
        """Run until cancelled."""
        driving, problem = asyncio.create_task(self._drive()), ""
        try:
            while not driving.done():
                try:
                    await self._session()
                except aiomqtt.MqttError as error:
                    if str(error) != problem:
                        log.warning("The fleet has no broker, and keeps trying: %s", error)
                    problem = str(error)
                await asyncio.sleep(_RETRY_S)
            await driving
        finally:
            driving.cancel()

    async def _drive(self) -> None:
        while True:
            now = time.time()
            for name in [name for name, expires in self._expiries.items() if expires <= now]:
                self.ramp.tugs[name].advice = None
                del self._expiries[name]
            self.ramp.advance(now)
            self.ramp.act(now, self._step_s)
            await asyncio.sleep(self._step_s)

    async def _session(self) -> None:
        async with self._connect() as client:
            topics = ("vehicles/+/order", "gateway", "plan")
            await client.subscribe([(f"{self._prefix}/{topic}", 1) for topic in topics])
            listening = asyncio.create_task(self._listen(client))
            reported: dict[str, tuple[object, float]] = {}
            try:
                # aiomqtt can swallow a cancellation that comes as a publish is acknowledged.
                while not listening.done() and not _cancelled():
                    await self._report(client, reported)
                    await self._announce(client)
                    await asyncio.sleep(self._step_s)
                if _cancelled():
                    raise asyncio.CancelledError
                await listening
            finally:
                listening.cancel()

    async def _announce(self, client: aiomqtt.Client) -> None:
        while self._sent < len(self._bulletins) and self._bulletins[self._sent][0] <= time.time():
            self._sent += 1
            body = {"time": time.time(), **self._bulletins[self._sent - 1][1]}
            try:
                await client.publish(f"{self._prefix}/feed", json.dumps(body), qos=1)
            except aiomqtt.MqttError:
                self._sent = max(0, self._sent - 1)
                raise

    async def _report(self, client: aiomqtt.Client, last: dict[str, tuple[object, float]]) -> None:
        for name, tug in self.ramp.tugs.items():
            doing, now = _doing(tug), time.time()
            if name not in last or last[name][0] != doing or now > last[name][1] + _REPORT_EVERY_S:
                last[name] = (doing, now)
                body = {"time": now, "soc": round(tug.battery.soc, 4), **doing}
                topic = f"{self._prefix}/vehicles/{quote(name, safe='')}/telemetry"
                await client.publish(topic, json.dumps(body))

    async def _listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            levels = message.topic.value.split("/")
            if levels[-1] == "gateway" and message.payload == b"online":
                self._sent = 0  # a gateway that starts later has missed the schedule
            elif levels[-1] == "order" and (tug := self.ramp.tugs.get(unquote(levels[-2]))):
                self._hear(tug, message.payload)
            elif levels[-1] == "plan":
                self._read_plan(message.payload)

    def _read_plan(self, payload: bytes) -> None:
        """It tells of duties that the gateway had from others, such as the shift lead."""
        with suppress(ValueError, KeyError, TypeError):
            for duty in json.loads(payload)["duties"]:
                start, end = _moment(duty["start"]), _moment(duty["end"])
                task = SimulatedDuty(
                    str(duty["id"]),
                    self.ramp.tugs[duty["vehicle"]].kind,
                    earliest=-math.inf,
                    usual=math.inf,  # only on an order, since it may yet be cancelled
                    due=start,
                    seconds=end - start,
                    energy_kwh=float(duty["energy_kwh"]),
                    stand=_text(duty["stand"]),
                )
                if 0 < task.seconds < math.inf:
                    self.ramp.learn(task)

    def _hear(self, tug: SimulatedVehicle, payload: bytes) -> None:
        try:
            order = json.loads(payload)
            start, expires = _moment(order["duty_start"]), _moment(order["expires"])
            ahead = _text(order.get("stand")), _moment(order.get("set_off"))
            tug.advice = HeardOrder(_text(order["duty"]), start, _text(order["charger"]), *ahead)
        except (ValueError, KeyError, TypeError):
            tug.advice = None
        else:
            self._expiries[tug.id] = expires
            self.orders_heard += 1


def _cancelled() -> bool:
    task = asyncio.current_task()
    return bool(task and task.cancelling())


def _doing(tug: SimulatedVehicle) -> dict[str, object]:
    return {
        "state": "working" if tug.task else "charging" if tug.plugged else "idle",
        "charger": tug.charger if tug.plugged else None,
        "duty": tug.task.id if tug.task else None,
        "place": tug.place,
        "temperature_c": tug.battery.temperature_c,
    }


def _moment(text: str | None) -> float:
    return datetime.fromisoformat(text).timestamp() if text else -math.inf


def _text(value: object) -> str | None:
    return None if value is None else str(value)

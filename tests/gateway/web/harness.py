"""The service in this process, its simulated devices, and an HTTP client."""

import asyncio
import inspect
import json
import time
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import aiohttp

from gateway.demand_response.records import EventRecord, EventSettlement, OptDecision, Statement
from gateway.demo.simulated_chargers import charger_models
from gateway.service.lifecycle import running
from optimizer.settlement import Delivery, ProgramRates, settle_event
from protocols.demand_response.values import Event, EventListing, Interval, Signal
from simulators.chargers import SimulatedCharger
from simulators.ems import Ems
from simulators.physics import Battery
from tests.sites import METER, write_site

OPERATOR, VIEWER = "operator-0123456789", "viewer-0123456789abc"
TOKENS = [
    {"name": "shift lead", "role": "operator", "token": OPERATOR},
    {"name": "wall", "token": VIEWER},
]


async def until(condition, seconds=60):
    async with asyncio.timeout(seconds):
        while True:
            outcome = condition()
            if value := await outcome if inspect.isawaitable(outcome) else outcome:
                return value
            await asyncio.sleep(0.05)


def iso(seconds_from_now):
    return (datetime.now(UTC) + timedelta(seconds=seconds_from_now)).isoformat()


class Reply(NamedTuple):
    status: int
    headers: Any
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def text(self):
        return self.body.decode()


class ServiceHarness:
    def __init__(self, folder, free_port):
        self.folder, self.port, self._ocpp_port = folder, free_port(), free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.chargers = {}

    async def start(self, stack, *, host="127.0.0.1", **sections):
        self._stack, self._host = stack, host
        self.ems = Ems(100.0, lambda: sum(charger.kw for charger in self.chargers.values()))
        await stack.enter_async_context(self.ems)
        self.service = await stack.enter_async_context(running(self.write(**sections)))
        self.runtime = self.service.runtime
        self.client = await stack.enter_async_context(aiohttp.ClientSession())
        await until(lambda: not self.runtime.controller.snapshot.fail_safe)

    def write(self, web=None, **sections):
        # Readiness then outranks the peak, so these tests do not hang on how the plan trades them.
        sections.setdefault("policy", {"shortfall_cost_per_kwh": 500})
        self.path = write_site(
            self.folder,
            meter=METER | {"port": self.ems.modbus[1]},
            ocpp={"listen": f"127.0.0.1:{self._ocpp_port}", "meter_interval_seconds": 1},
            web={"listen": f"{self._host}:{self.port}", "tokens": TOKENS} | (web or {}),
            **sections,
        )
        return self.path

    async def plug(self, name, vehicle, soc=0.4, hours=8.0, stated=True):
        """`stated` waits for the departure too, which not every charger tells."""
        if not self.chargers:
            for model in charger_models(self.runtime.site):
                self.chargers[model.id] = SimulatedCharger(
                    model, f"ws://{self.runtime.site.ocpp.listen}"
                )
                task = asyncio.create_task(self.chargers[model.id].run())
                self._stack.push_async_callback(asyncio.wait, [task])
                self._stack.callback(task.cancel)
        connectors = self.runtime.state.connectors.values()
        shadow = self.runtime.site.policy.mode == "shadow"
        await until(lambda: all(c.online if shadow else c.fallback_stored for c in connectors))
        self.chargers[name].plug(Battery(60, soc), vehicle, departure=time.time() + 3600 * hours)
        sessions = lambda: self.runtime.controller.snapshot.sessions  # noqa: E731
        await until(
            lambda: any(
                s.connector.id == name and (s.departure_known or not stated) for s in sessions()
            )
        )

    def announce(self, event_id, in_s=3600):
        start = datetime.now(UTC) + timedelta(seconds=in_s)
        end = start + timedelta(hours=1)
        signal = Signal("LOAD_DISPATCH", "setpoint", (Interval(start, end, 120.0),))
        self.runtime.event_manager.receive(
            "test", EventListing([Event(event_id, start, end, (signal,))], False)
        )

    async def call(self, method, path, token=None, headers=None, **options):
        """A path with no leading slash is under /api/v1."""
        url = self.url + (path if path.startswith("/") else f"/api/v1/{path}")
        headers = ({"authorization": f"Bearer {token}"} if token else {}) | (headers or {})
        async with self.client.request(method, url, headers=headers, **options) as reply:
            return Reply(reply.status, reply.headers, await reply.read())

    async def get(self, path):
        reply = await self.call("GET", path, VIEWER)
        assert reply.status == 200, reply.text
        return reply.json

    async def shows(self, path, condition):
        async def look():
            answer = await self.get(path)
            return condition(answer) and answer

        return await until(look)

    async def post(self, path, **body):
        return await self.call("POST", path, OPERATOR, json=body)


async def ended_event(harness, event_id, wear=0.0, bill_change=None):
    """One that lasted a minute and got 60 kW, as it would be stored once it was settled."""
    start = datetime.now(UTC).replace(microsecond=0) - timedelta(seconds=61)
    end = start + timedelta(minutes=1)
    event = Event(event_id, start, end, (Signal("SIMPLE", "level", (Interval(start, end, 2.0),)),))
    rows = (Delivery(start.timestamp(), end.timestamp(), 200.0, 140.0, 150.0),)
    record = EventRecord("test", event, start.timestamp(), took_part=True, called=True)
    record.verdict, record.statement = OptDecision(True, "It paid."), Statement(rows, "A note.")
    performance = settle_event(rows, ProgramRates(1))
    record.settlement = EventSettlement(performance, "A note.", wear, bill_change)
    registry = harness.runtime.event_manager.registry
    registry.records["test", event_id] = record
    registry.save(record)
    await until(lambda: not registry.writing)

"""Many OCPP 2.0.1 chargers in a process of their own, cheap enough not to be the bottleneck."""

import asyncio
import base64
import gc
import json
import math
import multiprocessing
import random
import resource
import sqlite3
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterable, MutableSequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, cast

from pydantic_core import from_json

from benchmarks.bare_socket import BareSocket
from gateway.store import transactions

PASSWORD = "a-long-shared-secret"


@dataclass(frozen=True)
class Load:
    chargers: int
    interval_s: float
    """Between one charger's reports. With 0, each follows the answer to the last."""
    reports: int | None = None
    """For each charger. By default they go on until told to stop."""
    capacity_kwh: float = 60.0
    stay_s: float = math.inf
    """Each vehicle is replaced after half to one and a half times this."""
    restless: bool = False
    """One vehicle keeps changing its departure, so that a plan is always being solved."""


class SharedReadings(NamedTuple):
    """Shared with the swarm's process, by charger. Times are monotonic, and 0 for never."""

    kw: MutableSequence[float]
    leased_at: MutableSequence[float]
    lowered_at: MutableSequence[float]
    fallback_at: MutableSequence[float]


class Tally(NamedTuple):
    """What a charger has had acknowledged."""

    reports: int
    wh: int


def charger_ids(count: int) -> list[str]:
    return [f"C{number:04}" for number in range(count)]


def chargers_misbooked(tallies: dict[str, Tally], store: sqlite3.Connection) -> int:
    """Every report raises the register, so the stored energy shows one that is lost or doubled."""
    stored_wh: Counter[str] = Counter()
    for row in transactions.listing(store, 0, math.inf):
        stored_wh[row.charger_id] += round(1000 * row.charged_kwh)
    return sum(stored_wh[name] != tally.wh for name, tally in tallies.items())


def _stamp(ahead_s: float = 0.0) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + ahead_s))


def _unanswered(answers: asyncio.Queue[bool], _: object) -> None:
    answers.put_nowait(False)


class _Charger:
    """It draws what it was last told, at once. Its vehicle has the charger's id as its tag."""

    def __init__(
        self, number: int, name: str, port: int, load: Load, readings: SharedReadings
    ) -> None:
        self.name, self.reports, self.wh = name, 0, 0
        self._number, self._port, self._load, self._readings = number, port, load, readings
        self._dice = random.Random(number)
        self._socket: BareSocket | None = None
        self._answers: asyncio.Queue[bool] = asyncio.Queue()

    async def dial(self) -> BareSocket:
        login = base64.b64encode(f"{self.name}:{PASSWORD}".encode()).decode()
        headers = {"Authorization": f"Basic {login}", "Sec-WebSocket-Protocol": "ocpp2.0.1"}
        while self._socket is None or self._socket.closed.done():
            socket = BareSocket(self._hear)
            try:
                await socket.open(self._port, f"/{self.name}", headers)
            except OSError:
                await asyncio.sleep(1)
            else:
                self._socket, self._answers = socket, asyncio.Queue()
                socket.closed.add_done_callback(partial(_unanswered, self._answers))
        return self._socket

    def _hear(self, socket: BareSocket, text: bytes) -> None:
        kind, call_id, *rest = from_json(text)
        if kind != 2:
            self._answers.put_nowait(kind == 3)
            return
        if rest[0] == "SetChargingProfile":
            self._obey(rest[1]["chargingProfile"])
        socket.send(f'[3,"{call_id}",{{"status":"Accepted"}}]'.encode())

    def _obey(self, profile: dict[str, Any]) -> None:
        readings, number, now = self._readings, self._number, time.monotonic()
        if profile["chargingProfilePurpose"] != "TxProfile":
            readings.fallback_at[number] = now
            return
        kw = profile["chargingSchedule"][0]["chargingSchedulePeriod"][0]["limit"] / 1000
        if kw < readings.kw[number]:
            readings.lowered_at[number] = now
        readings.kw[number], readings.leased_at[number] = kw, now

    async def _call(self, action: str, payload: dict[str, Any]) -> None:
        """Keep a message until it is acknowledged, and dial again as soon as the link ends."""
        frame = json.dumps([2, str(self.reports), action, payload])
        while True:
            (await self.dial()).send(frame.encode())
            if await self._answers.get():
                return

    async def run(self, stop: asyncio.Future[None]) -> None:
        load, dice = self._load, self._dice
        pause_s = dice.uniform(0, load.interval_s)
        while self.reports != load.reports and not stop.done():
            leaves = time.monotonic() + load.stay_s * dice.uniform(0.5, 1.5)
            self._session_start = (self.reports, self.wh, dice.uniform(20, 50))
            await self._report("Started")
            while self.reports != load.reports and not stop.done():
                began = time.monotonic()
                await self._rest(pause_s)
                watts = 1000 * self._readings.kw[self._number]
                self.wh += max(1, round(watts * (time.monotonic() - began) / 3600))
                await self._report("Ended" if began > leaves else "Updated")
                pause_s = load.interval_s
                if began > leaves:
                    self._readings.kw[self._number] = 0
                    break

    async def _rest(self, seconds: float) -> None:
        ends = time.monotonic() + seconds
        while seconds and (left_s := ends - time.monotonic()) > 0:
            socket = await self.dial()
            restless = self._load.restless and self._number == 0
            await asyncio.wait([socket.closed], timeout=0.05 if restless else left_s)
            if restless:
                leaves = _stamp(self._dice.uniform(3600, 6 * 3600))
                needs = {"requestedEnergyTransfer": "DC", "departureTime": leaves}
                await self._call("NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": needs})

    async def _report(self, kind: str) -> None:
        first_report, first_wh, first_soc = self._session_start
        watts = 1000 * self._readings.kw[self._number]
        soc = first_soc + 0.095 * (self.wh - first_wh) / self._load.capacity_kwh
        values = [
            ("Energy.Active.Import.Register", 640_000 + self.wh, "Wh"),
            ("Energy.Active.Export.Register", 0, "Wh"),
            ("Power.Active.Import", watts, "W"),
            ("Current.Import", watts / 400, "A"),
            ("Voltage", 400.0, "V"),
            ("SoC", round(soc), "Percent"),
        ]
        now, transaction_id = _stamp(), f"{self.name}-{first_report}"
        info = {"transactionId": transaction_id, "chargingState": "Charging"}
        if kind == "Ended":  # with no reason, it may be a charger that gave up on a zero limit
            info["stoppedReason"] = "EVDisconnected"
        event = {
            "eventType": kind,
            "timestamp": now,
            "triggerReason": "MeterValuePeriodic",
            "seqNo": self.reports - first_report,
            "transactionInfo": info,
            "evse": {"id": 1, "connectorId": 1},
            "meterValue": [{"timestamp": now, "sampledValue": _samples(values)}],
        }
        if kind == "Started":
            event["idToken"] = {"idToken": self.name, "type": "Local"}
        await self._call("TransactionEvent", event)
        self.reports += 1


def _samples(values: Iterable[tuple[str, float, str]]) -> list[dict[str, object]]:
    return [
        {"value": v, "measurand": m, "context": "Sample.Periodic", "unitOfMeasure": {"unit": u}}
        for m, v, u in values
    ]


async def _swarm(port: int, load: Load, readings: SharedReadings, pipe: Connection) -> None:
    names = enumerate(charger_ids(load.chargers))
    chargers = [_Charger(number, name, port, load, readings) for number, name in names]
    pipe.send("dialling")
    await asyncio.gather(*(charger.dial() for charger in chargers))
    gc.freeze()  # to walk 2,000 connections would stop every charger at once, for a quarter second
    pipe.send("connected")
    await asyncio.to_thread(pipe.recv)
    stop = asyncio.ensure_future(asyncio.to_thread(pipe.recv))
    await asyncio.gather(*(charger.run(stop) for charger in chargers))
    pipe.send({charger.name: Tally(charger.reports, charger.wh) for charger in chargers})
    await asyncio.Future()


def _main(port: int, load: Load, readings: SharedReadings, pipe: Connection) -> None:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 16384), hard))
    asyncio.run(_swarm(port, load, readings, pipe))


@dataclass
class Swarm:
    readings: SharedReadings
    pid: int
    _pipe: Connection
    _load: Load

    async def connected(self) -> None:
        await asyncio.to_thread(self._pipe.recv)

    def begin(self) -> None:
        self._pipe.send("begin")

    async def finish(self) -> dict[str, Tally]:
        if self._load.reports is None:
            self._pipe.send("stop")
        tallies: dict[str, Tally] = await asyncio.to_thread(self._pipe.recv)
        return tallies


@asynccontextmanager
async def dialling_swarm(port: int, load: Load) -> AsyncIterator[Swarm]:
    context = multiprocessing.get_context("spawn")
    columns = (context.RawArray("d", load.chargers) for _ in SharedReadings._fields)
    readings = SharedReadings(*cast(Iterable[MutableSequence[float]], columns))
    ours, theirs = context.Pipe()
    process = context.Process(target=_main, args=(port, load, readings, theirs))
    process.start()
    theirs.close()
    try:
        await asyncio.to_thread(ours.recv)
        yield Swarm(readings, process.pid or 0, ours, load)
    finally:
        process.kill()
        process.join()

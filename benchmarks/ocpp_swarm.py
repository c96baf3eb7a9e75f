"""Many OCPP 2.0.1 chargers in a process of their own, cheap enough not to be the bottleneck."""

import asyncio
import base64
import json
import multiprocessing
import random
import resource
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException
from websockets.typing import Subprotocol

PASSWORD = "a-long-shared-secret"
WH_PER_REPORT = 1


@dataclass(frozen=True)
class Load:
    port: int
    chargers: int
    interval_s: float
    """Between one charger's reports. With 0, each follows the answer to the last."""
    reports: int | None = None
    """For each charger. By default they go on until told to stop."""


def charger_ids(count: int) -> list[str]:
    return [f"C{number:04}" for number in range(count)]


def _event(name: str, seq_no: int) -> dict[str, Any]:
    now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    values = [
        ("Energy.Active.Import.Register", 640_000 + seq_no * WH_PER_REPORT, "Wh"),
        ("Energy.Active.Export.Register", 0, "Wh"),
        ("Power.Active.Import", 360.0, "W"),
        ("Current.Import", 0.9, "A"),
        ("Voltage", 400.0, "V"),
        ("SoC", 55, "Percent"),
    ]
    samples = [
        {"value": v, "measurand": m, "context": "Sample.Periodic", "unitOfMeasure": {"unit": u}}
        for m, v, u in values
    ]
    return {
        "eventType": "Updated" if seq_no else "Started",
        "timestamp": now,
        "triggerReason": "MeterValuePeriodic",
        "seqNo": seq_no,
        "transactionInfo": {"transactionId": f"tx-{name}", "chargingState": "Charging"},
        "evse": {"id": 1, "connectorId": 1},
        "meterValue": [{"timestamp": now, "sampledValue": samples}],
    }


class _Charger:
    def __init__(self, name: str, load: Load, stop: asyncio.Event) -> None:
        self.name, self.load, self.stop = name, load, stop
        self.acknowledged = 0
        self.socket: ClientConnection | None = None
        self._answers: asyncio.Queue[bool | None] = asyncio.Queue()

    async def dial(self) -> None:
        login = base64.b64encode(f"{self.name}:{PASSWORD}".encode()).decode()
        while self.socket is None:
            try:
                self.socket = await connect(
                    f"ws://127.0.0.1:{self.load.port}/{self.name}",
                    subprotocols=[Subprotocol("ocpp2.0.1")],
                    additional_headers={"Authorization": f"Basic {login}"},
                    compression=None,
                    proxy=None,
                    ping_interval=None,
                    open_timeout=60,
                )
            except (OSError, WebSocketException):
                await asyncio.sleep(1)
        self._answers = asyncio.Queue()
        self._listening = asyncio.create_task(self._listen(self.socket))

    async def _listen(self, socket: ClientConnection) -> None:
        with suppress(WebSocketException):
            async for text in socket:
                kind, call_id, *_ = json.loads(text)
                if kind == 2:
                    await socket.send(json.dumps([3, call_id, {"status": "Accepted"}]))
                else:
                    self._answers.put_nowait(kind == 3)
        self.socket = None
        self._answers.put_nowait(None)

    async def report(self) -> None:
        """Keep a message until it is acknowledged, and dial again as soon as the link ends."""
        pause_s = random.uniform(0, self.load.interval_s)
        while self.acknowledged != self.load.reports and not self.stop.is_set():
            if self.socket is None:
                await self.dial()
            assert self.socket is not None
            frame = [
                2,
                str(self.acknowledged),
                "TransactionEvent",
                _event(self.name, self.acknowledged),
            ]
            with suppress(WebSocketException):
                await self.socket.send(json.dumps(frame))
            if await self._answers.get():
                self.acknowledged += 1
                if pause_s:
                    await asyncio.wait([self._listening], timeout=pause_s)
                pause_s = self.load.interval_s if self.socket else random.uniform(0, pause_s)


async def _swarm(load: Load, pipe: Connection) -> None:
    stop = asyncio.Event()
    chargers = [_Charger(name, load, stop) for name in charger_ids(load.chargers)]
    await asyncio.gather(*(charger.dial() for charger in chargers))
    pipe.send("connected")
    await asyncio.to_thread(pipe.recv)
    reporting = asyncio.gather(*(charger.report() for charger in chargers))
    if load.reports is None:
        await asyncio.to_thread(pipe.recv)
        stop.set()
    await reporting
    pipe.send({charger.name: charger.acknowledged for charger in chargers})
    await asyncio.to_thread(pipe.recv)


def _main(load: Load, pipe: Connection) -> None:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 16384), hard))
    asyncio.run(_swarm(load, pipe))


@dataclass
class Swarm:
    _pipe: Connection
    _load: Load

    def begin(self) -> None:
        self._pipe.send("begin")

    async def finish(self) -> dict[str, int]:
        """How many reports each charger has had acknowledged."""
        if self._load.reports is None:
            self._pipe.send("stop")
        counts: dict[str, int] = await asyncio.to_thread(self._pipe.recv)
        return counts


@asynccontextmanager
async def connected_swarm(load: Load) -> AsyncIterator[Swarm]:
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=_main, args=(load, theirs))
    process.start()
    theirs.close()
    try:
        await asyncio.to_thread(ours.recv)
        yield Swarm(ours, load)
    finally:
        process.kill()
        process.join()

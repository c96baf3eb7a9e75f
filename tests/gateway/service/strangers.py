"""Peers that share no code with the product or its simulators, and do as little as they may."""

import asyncio
import base64
import itertools
import json
import struct
import time
import warnings
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta

from openleadr import OpenADRServer
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from websockets.asyncio.client import connect
from websockets.exceptions import WebSocketException


def now():
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


class BareCharger:
    """50 kW DC. It knows SetChargingProfile, and answers NotImplemented to every other call.

    On 2.1 it answers those not at all, as a charger built on the `ocpp` package does.
    """

    def __init__(self, url, name, password, version, tag, *, soc=None, report_s=1.0, needs=None):
        self.name, self.version, self.tag, self.soc = name, version, tag, soc
        self.report_s, self.needs = report_s, needs
        self.profiles = {}
        self._url = f"{url}/{name}"
        self._login = base64.b64encode(f"{name}:{password}".encode()).decode()
        self._ids, self._seq_nos = itertools.count(), itertools.count()
        self._transaction = None
        self._wh, self._metered = [5000.0, 0.0], time.time()

    @property
    def kw(self):
        if self._transaction is None:
            return 0.0
        for purpose in ("TxProfile", "TxDefaultProfile"):
            if (watts := self._limit_w(self.profiles.get(purpose))) is not None:
                return min(50.0, watts / 1000)
        return 50.0

    @staticmethod
    def _limit_w(schedule):
        if schedule is None:
            return None
        elapsed = time.time() - datetime.fromisoformat(schedule["startSchedule"]).timestamp()
        if not 0 <= elapsed < schedule.get("duration", float("inf")):
            return None
        period = [p for p in schedule["chargingSchedulePeriod"] if p["startPeriod"] <= elapsed][-1]
        return period.get("setpoint", period.get("limit"))

    async def run(self):
        while True:
            with suppress(OSError, WebSocketException):
                async with connect(
                    self._url,
                    subprotocols=[f"ocpp{self.version}"],
                    additional_headers={"Authorization": f"Basic {self._login}"},
                    proxy=None,
                ) as self._socket:
                    self._answers = asyncio.Queue()
                    talking = asyncio.create_task(self._talk())
                    try:
                        await self._listen()
                    finally:
                        talking.cancel()
            await asyncio.sleep(0.2)

    async def _listen(self):
        async for text in self._socket:
            kind, call_id, *rest = json.loads(text)
            if kind != 2:
                self._answers.put_nowait(rest[0])
                continue
            answer = [4, call_id, "NotImplemented", "", {}]
            if rest[0] == "SetChargingProfile":
                profile = rest[1].get("csChargingProfiles") or rest[1]["chargingProfile"]
                schedule = profile["chargingSchedule"]
                schedule = schedule if self.version == "1.6" else schedule[0]
                self.profiles[profile["chargingProfilePurpose"]] = schedule
                answer = [3, call_id, {"status": "Accepted"}]
            elif self.version == "2.1":
                continue
            await self._socket.send(json.dumps(answer))

    async def _call(self, action, **payload):
        await self._socket.send(json.dumps([2, str(next(self._ids)), action, payload]))
        return await self._answers.get()

    async def _talk(self):
        if self._transaction is None:
            await (self._start_16() if self.version == "1.6" else self._start_2())
        while True:
            await asyncio.sleep(self.report_s)
            if self.version == "1.6":
                names = {"connectorId": 1, "transactionId": self._transaction}
                await self._call("MeterValues", **names, meterValue=self._meter(str))
            else:
                await self._event("Updated", "MeterValuePeriodic", meterValue=self._meter(float))

    async def _start_16(self):
        await self._call("BootNotification", chargePointVendor="Bare", chargePointModel="One")
        start = {"connectorId": 1, "idTag": self.tag, "meterStart": 5000, "timestamp": now()}
        self._transaction = (await self._call("StartTransaction", **start))["transactionId"]

    async def _start_2(self):
        station = {"vendorName": "Bare", "model": "One"}
        await self._call("BootNotification", reason="PowerUp", chargingStation=station)
        self._transaction = f"{self.name}-1"
        token = {"idToken": self.tag, "type": "ISO14443"}
        await self._event("Started", "Authorized", idToken=token, evse={"id": 1})
        if self.needs:
            await self._call("NotifyEVChargingNeeds", evseId=1, chargingNeeds=self.needs)

    async def _event(self, kind, reason, **more):
        more |= {"eventType": kind, "triggerReason": reason, "seqNo": next(self._seq_nos)}
        info = {"transactionId": self._transaction}
        await self._call("TransactionEvent", timestamp=now(), transactionInfo=info, **more)

    def _meter(self, form):
        watts, seconds, self._metered = 1000 * self.kw, time.time() - self._metered, time.time()
        self._wh[watts < 0] += abs(watts) * seconds / 3600
        values = {
            "Energy.Active.Import.Register": self._wh[0],
            "Power.Active.Import": max(watts, 0),
        }
        if watts < 0:
            values["Power.Active.Export"] = -watts
        if self.soc is not None:
            values["SoC"] = self.soc
        samples = [{"measurand": name, "value": form(value)} for name, value in values.items()]
        return [{"timestamp": now(), "sampledValue": samples}]


@asynccontextmanager
async def plain_meter(port, kw):
    """Two holding registers at 3059 and no others, with no flicker."""

    async def refresh(function, start, address, count, registers, new):
        registers[3059 - start : 3061 - start] = struct.unpack(">2H", struct.pack(">f", kw()))

    block = SimData(3059, count=2, datatype=DataType.REGISTERS)
    server = ModbusTcpServer(SimDevice(1, [block], action=refresh), address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    try:
        yield
    finally:
        await server.shutdown()


class ShippedVtn:
    """openleadr's server, used as its manual shows."""

    def __init__(self, port):
        self.answers, self.registered = {}, False
        with warnings.catch_warnings(action="ignore"):
            self._server = OpenADRServer(
                "UTILITY",
                http_host="127.0.0.1",
                http_port=port,
                requested_poll_freq=timedelta(seconds=1),
            )
        self._server.add_handler("on_create_party_registration", self._register)

    async def __aenter__(self):
        await self._server.run()
        return self

    async def __aexit__(self, *_):
        await self._server.stop()

    def _register(self, registration):
        self.registered = True
        return "ven-1", "registration-1"

    def add(self, signal, kind, value, seconds):
        interval = {
            "dtstart": datetime.now(UTC),
            "duration": timedelta(seconds=seconds),
            "signal_payload": value,
        }
        return self._server.add_event("ven-1", signal, kind, [interval], callback=self._answered)

    def cancel(self, event_id):
        self._server.cancel_event("ven-1", event_id)

    def _answered(self, ven_id, event_id, opt_type):
        self.answers[event_id] = opt_type

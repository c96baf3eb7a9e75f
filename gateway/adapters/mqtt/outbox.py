"""What the gateway tells the broker. Every topic goes out when it changes."""

import json
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Protocol

from gateway.common.alarm_kinds import severity_of
from gateway.control.controller import Controller
from gateway.dispatch.driver_orders import DriverOrder, stamp
from protocols.mqtt.topics import level_for

# A judgement: a driver order is repeated at half of this, so it outlives a short loss of the
# broker, but not a dead gateway for long.
ORDER_LASTS_S = 600.0
# A judgement: often enough for a display. The plan is large, so it is compared less often.
_STATUS_EVERY_S = 5.0
_PLAN_EVERY_S = 15.0

Body = Mapping[str, object]


class DispatchView(Protocol):
    """What the MQTT adapter needs of the dispatcher."""

    @property
    def orders(self) -> Mapping[str, DriverOrder]: ...

    def summary(self) -> Body: ...

    def duty_reported(self, vehicle_id: str, duty_id: str | None) -> None: ...


class Outbox:
    """Says which MQTT messages are due: driver orders, alarms, status and the plan.

    One for each connection, as a broker that restarts may have lost everything.
    """

    def __init__(self, prefix: str, controller: Controller, dispatcher: DispatchView) -> None:
        self._prefix, self._controller, self._dispatcher = prefix, controller, dispatcher
        self._state = controller.state
        self._sent: dict[str, tuple[object, float]] = {}
        self._vehicles: set[str] = set()

    def due(self) -> Iterator[tuple[str, bytes]]:
        now = self._state.clock.now()
        for topic, body in chain(self._orders(now), self._reports()):
            yield f"{self._prefix}/{topic}", b"" if body is None else _encoded(now, body)

    def _is_due(self, topic: str, content: object, repeat_s: float | None = None) -> bool:
        moment, sent = self._state.clock.monotonic(), self._sent.get(topic)
        if sent and sent[0] == content and (repeat_s is None or moment - sent[1] < repeat_s):
            return False
        self._sent[topic] = (content, moment)
        return True

    def _orders(self, now: float) -> Iterator[tuple[str, Body | None]]:
        site = self._state.site
        orders = {} if site.policy.mode == "shadow" else self._dispatcher.orders
        self._vehicles |= site.fleet.keys()
        for name in sorted(self._vehicles):
            topic, order = f"vehicles/{level_for(name)}/order", orders.get(name)
            if self._is_due(topic, order, ORDER_LASTS_S / 2 if order else None):
                expires = stamp(now + ORDER_LASTS_S)
                yield topic, {"expires": expires, **order.as_json()} if order else None

    def _reports(self) -> Iterator[tuple[str, Body]]:
        snapshot, active = self._controller.snapshot, list(self._state.alarms.active.values())
        if self._is_due("alarms", active):
            alarms = [
                {
                    "kind": alarm.kind,
                    "subject": alarm.subject,
                    "message": alarm.message,
                    "since": stamp(alarm.since),
                    "severity": severity_of(alarm.kind),
                }
                for alarm in active
            ]
            yield "alarms", {"alarms": alarms}
        if self._is_due("status", snapshot.fail_safe, _STATUS_EVERY_S):
            yield "status", self._status()
        if self._is_due("look at the plan", None, _PLAN_EVERY_S):
            plan = self._dispatcher.summary()
            if self._is_due("plan", plan):
                yield "plan", plan

    def _status(self) -> Body:
        snapshot, allocation = self._controller.snapshot, self._controller.allocation
        return {
            "mode": "fail-safe" if snapshot.fail_safe else "normal",
            "site_kw": _rounded(snapshot.site_kw),
            "plugged": [
                {
                    "charger": session.connector.id,
                    "vehicle": session.vehicle.id if session.vehicle else None,
                    "soc": _rounded(session.soc),
                    "kw": _rounded(session.kw),
                    "setpoint_kw": _rounded(kw),
                }
                for session, kw in zip(snapshot.sessions, allocation.kw, strict=True)
            ],
        }


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 3)


def _encoded(now: float, body: Body) -> bytes:
    return json.dumps({"time": stamp(now), **body}, separators=(",", ":")).encode()

"""The demo's history: a day of the real controller on simulated time, and copies of it before."""

import math
import random
import sqlite3
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

from gateway.common.workers import InlineWorkers
from gateway.demand_response.manager import EventManager
from gateway.demo.vehicles import BUILDING_KW, REGULARS, TUGS_IN_THE_PAST, RegularVehicle
from gateway.files.tariff import site_tariff
from gateway.planning.rolling_horizon import RollingHorizonPolicy
from gateway.site.reader import load_site, store_path
from gateway.state.session import ChargingNeeds
from gateway.store import control_records, transactions
from gateway.store.database import Store
from gateway.store.events import SqliteEventRepository
from gateway.store.transactions import Transaction
from gateway.studies.harness import Harness
from optimizer.durations import DAY_S
from protocols.demand_response.values import Event, EventListing, Interval, Signal
from simulators.physics import Battery

# One day. Its load and its event are invented, so that each panel of the dashboard has figures.
_STEP_S, _STEPS = 300, 288
_EVENT_STEP, _EVENT_NOTICE_S, _EVENT_CAP_KW = 54, 7200, 130.0
# An event on a weekend needs four such days for its baseline, and one on a weekday needs five.
_COPIED_DAYS = 14
# Invented: on each of those days the building draws up to this much less.
_MOST_LOWER = 0.08


def seed_history(site_path: Path, now: float) -> Generator[None, None, None]:
    """It yields after each step, so that the caller can give up."""
    site, chance = load_site(site_path), random.Random(1)
    with closing(Store(store_path(site, site_path))) as store:
        start, tariff = now // _STEP_S * _STEP_S - _STEPS * _STEP_S, site_tariff(site)
        harness = Harness(
            site, tariff, start, record=lambda r: store.submit(partial(control_records.save, r))
        )
        manager = EventManager(harness.state, SqliteEventRepository(store), tariff=tariff)
        policy = RollingHorizonPolicy(harness.state, tariff, InlineWorkers(), harness.cadence)
        harness.start(policy, [manager])
        sessions = _PastSessions(harness, store, chance)
        for step in range(_STEPS):
            sessions.come_and_go(step)
            if step == _EVENT_STEP - _EVENT_NOTICE_S // _STEP_S:
                manager.receive(
                    "history", EventListing([_event(harness.clock.now())], complete=False)
                )
            usual_kw = BUILDING_KW + 70 * math.sin(math.pi * step / _STEPS) ** 2
            sessions.count(harness.step(usual_kw + chance.gauss(0, 4)))
            yield
        harness.finish(BUILDING_KW)
        harness.controller.demand_tracker.flush()
        store.submit(partial(_copy_back, start, sessions.ended))


def _copy_back(start: float, sessions: list[Transaction], connection: sqlite3.Connection) -> None:
    """Simulating those days too would make the demo slow to start."""
    day, chance = control_records.slots(connection, start, start + DAY_S, _STEP_S), random.Random(2)
    for ago in range(1, _COPIED_DAYS + 1):
        lower, back_s = chance.uniform(0, _MOST_LOWER), ago * DAY_S
        for slot in day:
            less_kwh = lower * slot.base_load_kwh
            copy = replace(
                slot,
                start=slot.start - back_s,
                site_kwh=slot.site_kwh - less_kwh,
                base_load_kwh=slot.base_load_kwh - less_kwh,
            )
            control_records.save(copy, connection)
        for session in sessions:
            number = session.id + ago * len(sessions)
            earlier = replace(
                session,
                id=number,
                transaction_id=f"simulated-{number}",
                started=session.started - back_s,
                ended=session.ended and session.ended - back_s,
            )
            transactions.save(earlier, connection)


def _event(now: float) -> Event:
    start = datetime.fromtimestamp((now + _EVENT_NOTICE_S) // 900 * 900, UTC)
    end = start + timedelta(hours=1)
    signal = Signal("LOAD_DISPATCH", "setpoint", (Interval(start, end, _EVENT_CAP_KW),))
    return Event("simulated-1", start, end, (signal,))


class _PastSessions:
    """Plugs the vehicles in and out, and keeps the transactions that chargers would report."""

    def __init__(self, harness: Harness, store: Store, chance: random.Random) -> None:
        self._harness, self._store, self._chance = harness, store, chance
        self._changes = {
            regular: chance.randrange(6, 30) for regular in REGULARS + TUGS_IN_THE_PAST
        }
        self._running: dict[str, Transaction] = {}
        self._count = 0
        self.ended: list[Transaction] = []

    def come_and_go(self, step: int) -> None:
        for regular in [regular for regular, due in self._changes.items() if due == step]:
            steps = regular.stay_minutes * 60 // _STEP_S
            if regular.charger in self._running:
                self._leave(regular)
                self._changes[regular] += self._chance.randrange(12, 48)
            elif step + steps < _STEPS:
                self._arrive(regular, steps)
                self._changes[regular] += steps

    def count(self, powers_kw: dict[str, float]) -> None:
        for charger, kw in powers_kw.items():
            progress = self._running[charger].progress
            (progress.imported if kw > 0 else progress.exported).kwh += abs(kw) * _STEP_S / 3600

    def _arrive(self, regular: RegularVehicle, steps: int) -> None:
        charger, vehicle, soc, _ = regular
        harness, now = self._harness, self._harness.clock.now()
        battery = Battery(harness.state.site.fleet[vehicle].group.capacity_kwh, soc)
        harness.plug(charger, battery, vehicle, ChargingNeeds(True, now + steps * _STEP_S, soc=soc))
        self._count += 1
        name = f"simulated-{self._count}"
        self._running[charger] = Transaction(self._count, charger, 1, name, vehicle, now)

    def _leave(self, regular: RegularVehicle) -> None:
        self._harness.unplug(regular.charger)
        transaction = self._running.pop(regular.charger)
        transaction.ended, transaction.reason = self._harness.clock.now(), "EVDisconnected"
        self.ended.append(transaction)
        self._store.submit(partial(transactions.save, transaction))

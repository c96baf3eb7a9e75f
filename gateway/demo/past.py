"""A day of history for the demo: the real controller, run on simulated time into the store."""

import math
import random
from collections.abc import Generator
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

from gateway.control.values import Needs
from gateway.control.workers import InlineWorkers
from gateway.demo.cast import BUILDING_KW, CAST, TUGS_IN_THE_PAST, Regular
from gateway.files.tariff import site_tariff
from gateway.planning.optimal import Optimal
from gateway.site.reader import load_site, store_path
from gateway.store import books, transactions
from gateway.store.database import Store
from gateway.store.events import EventKeeper
from gateway.store.transactions import Transaction
from gateway.studies.rig import Rig
from gateway.utility.desk import UtilityDesk
from protocols.grid import Event, Interval, Listing, Signal
from simulators.physics import Battery

_STEP_S, _STEPS = 300, 288
_EVENT_STEP, _EVENT_NOTICE_S, _EVENT_CAP_KW = 54, 7200, 130.0


def write_past(site_path: Path, now: float) -> Generator[None, None, None]:
    """It yields after each step, so that the caller can give up."""
    site, chance = load_site(site_path), random.Random(1)
    with closing(Store(store_path(site, site_path))) as store:
        start, tariff = now // _STEP_S * _STEP_S - _STEPS * _STEP_S, site_tariff(site)
        rig = Rig(site, tariff, start, record=lambda r: store.submit(partial(books.save, r)))
        desk = UtilityDesk(rig.depot, EventKeeper(store), tariff=tariff)
        rig.start(Optimal(rig.depot, tariff, InlineWorkers()), [desk])
        yard = _Yard(rig, store, chance)
        for step in range(_STEPS):
            yard.come_and_go(step)
            if step == _EVENT_STEP - _EVENT_NOTICE_S // _STEP_S:
                desk.receive("history", Listing([_event(rig.clock.now())], complete=False))
            usual_kw = BUILDING_KW + 70 * math.sin(math.pi * step / _STEPS) ** 2
            yard.count(rig.step(usual_kw + chance.gauss(0, 4)))
            yield
        rig.finish(BUILDING_KW)
        rig.controller.accounts.flush()


def _event(now: float) -> Event:
    start = datetime.fromtimestamp((now + _EVENT_NOTICE_S) // 900 * 900, UTC)
    end = start + timedelta(hours=1)
    signal = Signal("LOAD_DISPATCH", "setpoint", (Interval(start, end, _EVENT_CAP_KW),))
    return Event("simulated-1", start, end, (signal,))


class _Yard:
    """Plugs the vehicles in and out, and keeps the transactions that chargers would report."""

    def __init__(self, rig: Rig, store: Store, chance: random.Random) -> None:
        self._rig, self._store, self._chance = rig, store, chance
        self._changes = {regular: chance.randrange(6, 30) for regular in CAST + TUGS_IN_THE_PAST}
        self._running: dict[str, Transaction] = {}
        self._count = 0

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

    def _arrive(self, regular: Regular, steps: int) -> None:
        charger, vehicle, soc, _ = regular
        rig, now = self._rig, self._rig.clock.now()
        battery = Battery(rig.depot.site.fleet[vehicle].group.capacity_kwh, soc)
        rig.plug(charger, battery, vehicle, Needs(True, now + steps * _STEP_S, soc=soc))
        self._count += 1
        name = f"simulated-{self._count}"
        self._running[charger] = Transaction(self._count, charger, 1, name, vehicle, now)

    def _leave(self, regular: Regular) -> None:
        self._rig.unplug(regular.charger)
        transaction = self._running.pop(regular.charger)
        transaction.ended, transaction.reason = self._rig.clock.now(), "EVDisconnected"
        self._store.submit(partial(transactions.save, transaction))

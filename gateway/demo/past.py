"""A day of history for the demo: the real controller, run on simulated time into the store."""

import math
import random
from contextlib import closing
from functools import partial
from pathlib import Path

from gateway.control.values import Needs
from gateway.control.workers import InlineWorkers
from gateway.demo.cast import CAST
from gateway.files.tariff import site_tariff
from gateway.planning.optimal import Optimal
from gateway.site.reader import load_site, store_path
from gateway.store import books, schema
from gateway.studies.rig import Rig
from simulators.physics import Battery

BUILDING_KW = 150.0
_STEP_S = 300
_STEPS = 288
_RUSH_STEPS, _RUSH_KW = range(260, 266), 392.0  # the building set the month's peak today


def write_past(site_path: Path, now: float) -> None:
    site, rng = load_site(site_path), random.Random(1)
    with closing(schema.open_for_writing(store_path(site, site_path))) as database:
        database.execute("BEGIN")
        start = now // _STEP_S * _STEP_S - _STEPS * _STEP_S
        tariff = site_tariff(site)
        rig = Rig(site, tariff, start, record=partial(books.save, connection=database))
        rig.start(Optimal(rig.depot, tariff, InlineWorkers()))
        changes = {regular.charger: rng.randrange(6, 48) for regular in CAST}
        for step in range(_STEPS):
            for charger, vehicle, soc, minutes in (r for r in CAST if changes[r.charger] == step):
                stays = minutes * 60 // _STEP_S
                if rig.stages[charger].battery:
                    rig.unplug(charger)
                    changes[charger] += rng.randrange(24, 60)
                elif step + stays < _STEPS:
                    battery = Battery(site.fleet[vehicle].group.capacity_kwh, soc)
                    needs = Needs(True, rig.clock.now() + stays * _STEP_S, soc=soc)
                    rig.plug(charger, battery, vehicle, needs)
                    changes[charger] += stays
            usual_kw = BUILDING_KW + 45 * math.sin(2 * math.pi * step / _STEPS) + rng.gauss(0, 4)
            rig.step(_RUSH_KW if step in _RUSH_STEPS else usual_kw)
        rig.finish(BUILDING_KW)
        database.execute("COMMIT")

"""Whole days of the controller, the dispatcher and the simulated ramp."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from benchmarks.fleet_apron import ignoring_places
from benchmarks.fleet_sites import (
    MIDNIGHT,
    bus_routes,
    bus_site,
    flights,
    mixed_site,
    study_of,
    tug_site,
)
from gateway.files.series import Series
from gateway.planning.peak_estimator import PeakEstimator
from gateway.studies.fleet import training
from gateway.studies.fleet.apron import generated_apron
from gateway.studies.fleet.scenario import FleetScenario
from gateway.studies.simulation import SimulationSettings
from simulators.fleet.model import Habit
from simulators.fleet.traffic import TimeSpan
from tests.gateway.dispatch.support import HOUR


def figures(study, policy="optimal"):
    return study.run(study.inputs, SimulationSettings(policy)).figures()


def assert_well_served(result):
    names = ("late_duties", "undone_duties", "reserve_breaches", "stranded")
    assert {name: result[name] for name in names} == dict.fromkeys(names, 0)


@pytest.mark.long
def test_a_hold_and_two_failed_chargers_strand_nobody(tmp_path):
    outages = {"DC01": [TimeSpan(MIDNIGHT)], "DC02": [TimeSpan(MIDNIGHT + 9 * HOUR)]}
    hold = TimeSpan(MIDNIGHT + 13 * HOUR, MIDNIGHT + 16 * HOUR)
    study = study_of(tug_site(tmp_path, 14, 3, 3), 1, flights(24, 1), holds=[hold], outages=outages)
    result = study.run(study.inputs, SimulationSettings())
    assert_well_served(result.figures())
    assert not any(hold.start <= task.due < hold.end for task in study.scenario.tasks)
    assert not result.powers_kw["DC01"].any()
    assert not result.powers_kw["DC02"][result.starts >= MIDNIGHT + 9 * HOUR].any()


@pytest.mark.long
def test_three_kinds_share_the_chargers_for_half_the_bill(tmp_path):
    study = study_of(mixed_site(tmp_path), 1, flights(24, 1, wide_share=0.15))
    ours = figures(study)
    assert_well_served(ours)
    assert ours["lower_bound"] <= ours["bill"] < 0.5 * figures(study, "threshold")["bill"]


@pytest.mark.long
def test_buses_tied_to_their_routes_run_on_time(tmp_path):
    site = bus_site(tmp_path, 6, fast=1, slow=2)
    assert_well_served(figures(study_of(site, 1, duties=bus_routes(6, 1), start_soc=0.6)))


@pytest.mark.long
def test_ignored_orders_keep_the_limit_and_serve_no_worse_than_the_habit(tmp_path):
    site = tug_site(tmp_path, 12, 3, 3, limit_kw=120)
    study = study_of(site, 1, flights(28, 1), obedience=0.0)
    result, habit = study.run(study.inputs, SimulationSettings()), figures(study, "threshold")
    assert result.site_kw.max() <= 120
    for name in ("late_duties", "reserve_breaches", "stranded"):
        assert result.extras[name] <= habit[name]
    assert result.bill <= habit["bill"] + 0.01


def behind_a_building(folder, **tables):
    """It draws 100 kW, and 150 from 12:00 to 14:00. Three chargers can give 20 kW each."""
    site = tug_site(folder, 10, 3, 4, **tables)
    fast, slow = site.chargers
    site = site.changed(chargers=[fast.model_copy(update={"max_discharge_kw": 20}), slow])
    starts = MIDNIGHT + 900.0 * np.arange(-14 * 96, 96)
    load = Series(starts, 900, np.where(abs(starts % 86400 / HOUR - 12.9) < 1, 150.0, 100.0))
    study = study_of(site, 1, flights(10, 1), start_soc=0.7)
    return replace(study, inputs=replace(study.inputs, load=load))


@pytest.mark.long
def test_tugs_hold_down_the_buildings_peak_between_flights(tmp_path):
    ours = figures(behind_a_building(tmp_path))
    assert_well_served(ours)
    assert ours["peak_kw"] < 125 and ours["drawn_down_kwh"] < 20
    (pack,) = ours["packs"]
    assert 3 < pack["years_to_80_percent"] < 12
    assert pack["cost_a_year"] == pytest.approx(10 * 9000 / pack["years_to_80_percent"], rel=0.01)


@pytest.mark.long
def test_an_event_is_accepted_for_the_tugs_that_could_be_called_in(tmp_path):
    (tmp_path / "events.toml").write_text(
        '[[events]]\nid = "E"\nstart = 2027-03-01T17:00:00\nminutes = 60\ntype = "delta"\n'
        "values = [-50]\nnotice_minutes = 90\n"
    )
    study = behind_a_building(tmp_path, programs=[{"name": "Relief", "payment_per_kwh": 2.0}])
    result = study.run(study.inputs, SimulationSettings(events=tmp_path / "events.toml"))
    during = (result.starts >= MIDNIGHT + 17 * HOUR) & (result.starts < MIDNIGHT + 18 * HOUR)
    assert result.fleet_kw[during].max() < -30 and result.events[0]["decision"] == "opt_in"
    assert_well_served(result.figures())


@pytest.mark.long
def test_knowing_the_places_saves_driving():
    study = generated_apron(7, flights_a_day=12)
    ours, blind = figures(study), figures(ignoring_places(study))
    assert ours["driven_km"] < 0.9 * blind["driven_km"]
    assert ours["late_duties"] <= blind["late_duties"] and not ours["reserve_breaches"]


@pytest.mark.long
def test_training_repeats_from_its_seed_and_is_judged_on_other_days(tmp_path, monkeypatch):
    def trial(day, ranking, seed):
        days_tried.append(day.inputs.start)
        return training.Trial(abs(ranking.spare - 3) + day.inputs.start % 7, 0)

    days = training.days_of(study_of(tug_site(tmp_path, 6, 1, 1), 4, flights(3, 4)))
    real = training.trial(days[0], training.Ranking(), 0)
    assert real.cost > 0 and real.late_duties == 0
    monkeypatch.setattr(training, "trial", trial)
    days_tried = []
    with ThreadPoolExecutor(1) as pool:
        one, again = (training.train(days[:2], days[2:], 8, 5, pool, float) for _ in range(2))
    assert one == again and abs(one.ranking.spare - 3) <= 0.5 and one.is_better
    assert max(days_tried[:48]) < min(days_tried[48:52])


@pytest.mark.long
def test_later_delays_do_not_change_the_past(tmp_path):
    site, flown, noon = tug_site(tmp_path, 6, 1, 2), flights(12, 1), MIDNIGHT + 12 * HOUR
    # The airport first hears of a delay an hour before the flight is due.
    changed = [
        replace(f, actual=f.actual + HOUR, cancelled=n % 3 == 0)
        if min(f.scheduled, f.actual) > noon + 1.1 * HOUR
        else f
        for n, f in enumerate(flown)
    ]
    studies = (study_of(site, 1, day) for day in (flown, changed))
    one, other = (study.run(study.inputs, SimulationSettings()) for study in studies)
    past = one.starts < noon
    assert one.fleet_kw[past].any() and not np.array_equal(one.fleet_kw, other.fleet_kw)
    for name, kw in one.powers_kw.items():
        assert np.array_equal(kw[past], other.powers_kw[name][past])


class Log:
    def __init__(self):
        self.plugs, self.unplugs, self._batteries = [], [], {}

    def plug(self, charger, vehicle, battery):
        self._batteries[charger] = battery
        self.plugs.append((charger, battery.soc))

    def unplug(self, charger):
        self.unplugs.append(self._batteries.pop(charger).soc)

    def set_broken(self, charger, broken):
        raise AssertionError("no breakdown is due with this seed")

    def charge(self):
        for battery in self._batteries.values():
            battery.soc += 0.02


def test_the_threshold_habit_is_longest_idle_and_fastest_charger_from_20_to_80(tmp_path):
    log, day = Log(), TimeSpan(MIDNIGHT, MIDNIGHT + 24 * HOUR)
    scenario = FleetScenario(tug_site(tmp_path, 12, 1, 6), flights(24, 1), start_soc=0.6)
    ramp = scenario.ramp(log, day, Habit())
    for now in np.arange(day.start, day.end, 300.0):
        log.charge()
        ramp.advance(now)
        ramp.act(now, 300.0)
    first_rounds = [done.vehicle for done in ramp.tally.done[:24]]
    assert len(set(first_rounds)) == 12 and first_rounds[:12] == first_rounds[12:]
    assert len(log.plugs) > 6 and log.plugs[0][0] == "DC01"
    assert all(soc < 0.2 for _, soc in log.plugs)
    assert log.unplugs and all(0.79 < soc < 0.82 for soc in log.unplugs)
    for tug in ramp.tugs:
        own = [done for done in ramp.tally.done if done.vehicle == tug]
        assert all(a.start + a.task.seconds <= b.start for a, b in pairwise(own))


@pytest.mark.long
def test_changes_that_are_held_back_do_not_creep_the_peak_up(tmp_path, monkeypatch):
    """After the first morning, only a fleet schedule that pays for a higher peak may raise it."""
    chosen_kw, with_schedule = [], PeakEstimator.with_schedule

    def watched(estimator, demand_prices):
        chosen_kw.extend(estimator.scheduled_kw.values())
        return with_schedule(estimator, demand_prices)

    monkeypatch.setattr(PeakEstimator, "with_schedule", watched)
    study = study_of(tug_site(tmp_path, 14, 3, 8), 2, flights(34, 2))
    result = study.run(study.inputs, SimulationSettings())
    peaks_kw = np.maximum.accumulate(result.by_quarter(result.site_kw))
    assert peaks_kw[-1] < max(peaks_kw[48], *chosen_kw) + 0.001
    assert np.count_nonzero(np.diff(peaks_kw[48:]) > 0.001) <= 1

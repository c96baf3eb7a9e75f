from datetime import UTC, datetime

import pytest

from gateway.common.workers import InlineWorkers
from gateway.control.policy import PowerRequest
from gateway.files.tariff import site_tariff
from gateway.planning.rolling_horizon import RollingHorizonPolicy
from gateway.state.demand_tracker import SitePower
from gateway.state.records import EnergySlot, PeakRecord
from gateway.state.session import ChargingNeeds
from gateway.store import control_records, schema
from tests.gateway.control.bench import Bench
from tests.sites import NOON, make_site


def peak_kw(bench, period="2027-01"):
    (kw,) = bench.state.history.peaks[period].values()
    return kw


def recorded_kwh(bench):
    bench.controller.demand_tracker.flush()
    return sum(record.site_kwh for record in bench.records if isinstance(record, EnergySlot))


def test_a_spike_in_minute_three_is_paid_back_by_minute_fifteen(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.peak_kw = 140
    bench.plug("A")
    bench.plug("B")
    bench.run(120)
    bench.base_load_kw = 195
    bench.run(120)
    bench.base_load_kw = 100
    bench.run(661)
    assert sum(bench.site_kw[:900]) / 900 == pytest.approx(140, abs=0.5)
    assert peak_kw(bench) == pytest.approx(140, abs=0.5)


def test_standby_discharge_defends_the_peak(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.peak_kw = 90
    bench.plug("A", "TUG1")
    bench.requests = {"A": PowerRequest(0, standby_kw=20)}
    bench.run(901)
    assert peak_kw(bench) == pytest.approx(90, abs=0.5)


def test_a_new_month_starts_with_no_peak(tmp_path):
    bench = Bench(make_site(tmp_path), start=datetime(2027, 1, 31, 23, 45, tzinfo=UTC).timestamp())
    bench.run(900)
    bench.base_load_kw = 40
    bench.run(901)
    assert peak_kw(bench) == pytest.approx(100, abs=0.1)
    assert peak_kw(bench, "2027-02") == pytest.approx(40, abs=0.1)
    assert bench.controller.snapshot.month_kwh == pytest.approx(10, abs=0.1)


def test_a_gap_in_the_meter_is_not_recorded_as_zero_load(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.run(400)
    bench.meter_silent = True
    bench.run(120)
    bench.meter_silent = False
    bench.run(381)
    assert peak_kw(bench) == pytest.approx(100, abs=0.1)
    assert bench.state.history.base_load_kw == {NOON: pytest.approx(100, abs=0.1)}


@pytest.mark.parametrize("step_s", [-400, -86400, 400, 86400])
def test_a_step_of_the_clock_makes_no_energy_and_no_peak(tmp_path, step_s):
    bench = Bench(make_site(tmp_path))
    bench.run(800)
    bench.clock.started += step_s
    bench.run(1901)
    assert recorded_kwh(bench) == pytest.approx(100 * 2700 / 3600, abs=0.01)
    assert peak_kw(bench) == pytest.approx(100, abs=0.1)


@pytest.mark.parametrize("down_s", [20, 7 * 86400])
def test_a_window_that_a_restart_cuts_still_sets_its_peak(tmp_path, down_s):
    site = make_site(tmp_path)
    first = Bench(site)
    first.run(860)
    database = schema.open_for_writing(":memory:")
    for record in first.records:
        control_records.save(record, database)
    second = Bench(site, start=NOON + 860 + down_s)
    second.controller.demand_tracker.restore(
        control_records.last_slots(database, second.clock.now())
    )
    second.run(30)
    assert peak_kw(second) == pytest.approx(100, abs=0.1)


def rate_sheet(folder, *charges):
    """A site whose tariff has these demand charges."""
    demand = "".join(f"[[demand]]\nrate = 10\n{charge}\n" for charge in charges)
    (folder / "rates.toml").write_text(f'name = "Test"\n[[energy]]\nrate = 0.1\n{demand}')
    return make_site(folder, {"tariff": "rates.toml"})


def stored(*records):
    database = schema.open_for_writing(":memory:")
    for record in records:
        control_records.save(record, database)
    return database


def energy(start, *slots_kw):
    return [
        EnergySlot(int(start) + 300 * k, kw / 12, kw / 12, 300) for k, kw in enumerate(slots_kw)
    ]


def started(site, database, now):
    bench = Bench(site, now, history=control_records.history(database, now))
    bench.controller.demand_tracker.restore(control_records.last_slots(database, now))
    bench.run(1)
    for record in bench.records:
        control_records.save(record, database)
    return bench


def demands(bench, field="peak_kw"):
    held = bench.controller.demand_tracker.demands()
    return {name: round(getattr(demand, field), 1) for name, demand in held.items()}


FEBRUARY = datetime(2027, 2, 1, tzinfo=UTC).timestamp()
RATCHET = "ratchet = { percent = 80, months_back = 11 }"


@pytest.mark.parametrize("down_s", [30, 40 * 86400])
def test_a_restart_across_the_months_end_keeps_the_ratchet_floor(tmp_path, down_s):
    site = rate_sheet(tmp_path, f'name = "all"\n{RATCHET}')
    database = stored(*energy(FEBRUARY - 900, 180, 180, 180))
    assert demands(started(site, database, FEBRUARY + down_s), "floor_kw") == {"all": 144}


def test_the_vehicles_may_use_the_headroom_under_the_live_ratchet_floor(tmp_path):
    bench = Bench(rate_sheet(tmp_path, f'name = "all"\n{RATCHET}'), FEBRUARY - 900)
    bench.base_load_kw = 180
    bench.run(900)
    bench.base_load_kw = 100
    bench.run(1)
    assert bench.controller.snapshot.demands["all"].floor_kw == pytest.approx(144, abs=0.1)
    bench.plug("A", needs=ChargingNeeds(departure=FEBRUARY + 7200, soc=0.2, capacity_kwh=100))
    bench.controller.policy = RollingHorizonPolicy(
        bench.state, site_tariff(bench.site), InlineWorkers()
    )
    bench.run(5)
    demand_prices = bench.controller.policy.forecasts.peaks.demand_prices(bench.controller.snapshot)
    assert demand_prices["2027-02", "all"].floor_kw == pytest.approx(144, abs=0.1)
    assert max(bench.run(120)) > 135


CHANGES = [
    (['name = "new"'], {"new": 160}),
    (['name = "all"', 'name = "late"\nhours = "12:30-20:00"'], {"all": 160, "late": 120}),
    (['name = "all"\nhours = "12:30-20:00"'], {"all": 120}),
    (['name = "all"\nwindow_minutes = 30'], {"all": 130}),
    (['name = "all"\nwindow_minutes = 5'], {"all": 190}),
]
LOADS_KW = (100, 100, 100, 130, 160, 190, 120, 120, 120)


@pytest.mark.parametrize(("charges", "peaks_kw"), CHANGES)
def test_a_changed_charge_has_its_peak_worked_out_again_at_a_restart(tmp_path, charges, peaks_kw):
    database, later = stored(*energy(NOON, *LOADS_KW)), NOON + 5 * 86400
    assert demands(started(rate_sheet(tmp_path, 'name = "all"'), database, later)) == {"all": 160}
    site = rate_sheet(tmp_path, *charges)
    assert demands(started(site, database, later)) == peaks_kw
    database.execute("DELETE FROM slots")
    kept = control_records.history(database, later).peaks["2027-01"]
    assert {name: round(kept[name], 1) for name in peaks_kw} == peaks_kw


@pytest.mark.parametrize(("charges", "peaks_kw"), CHANGES)
def test_so_has_a_peak_that_was_stored_without_its_window(tmp_path, charges, peaks_kw):
    database = stored(PeakRecord("2027-01", "all", 160, NOON + 900), *energy(NOON, *LOADS_KW))
    assert demands(started(rate_sheet(tmp_path, *charges), database, NOON + 86400)) == peaks_kw


def test_a_changed_charge_has_its_peak_worked_out_again_at_a_reload(tmp_path):
    bench = Bench(rate_sheet(tmp_path, 'name = "all"'))
    for bench.base_load_kw in LOADS_KW:
        bench.run(300)
    bench.run(1)
    for charges, peaks_kw in [*CHANGES, (['name = "all"'], {"all": 160})]:
        bench.controller.demand_tracker.use(site_tariff(rate_sheet(tmp_path, *charges)))
        assert demands(bench) == peaks_kw


@pytest.mark.parametrize("energy_kept", [True, False])
def test_a_ratchet_on_a_renamed_charge_looks_back_on_earlier_months(tmp_path, energy_kept):
    slots = energy(NOON, 200, 200, 200) if energy_kept else []
    database = stored(PeakRecord("2027-01", "old", 200, NOON), *slots)
    site = rate_sheet(tmp_path, f'name = "new"\n{RATCHET}')
    assert demands(started(site, database, NOON + 200 * 86400), "floor_kw") == {"new": 160}


@pytest.mark.parametrize("left_kw", [(), (300,), (90, 90, 90)])
@pytest.mark.parametrize(
    ("charge", "peaks_kw"),
    [
        ('name = "all"', {"all": 300}),
        ('name = "all"\nwindow_minutes = 30', {"all": 300}),
        ('name = "new"', {"new": 300}),
        ('name = "night"\nhours = "00:00-06:00"', {"night": 0}),
    ],
)
def test_a_peak_whose_energy_is_gone_is_never_lost(tmp_path, left_kw, charge, peaks_kw):
    database = stored(PeakRecord("2027-01", "all", 300, NOON, 900), *energy(NOON, *left_kw))
    assert demands(started(rate_sheet(tmp_path, charge), database, NOON + 86400)) == peaks_kw


def test_an_estimate_is_recorded_and_flagged(tmp_path):
    bench = Bench(make_site(tmp_path))
    for second in range(901):
        bench.controller.demand_tracker.sample(SitePower(150, 100, estimated=second < 600))
        bench.clock.advance(1)
    (quarter,) = control_records.slots(stored(*bench.records), NOON, NOON + 900)
    assert (quarter.metered_s, quarter.estimated_s) == (900, 600)
    assert peak_kw(bench) == pytest.approx(150)


@pytest.mark.parametrize("loads_kw", [(100, 160), (160, 100)])
def test_a_step_back_does_not_mix_two_windows(tmp_path, loads_kw):
    bench = Bench(rate_sheet(tmp_path, "window_minutes = 5"))
    bench.base_load_kw = loads_kw[0]
    bench.run(300)
    bench.clock.started -= 300
    bench.base_load_kw = loads_kw[1]
    bench.run(301)
    assert peak_kw(bench) == pytest.approx(160, abs=0.1)
    slots = control_records.slots(stored(*bench.records), 0, 2 * NOON, 300)
    assert [(s.start - NOON, round(12 * s.site_kwh)) for s in slots] == [
        (-300, loads_kw[0]),
        (0, loads_kw[1]),
    ]


def test_what_was_metered_before_the_clock_was_set_moves_to_the_right_month(tmp_path):
    bench = Bench(make_site(tmp_path), FEBRUARY - 2 * 86400)
    bench.base_load_kw = 170
    bench.run(900)
    bench.base_load_kw = 100
    bench.clock.started += 3 * 86400
    bench.run(10)
    assert peak_kw(bench, "2027-02") == pytest.approx(170, abs=0.1)
    assert list(bench.state.history.site_kw) == [FEBRUARY + 86400]
    assert control_records.slots(stored(*bench.records), 0, FEBRUARY) == []


def test_a_step_forward_long_after_the_start_leaves_the_energy_where_it_was(tmp_path):
    bench = Bench(make_site(tmp_path), FEBRUARY - 86400)
    bench.clock.advance(4 * 3600)
    bench.run(890)
    bench.clock.started += 3 * 86400
    bench.run(1)
    assert peak_kw(bench) == pytest.approx(100, abs=0.1)
    assert demands(bench) == dict.fromkeys(demands(bench), 0)


@pytest.mark.parametrize("wrong_s", [-365 * 86400, 86400])
def test_a_wrong_step_that_is_put_right_leaves_all_energy_in_its_place(tmp_path, wrong_s):
    bench = Bench(make_site(tmp_path), NOON - 4 * 3600)
    bench.clock.advance(4 * 3600)
    for step_s in (wrong_s, -wrong_s, 0):
        bench.run(100)
        bench.clock.started += step_s
    bench.run(1)
    (slot,) = control_records.slots(stored(*bench.records), 0, 2 * NOON, 300)
    assert (slot.start, slot.metered_s) == (NOON, 300)

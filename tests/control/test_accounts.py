from datetime import UTC, datetime

import pytest

from gateway.control.guidance import Wish
from gateway.control.records import Slot
from gateway.store import books, schema
from tests.control.bench import Bench
from tests.sites import NOON, make_site


def peak_kw(bench, period="2027-01"):
    (kw,) = bench.depot.history.peaks[period].values()
    return kw


def booked_kwh(bench):
    bench.controller.accounts.flush()
    return sum(record.site_kwh for record in bench.records if isinstance(record, Slot))


def test_a_spike_in_minute_three_is_paid_back_by_minute_fifteen(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.peak_kw = 140
    bench.plug("A")
    bench.plug("B")
    bench.run(120)
    bench.load_kw = 195
    bench.run(120)
    bench.load_kw = 100
    bench.run(661)
    assert sum(bench.site_kw[:900]) / 900 == pytest.approx(140, abs=0.5)
    assert peak_kw(bench) == pytest.approx(140, abs=0.5)


def test_standby_discharge_defends_the_peak(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.peak_kw = 90
    bench.plug("A", "TUG1")
    bench.wishes = {"A": Wish(0, standby_kw=20)}
    bench.run(901)
    assert peak_kw(bench) == pytest.approx(90, abs=0.5)


def test_a_new_month_starts_with_no_peak(tmp_path):
    bench = Bench(make_site(tmp_path), start=datetime(2027, 1, 31, 23, 45, tzinfo=UTC).timestamp())
    bench.run(900)
    bench.load_kw = 40
    bench.run(901)
    assert peak_kw(bench) == pytest.approx(100, abs=0.1)
    assert peak_kw(bench, "2027-02") == pytest.approx(40, abs=0.1)
    assert bench.controller.snapshot.month_kwh == pytest.approx(10, abs=0.1)


def test_a_gap_in_the_meter_is_not_booked_as_zero_load(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.run(400)
    bench.meter_silent = True
    bench.run(120)
    bench.meter_silent = False
    bench.run(381)
    assert peak_kw(bench) == pytest.approx(100, abs=0.1)
    assert bench.depot.history.load_kw == {NOON: pytest.approx(100, abs=0.1)}


@pytest.mark.parametrize("step_s", [-400, -86400, 400, 86400])
def test_a_step_of_the_clock_makes_no_energy_and_no_peak(tmp_path, step_s):
    bench = Bench(make_site(tmp_path))
    bench.run(800)
    bench.clock.started += step_s
    bench.run(1901)
    assert booked_kwh(bench) == pytest.approx(100 * 2700 / 3600, abs=0.01)
    assert peak_kw(bench) == pytest.approx(100, abs=0.1)


@pytest.mark.parametrize("down_s", [20, 7 * 86400])
def test_a_window_that_a_restart_cuts_still_sets_its_peak(tmp_path, down_s):
    site = make_site(tmp_path)
    first = Bench(site)
    first.run(860)
    database = schema.open_for_writing(":memory:")
    for record in first.records:
        books.save(record, database)
    second = Bench(site, start=NOON + 860 + down_s)
    second.controller.accounts.restore(books.last_slots(database, second.clock.now()))
    second.run(30)
    assert peak_kw(second) == pytest.approx(100, abs=0.1)

"""Files in which day and month changed places wherever the day is 12 or less."""

import random
from datetime import UTC, datetime, timedelta

import pytest

from gateway.common.errors import InputError
from gateway.files.flights import read_flights
from gateway.files.options import FileOptions
from gateway.files.series import read_load
from gateway.files.session_log import read_session_log

FIRST = datetime(2027, 3, 1, tzinfo=UTC)
TIMES = [FIRST + timedelta(hours=6 * n) for n in range(4 * 20)]
LOG = "Transaction ID,Station,Port,Start,End,kWh"


def true(time):
    return f"{time:%Y-%m-%d %H:%M}"


def swapped(time):
    return f"{time:%Y-%d-%m %H:%M}" if time.day <= 12 else true(time)


def seconds(times):
    return [time.timestamp() for time in times]


@pytest.fixture
def saved(tmp_path):
    def write(header, rows):
        (path := tmp_path / "export.csv").write_text("\n".join([header, *rows]))
        return path

    return write


def test_a_load_is_mended_by_the_order_of_its_rows(saved, caplog):
    rows = [f"{swapped(t) if t.day <= 12 else f'{t:%d/%m/%Y %H:%M}'},{t.day}" for t in TIMES]
    load = read_load(saved("time,kw", rows), UTC)
    assert (load.starts[0], load.values[0], load.values[-1]) == (FIRST.timestamp(), 1, 20)
    assert load.starts[-1] - load.starts[0] < 20 * 86400
    assert "3 January 2027 is read as 1 March 2027" in caplog.text


def test_flights_are_mended_newest_first_with_one_warning(saved, caplog):
    rows = [f"QX7,{swapped(t)},{swapped(t + timedelta(hours=2))},OSL" for t in TIMES[::-1]]
    path = saved("flight,std,sta,destination", rows)
    assert [f.scheduled_departure for f in read_flights(path, UTC)] == seconds(TIMES)
    assert caplog.text.count("changed places") == 1
    as_written = read_flights(path, UTC, FileOptions(date_order="ymd"))
    assert as_written[0].scheduled_departure == datetime(2027, 1, 3, tzinfo=UTC).timestamp()


def test_one_swapped_day_at_the_end_of_an_unbroken_run_is_mended(saved):
    times = [FIRST + timedelta(days=n, hours=9) for n in range(12, 32)]
    flights = read_flights(saved("flight,std", [f"QX7,{swapped(t)}" for t in times]), UTC)
    assert [f.scheduled_departure for f in flights] == seconds(times)


def test_sessions_that_were_sorted_afterwards_are_mended_by_their_stays(saved):
    starts = [FIRST + timedelta(days=n, hours=22) for n in range(70)]
    rows = sorted(f"1,P1,1,{swapped(t)},{swapped(t + timedelta(hours=5))},9" for t in starts)
    found = read_session_log(saved(LOG, rows), UTC, None)
    assert sorted(found.arrivals) == seconds(starts)
    assert set(found.departures - found.arrivals) == {5 * 3600}


@pytest.mark.parametrize("months", [{3}, set(range(1, 12))])
def test_a_file_that_is_swapped_in_part_is_refused(saved, months):
    times = [FIRST + timedelta(days=n) for n in range(365)]
    rows = [
        f"QX7,{(swapped if t.month in months else true)(t + timedelta(hours=9))}" for t in times
    ]
    with pytest.raises(InputError, match=r"in some rows.*Export the file again"):
        read_flights(saved("flight,std", rows), UTC)


def test_twelve_days_or_fewer_may_be_meant_as_written(saved, caplog):
    flights = read_flights(saved("flight,std", [f"QX7,{swapped(t)}" for t in TIMES[:24]]), UTC)
    assert flights[-1].scheduled_departure == datetime(2027, 6, 3, 18, tzinfo=UTC).timestamp()
    assert "may have changed places" in caplog.text


@pytest.mark.parametrize(("days", "step"), [(12, 1), (40, 1), (365, 1), (365, 7), (730, 30)])
def test_true_dates_stay_in_any_order(saved, caplog, days, step):
    times = [FIRST + timedelta(days=n, hours=9) for n in range(0, days, step)]
    for order in (times, random.Random(days).sample(times, len(times))):
        flights = read_flights(saved("flight,std", [f"QX7,{true(t)}" for t in order]), UTC)
        assert [f.scheduled_departure for f in flights] == seconds(times)
    assert "changed places" not in caplog.text


def test_an_end_that_lies_days_beyond_the_next_start_is_no_overlap(saved, caplog):
    def rows(wrong):
        for n, start in enumerate(TIMES):
            end = start + timedelta(hours=2000 if n < wrong else 1)
            yield f"{n},P1,1,{true(start)},{true(end)},9"

    read_session_log(saved(LOG, rows(1)), UTC, None)
    assert "83 days after the next" in caplog.text
    assert "overlap" not in caplog.text
    with pytest.raises(InputError, match="Check the order of day and month"):
        read_session_log(saved(LOG, rows(9)), UTC, None)

"""The scheduled and actual times of a flights file, and the legs that they show as cancelled."""

import logging
import re
from dataclasses import replace
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from gateway.common.errors import InputError
from gateway.files.flight_arrivals import mirrored
from gateway.files.flight_status import (
    is_yes,
    says_cancelled,
    says_diverted,
    stated_fates,
)
from gateway.files.grid import CellRow
from gateway.files.record_times import Times, read_times
from gateway.files.records import say, where, without, words_of
from gateway.files.table import Table
from optimizer.arrays import Bools, Floats
from optimizer.durations import DAY_S

log = logging.getLogger(__name__)

# A judgement: an actual departure further than this from its schedule is a wrong date.
_MOST_DELAY_S = 3 * DAY_S
# A judgement: flights leave hours late, but seldom hours early. A time of day that is earlier than
# this belongs to the next day.
_MOST_EARLY_S = 3 * 3600
# A judgement: few airports send off a fiftieth of their flights from 00:30 to 04:30, and it takes
# some dozens of flights to tell.
_NIGHT_S, _NIGHT_SHARE, _ENOUGH_FLIGHTS = (1800, 16_200), 0.02, 50
_TIMES = ("scheduled_departure", "actual_departure")


class Flown(NamedTuple):
    """One end of each row, in Unix seconds, with NaN where there is none."""

    scheduled: Floats
    actual: Floats
    cancelled: Bools
    planned: Times
    """The schedule as it is written, with its clock."""


def turn_times(table: Table, zone: tzinfo | None) -> tuple[Flown, Flown]:
    """The arrivals and the departures of rows that depart."""
    table, struck = _without_words_for_times(table, "actual_departure")
    table, unflown = _without_words_for_times(table, "actual_arrival")
    times = read_times(table, (*_TIMES, "scheduled_arrival", "actual_arrival"), zone)
    planned, flown, due, landed = times
    out = _flown(table, planned, flown, struck, "departure")
    # The aircraft comes in before it departs.
    due = due.moved(np.where(due.undated & (due.wall > planned.wall), -DAY_S, 0.0))
    say(
        table,
        due.instants()[0] > out.scheduled,
        "it arrives after it departs, and both are taken to be here",
        advice=" If that is the arrival at its destination, remove the column.",
    )
    return _inbound(table, due, landed, unflown, np.isnan(out.actual)), out


def arrival_times(table: Table, zone: tzinfo | None) -> Flown:
    """Of a mirrored table. A flight's date is that of its departure, perhaps the day before."""
    table, struck = _without_words_for_times(table, "actual_departure")
    if any(len(cell) > len("24:00:00") for cell in table.cells("scheduled_arrival")):
        left, planned, flown = read_times(table, ("scheduled_arrival", *_TIMES), zone)
    else:  # the departure has no date to lend
        planned, flown, left = read_times(table, (*_TIMES, "scheduled_arrival"), zone)
    overnight = planned.undated & (left.wall - planned.wall > _MOST_EARLY_S)
    planned = planned.moved(np.where(overnight, DAY_S, 0.0))
    struck |= where(table.cells("arrival_cancelled"), is_yes)  # mirrored, it is the row's own flag
    diverted = where(table.cells("diverted"), is_yes) | where(table.cells("status"), says_diverted)
    return _flown(table, planned, flown, struck | (diverted & np.isnan(flown.wall)), "arrival")


def _flown(table: Table, planned: Times, flown: Times, struck: Bools, end: str) -> Flown:
    """The leg that each row is named for, and that its status speaks of."""
    planned = _with_unscheduled(table, planned, flown, end)
    scheduled = _scheduled(table, planned, end)
    doubt_clock(table, planned)
    cancelled, goes = stated_fates(table)
    say(table, cancelled, "flights are marked as cancelled")
    cancelled |= struck | _zeroed(table, planned, flown, cancelled | goes)
    legs = Flown(scheduled, _actual(table, planned, flown), cancelled, planned)
    return _settled(table, legs, goes, end)


def _inbound(table: Table, due: Times, landed: Times, struck: Bools, unflown: Bools) -> Flown:
    """The arrival of a turn. The row's status speaks for it only while the turn is still ahead."""
    inbound = mirrored(without(table, "status", "cancelled", "delay"))
    cancelled, goes = stated_fates(inbound)
    due = _with_unscheduled(table, due, landed, "arrival") if "scheduled_arrival" in table else due
    scheduled = due.instants()[0]
    legs = Flown(scheduled, _actual(inbound, due, landed), cancelled | struck, due)
    if "actual_arrival" not in table:
        inbound = without(inbound, "actual_departure")
    return _settled(inbound, legs, goes | (stated_fates(table)[1] & unflown), "arrival")


def _settled(table: Table, legs: Flown, goes: Bools, end: str) -> Flown:
    """An empty actual time beside a scheduled one cancels that leg, unless it is said to go."""
    scheduled, cancelled = ~np.isnan(legs.scheduled), legs.cancelled
    actual = np.where(cancelled | ~scheduled, np.nan, legs.actual)
    if (far := np.abs(actual - legs.scheduled) > _MOST_DELAY_S).any():
        verb = "came in" if end == "arrival" else "left"
        raise table.error(
            int(far.argmax()), f"it {verb} over 3 days from its schedule. Correct one of the dates."
        )
    if "actual_departure" in table:
        if np.isnan(actual).all() and not (cancelled | goes).any():
            what = f"these flights have no actual {end}, so all count as cancelled"
            say(table, scheduled, what, advice=" Remove that column if this is only a schedule.")
        cancelled = cancelled | (np.isnan(actual) & ~goes)
    return legs._replace(actual=actual, cancelled=cancelled & scheduled)


def _without_words_for_times(table: Table, name: str) -> tuple[Table, Bools]:
    """Boards write "cancelled" in place of the actual time."""
    struck = where(table.cells(name), lambda c: c[:1] > "9" and says_cancelled(c))
    rows = list(table.rows)
    for row in np.flatnonzero(struck).tolist():
        cells = list(rows[row].cells)
        cells[table.columns[name]] = ""
        rows[row] = CellRow(rows[row].line, cells)
    return replace(table, rows=rows), struck


def _with_unscheduled(table: Table, planned: Times, flown: Times, end: str) -> Times:
    """A charter or a ferry flight may have no schedule, and still needs its tugs."""
    extra = np.isnan(planned.wall) & ~np.isnan(flown.wall) & ~flown.undated
    if extra.all() or planned.zone != flown.zone:
        return planned
    say(table, extra, f"it has no scheduled {end}, so its actual one stands for it")
    return replace(
        planned,
        wall=np.where(extra, flown.wall, planned.wall),
        offsets_s=np.where(extra, flown.offsets_s, planned.offsets_s),
    )


def _scheduled(table: Table, planned: Times, end: str) -> Floats:
    if np.isnan(planned.wall).any():
        row = int(np.isnan(planned.wall).argmax())
        raise table.error(row, f"it has no scheduled {end}. Add it, or remove the row.")
    if not (planned.wall % DAY_S).any() and len(table) > 1:
        raise table.error(0, f"the scheduled {end}s have no time of day. Add the times.")
    return planned.instants()[0]


def doubt_clock(table: Table, planned: Times) -> None:
    """Airlines plan in UTC and often do not say so, which puts flights in the dead of night."""
    if planned.source != "site" or len(table) < _ENOUGH_FLIGHTS:
        return
    if_utc = 2 * planned.wall - planned.instants()[0]
    written, moved = (
        (wall % DAY_S > _NIGHT_S[0]) & (wall % DAY_S < _NIGHT_S[1])
        for wall in (planned.wall, if_utc)
    )
    if written.mean() > _NIGHT_SHARE and 4 * moved.sum() < written.sum():
        option = table.options.option("file-timezone", "UTC")
        say(
            table,
            written,
            "on the site's clock, flights leave between 00:30 and 04:30",
            advice=f" Few would if the times were UTC. If they are, pass {option}.",
        )


def _amounts(table: Table, name: str) -> Floats:
    """A column that only bears another out is done without, if it holds no numbers."""
    try:
        return table.numbers(name)
    except InputError:
        return np.full(len(table), np.nan)


def _zeroed(table: Table, planned: Times, flown: Times, settled: Bools) -> Bools:
    """The US "detailed statistics" give a cancelled flight 00:00, and a true midnight 24:00."""
    zero = flown.undated & (flown.wall == planned.wall // DAY_S * DAY_S) & ~settled
    delays_s = 60 * _amounts(table, "delay")
    unflown = np.where(
        np.isnan(delays_s),
        "date" in table and "mm dd yyyy" in words_of(table.heading("date")),
        (delays_s == 0) & (planned.wall % DAY_S > 0),
    )
    unflown |= (_amounts(table, "elapsed") == 0) & ~(np.abs(delays_s) > 0)
    say(table, zero & unflown, "it left at 00:00, which stands for a cancelled flight")
    far = np.abs(planned.wall % DAY_S - DAY_S / 2) < DAY_S / 2 - _MOST_EARLY_S
    say(
        table,
        zero & ~unflown & far & np.isnan(delays_s),
        "it is taken to have left at 00:00, hours from its schedule",
        advice=" If it was cancelled, empty that cell.",
    )
    grounded = where(table.cells("take_off"), lambda cell: re.fullmatch(r"0?0:00(:00)?", cell))
    grounded &= (_amounts(table, "elapsed") == 0) & ~settled & ~(zero & unflown)
    say(table, grounded, "it left the stand and never took off, so it counts as cancelled")
    return np.asarray(zero & unflown | grounded)


def _actual(table: Table, planned: Times, flown: Times) -> Floats:
    """With one date for the whole row, the delay or the nearness to midnight settles the day."""
    delays_s = 60 * _amounts(table, "delay")
    if "actual_departure" not in table:
        in_minutes = "delay" in table and re.search(
            "min|dep ?delay", words_of(table.heading("delay"))
        )
        return planned.instants()[0] + (delays_s if in_minutes else np.nan)
    late_s = flown.instants()[0] - planned.instants()[0]
    days = -((late_s + _MOST_EARLY_S) // DAY_S)
    by_delay = np.round((delays_s - late_s) / DAY_S)
    # The two may differ by the hour of a clock change.
    days = np.where(np.abs(late_s + DAY_S * by_delay - delays_s) <= 3600, by_delay, days)
    return flown.moved(DAY_S * np.where(flown.undated, days, 0)).instants()[0]

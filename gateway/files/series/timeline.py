"""Puts the rows of one channel in time: their zone, their order, and the end that stamps mark."""

import re
from dataclasses import replace
from datetime import UTC, tzinfo

import numpy as np

from gateway.common.errors import InputError
from gateway.files.intervals import Readings
from gateway.files.reading import ZoneSource
from gateway.files.series import clock_changes
from gateway.files.series.account import Account
from gateway.files.series.cells import is_written_time
from gateway.files.series.header import rows_above
from gateway.files.series.time_columns import TimedTable
from gateway.files.series.words import marks_ends, plain
from gateway.files.zone_names import NamedZone, zone_in
from gateway.files.zones import Moments, fixed_zone
from optimizer.arrays import Bools, Floats, Ints
from optimizer.durations import DAY_S

_OF_THE_CLOCK = re.compile(
    r"time ?zone|zeitzone|tijdzone|fuseau|(times?|hours|stamps|zeiten)( \w+)? (are|is|in)\b"
)
# A judgement: in more than two days, a pattern at both ends or at a clock change is no accident.
_TELLING_S = 2 * DAY_S
_ROUNDING = 0.002  # a judgement: what three digits leave of a value


def timeline(
    timed: TimedTable, rows: Ints, values: Floats, account: Account, rises: bool = False
) -> tuple[Readings, bool]:
    """`rows` with their `values` in order, and whether their times are the ends of intervals.

    With `rises`, each value is known to be what a register gained since the row before.
    """
    table = timed.table
    rows, values = _intervals_only(timed, rows, values, account)
    if np.sign(np.diff(wall_of(timed)[rows])).sum() < 0:
        rows, values = rows[::-1], values[::-1]
    moments = Moments(timed.moments.wall[rows], _offsets_s(timed, account)[rows])
    ends = False
    if not timed.periods:
        wall = _past_midnight(moments.wall)
        moved = bool((wall != moments.wall).any())
        moments, ends = moments._replace(wall=wall), _marks_ends(timed, wall, moved, rises, account)
    clock, source = _clock(
        timed, moments._replace(wall=moments.wall + _within(timed)[rows]), account
    )
    used = np.nan_to_num(values) != 0
    if periods := timed.periods:
        index = periods.place[rows]
        moments, spare = clock_changes.numbered(moments.wall, index, periods.length_s, used, clock)
        moments = Moments(moments.wall[~spare], moments.offsets_s[~spare])
        rows, values, used = rows[~spare], values[~spare], used[~spare]
    zone = account.zone or account.options.zone or clock
    times, unreal = clock_changes.placed(moments, clock, ends, ~np.isnan(values))
    if source != "option" and _keeps_standard_time(moments.wall, values, unreal):
        clock = fixed_zone(clock_changes.standard_offset_s(clock, moments.wall[unreal][0]))
        times, unreal = clock_changes.placed(moments, clock, ends, ~np.isnan(values))
        account.warn(
            f"its rows run on through the hour that spring skips, so they are read as standard "
            f"time ({clock}) all year. If not, pass {account.option('file-timezone', 'ZONE')}."
        )
    if (lost := rows[unreal & used]).size:
        account.warn(
            f"the clocks of {clock} skip this time, so {lost.size} such rows are left out. If the "
            "file's clock has no daylight saving, pass --file-timezone (Etc/GMT+5 is UTC-5).",
            table.place(int(lost[0])),
        )
    if unreal.all():
        raise table.error(0, f"the clocks of {clock} skip these times. Pass --file-timezone.")
    account.record(zone=clock, zone_source=source, stamps="end" if ends else "start")
    readings = Readings(times, values, rows, table.place, zone, say=account.say)
    return _with_lengths(timed, readings.only(~unreal).ordered(), account), ends


def _within(timed: TimedTable) -> Floats:
    periods = timed.periods
    return periods.place * periods.length_s if periods else np.zeros(len(timed.table))


def wall_of(timed: TimedTable) -> Floats:
    """What the clock shows in each row, or would show at the start of its numbered period."""
    return timed.moments.wall + _within(timed)


def _intervals_only(
    timed: TimedTable, rows: Ints, values: Floats, account: Account
) -> tuple[Ints, Floats]:
    """Without the totals, which have no time or last for days."""
    table, kept = timed.table, ~np.isnan(wall_of(timed)[rows])
    untimed = rows[~kept & ~np.isnan(values)].tolist()
    if untimed == [len(table) - 1] and kept.any():
        account.warn("it has no time, so it is left out as a total.", table.place(-1))
    elif untimed or not kept.any():
        row = untimed[0] if untimed else 0
        raise table.error(row, "it has no time. Add it, or remove the row.")
    if timed.lengths_s is not None:
        totals = kept & (timed.lengths_s[rows] > DAY_S + 3600)
        if 0 < 2 * totals.sum() < kept.sum():
            account.warn(
                f"it covers more than a day, so {totals.sum()} such rows are left out as totals.",
                table.place(int(rows[totals][0])),
            )
            kept &= ~totals
    return rows[kept], values[kept]


def _with_lengths(timed: TimedTable, readings: Readings, account: Account) -> Readings:
    """A length that the file states counts where the spacing of the rows would hide gaps."""
    if timed.periods:
        return replace(readings, lengths_s=np.full(len(readings.times), timed.periods.length_s))
    if timed.lengths_s is None:
        return readings
    # Portals end an hour at 0:59.
    lengths_s = np.ceil(np.nan_to_num(timed.lengths_s[readings.rows]) / 300) * 300
    stated_s, spacings = np.median(lengths_s), np.diff(readings.times)
    if 0 < stated_s <= 3600 and (not spacings.size or 2 * stated_s <= np.median(spacings)):
        account.note("The rows' own ends give their length.")
        return replace(readings, lengths_s=np.full(len(lengths_s), stated_s))
    return readings


def _past_midnight(wall: Floats) -> Floats:
    """Some portals end a day with 00:00 under the date of the day that it ends."""
    back_s = np.r_[0, -np.diff(wall)]
    goes_on = np.r_[np.diff(wall) > DAY_S, True]
    kept_date = (wall % DAY_S == 0) & (back_s >= DAY_S - 3600) & (back_s < DAY_S) & goes_on
    return np.where(kept_date, wall + DAY_S, wall)


def _marks_ends(
    timed: TimedTable, wall: Floats, moved: bool, rises: bool, account: Account
) -> bool:
    table, heading = timed.table, timed.table.heading("time")
    if account.options.stamps:
        return account.options.stamps == "end"
    if "end" in table or timed.lengths_s is not None:
        return False
    said = marks_ends(heading)
    if said is None and "date" in table:
        said = marks_ends(table.heading("date"))
    if said is not None:
        return said
    if moved or any(re.search(r"(^|[ T])24(:00|00$|$)", c) for c in table.cells("time")[:1500]):
        return True
    if rises:
        account.warn(
            "each value is a register's rise since the row before, so the times are read as the "
            f"end of each interval. If they are starts, pass {account.option('stamps', 'start')}."
        )
        return True
    first_s, last_s = wall.min() % DAY_S, wall.max() % DAY_S
    step_s = np.median(np.diff(np.unique(wall))) if len(set(wall[:3])) > 2 else 0
    if step_s >= 300 and (-wall % step_s <= 60).all() and (wall % step_s).all():
        account.warn(
            "the times fall in each interval's last minute, so they are read as the end of it. If "
            f"they are starts, pass {account.option('stamps', 'start')}."
        )
        return True
    whole_days = last_s == 0 and 0 < first_s <= 3600 and len(wall) > 2
    doubt = "the times start just after midnight, so they may mark the end of each interval."
    one_step_late = heading != "time" and 0 < first_s == step_s <= 3600
    # Markets publish whole days, but a first hour of 01:00 may be midnight on their own clock.
    telling = step_s < 3600 if account.reading.kind == "prices" else np.ptp(wall) > _TELLING_S
    if one_step_late and telling and (whole_days or step_s < 3600):
        account.warn(
            "the times start one interval after midnight, so they are read as the end of each "
            f"interval. If they are starts, pass {account.option('stamps', 'start')}."
        )
        return True
    if (whole_days and heading != "time") or (one_step_late and account.questions):
        account.ask("stamps", f"{doubt} Pass {account.option('stamps', 'end', 'start')}.")
    elif whole_days or one_step_late:
        account.warn(
            f"{doubt} They are read as starts. If not, pass {account.option('stamps', 'end')}."
        )
    return False


def _offsets_s(timed: TimedTable, account: Account) -> Floats:
    """Those in the times, and those of a column of zones that changes from row to row."""
    table, offsets_s = timed.table, timed.moments.offsets_s.copy()
    if "zone" in table and len(names := timed.held[table.columns["zone"]]) > 1:
        cells = np.array(table.cells("zone"))
        for name in names:
            if named := zone_in(name, account.zone):
                rows = (cells == name) & np.isnan(offsets_s)
                wall = timed.moments.wall[rows]
                offsets_s[rows] = wall - Moments(wall, offsets_s[rows]).readings(named.exact)[0]
    return offsets_s


def _stated_zone(timed: TimedTable, account: Account) -> tuple[NamedZone, ZoneSource] | None:
    table = timed.table
    texts: list[tuple[str, ZoneSource]] = []
    if "zone" in table:
        texts += [(cell, "column") for cell in timed.held[table.columns["zone"]]]
    texts += [
        (table.heading(name), "heading") for name in ("time", "period", "date") if name in table
    ]
    if table.heading("time") == "SETTLEMENTDATE" and "RRP" in table.headings:
        texts.append(("Australia/Brisbane", "format"))  # AEMO's market time: UTC+10 all year
    for cells in rows_above(table)[:-1]:
        line = " ".join(cells)
        alone = len(line) <= 24 and not re.search(r"\d", line) and len(cells) == 1
        of_times = _OF_THE_CLOCK.search(plain(line)) and not any(map(is_written_time, cells))
        if of_times or (alone and re.search(r"\b(UTC|GMT|CET)\b", line)):
            texts.append((line, "title"))
    for text, source in texts:
        if named := zone_in(text, account.zone):
            return named, source
        if source == "column" and np.isnan(timed.moments.offsets_s).all():
            account.warn(
                f"{text!r:.40} is not a known time zone. If the times are not the site's, pass "
                f"{account.option('file-timezone', 'ZONE')}."
            )
    return None


def _clock(timed: TimedTable, moments: Moments, account: Account) -> tuple[tzinfo, ZoneSource]:
    options, bare = account.options, np.isnan(moments.offsets_s)
    stated = _stated_zone(timed, account)
    if not bare.all() and not (stated and bare.any()):
        clock = options.zone or account.zone
        own = moments.own_zone() if clock is None or not bare.any() else clock
        if own is None and clock is None:
            raise InputError(f"{account.path}: its offsets fit no one time zone. Pass --timezone.")
        return own or clock or UTC, "offsets"
    if options.own.zone or (options.zone and not stated):
        return options.zone or UTC, "option"
    if stated is None:
        return account.zone or UTC, "site" if account.zone else "none"
    named, source = stated
    # People write EST for New York's clock, and markets for UTC-5 all year: the rows may tell.
    readings = [
        clock_changes.placed(moments, zone, False, bare)[0] for zone in (named.usual, named.region)
    ]
    clock = named.usual
    if clock_changes.unevenness(readings[1]) < clock_changes.unevenness(readings[0]):
        clock = named.region
    elif (readings[0] != readings[1]).any():
        account.warn(
            f"its times are read as {clock} all year, as its {source} says. If they follow "
            f"daylight saving, pass {account.option('file-timezone', str(named.region))}."
        )
    if options.zone and str(options.zone) != str(clock):
        account.warn(
            f"its {source} says that its times are in {clock}, which comes before a "
            f"--file-timezone for every file. To overrule it, pass "
            f"{account.option('file-timezone', str(options.zone))}."
        )
    return clock, source


def _keeps_standard_time(wall: Floats, values: Floats, unreal: Bools) -> bool:
    """The lost hour is filled with values of its own, and no hour comes twice."""
    lost = np.flatnonzero(unreal)
    if not lost.size or np.ptp(wall) <= _TELLING_S or np.unique(wall).size < wall.size:
        return False
    beside = (np.isin(wall, wall[lost] + shift_s) for shift_s in (-3600, 3600))
    copied = any(np.array_equal(values[lost], values[hour]) for hour in beside)
    # A portal that pads the hour repeats a value, or draws a straight line across it.
    steps = np.diff(values[max(lost[0] - 1, 0) : lost[-1] + 2])
    flat = 2 * (steps == 0).sum() >= steps.size
    copied = copied or flat or np.ptp(steps) <= _ROUNDING * np.abs(values[lost]).max()
    whole_hour = lost.size * np.median(np.diff(wall)) >= 3600
    return bool(whole_hour and not copied and np.nan_to_num(values[lost]).all())

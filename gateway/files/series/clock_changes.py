"""Rows in time order to Unix seconds, by each way in which portals write a change of the clocks."""

from datetime import UTC, datetime, tzinfo

import numpy as np

from gateway.files.zones import Moments
from optimizer.arrays import Bools, Floats
from optimizer.durations import DAY_S

# Portals repeat or skip the hour next to the real one, but none further off.
_NEAR_S = 2 * 3600


def placed(moments: Moments, clock: tzinfo, ends: bool, filled: Bools) -> tuple[Floats, Bools]:
    """Unix seconds, and the rows for which that clock has no room. `filled` rows have a value."""
    # An interval that ends as the clocks change may be stamped by either clock.
    times, unreal = min(
        (moments.in_sequence(clock, nudge_s) for nudge_s in ((0, -1) if ends else (0,))),
        key=lambda result: result[1].sum() - np.unique(result[0]).size,
    )
    before, after = moments.readings(clock)
    for day in np.unique(moments.wall[unreal] // DAY_S):
        # A portal that skips the hour beside the lost one has left room for these rows.
        lost = unreal & filled & (moments.wall // DAY_S == day)
        for reading in (before, after) if lost.any() else ():
            inside = times.min() < reading[lost].min() and reading[lost].max() < times.max()
            if inside and not np.isin(reading[lost], times[~unreal & filled]).any():
                times[lost], unreal[lost] = reading[lost], False
                break
    for day in np.unique(moments.wall[before < after] // DAY_S):
        twice = np.flatnonzero((before < after) & (moments.wall // DAY_S == day))[0]
        near = np.flatnonzero(np.abs(moments.wall - moments.wall[twice]) <= _NEAR_S)
        if np.unique(times[near]).size < near.size:
            shifts = before[twice] - moments.wall[twice], after[twice] - moments.wall[twice]
            mended = _around_the_repeat(moments.wall[near], *shifts)
            times[near] = mended if np.unique(mended).size == near.size else times[near]
    return times, unreal


def _around_the_repeat(wall: Floats, before_s: float, after_s: float) -> Floats:
    """Takes the clocks to go back where the rows repeat."""
    clocks, firsts, counts = np.unique(wall, return_index=True, return_counts=True)
    later = ~np.isin(np.arange(len(wall)), firsts) | (wall > clocks[counts > 1].max(initial=0))
    return np.asarray(wall + np.where(later, after_s, before_s))


def numbered(
    days: Floats, index: Floats, length_s: float, used: Bools, clock: tzinfo
) -> tuple[Moments, Bools]:
    """The starts of numbered periods, and which of them are spare places beyond the day's end.

    On the day of a clock change, periods either count on from midnight, to 46 or 50, or follow the
    clock, with numbers that skip or repeat. `used` are the rows with a value other than zero.
    """
    offsets_s = np.full(len(days), np.nan)
    each, of_day = np.unique(days, return_inverse=True)
    shifts_s = np.array([[_offset_s(day + k * DAY_S, clock) for k in (0, 1)] for day in each])
    counts = (DAY_S + shifts_s[:, 0] - shifts_s[:, 1]) / length_s
    spare = (index >= counts[of_day]) & ~used
    for day in np.flatnonzero(shifts_s[:, 0] != shifts_s[:, 1]):
        rows = of_day == day
        held = np.sort(index[rows & ~spare])
        usual_day = held.size == DAY_S / length_s
        if held.size and (np.diff(held) == 1).all() and held[-1] < counts[day] and not usual_day:
            offsets_s[rows] = shifts_s[day, 0]
        else:
            spare[rows] &= index[rows] * length_s >= DAY_S
    return Moments(days + index * length_s, offsets_s), spare


def _offset_s(wall: float, clock: tzinfo) -> float:
    offset = datetime.fromtimestamp(wall, UTC).replace(tzinfo=clock).utcoffset()
    return offset.total_seconds() if offset else 0.0


def standard_offset_s(clock: tzinfo, wall: float) -> float:
    return min(_offset_s(wall + half_years * 182 * DAY_S, clock) for half_years in (-1, 0, 1))


def unevenness(times: Floats) -> int:
    """How many spacings differ from the usual one."""
    spacings = np.diff(np.sort(times))
    return int((spacings != np.median(spacings)).sum()) if spacings.size else 0

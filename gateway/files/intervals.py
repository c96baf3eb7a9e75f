"""Values over time, and how rows of any length and order become even steps."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo

import numpy as np
from numpy.typing import ArrayLike

from gateway.common.errors import InputError
from gateway.files.zones import clock_text
from optimizer.arrays import Floats, Ints
from optimizer.durations import DAY_S, QUARTER_S

log = logging.getLogger(__name__)

# A judgement: a longer file more likely holds a mistyped date. Ten years of minutes fit the steps.
MAX_YEARS = 10
_MAX_STEPS = 6_000_000
_USUAL_STEPS_S = np.array([60, 120, 300, 600, 900, 1200, 1800, 3600])
# This many equal spacings in a row are an interval length, and not gaps. A judgement: fewer occur
# by chance where rows are missing.
_RUN = 8
# A judgement: a straight line is fair over two hours. Over more it would lose the day's shape.
_BRIDGED_S = 2 * 3600
_OTHER_CLOCK = (
    "If the clocks went back then, pass the zone of the file's clock as --file-timezone. "
)


@dataclass(frozen=True, eq=False)
class Series:
    """Mean values of equal intervals, in time order. An interval with no value is absent."""

    starts: Floats
    step_s: float
    values: Floats
    zone: tzinfo = UTC

    @property
    def start(self) -> float:
        return float(self.starts[0])

    @property
    def end(self) -> float:
        return float(self.starts[-1]) + self.step_s

    def means(self, edges: ArrayLike) -> Floats:
        """Between each two edges, over the time that has values; NaN if that is under half."""
        ends = self.starts + self.step_s
        return _means(self.starts, ends, self.values, np.asarray(edges, dtype=float))

    def by_quarter(self) -> dict[int, float]:
        """The mean by the start of each quarter hour that it covers."""
        edges = np.arange(self.start // QUARTER_S * QUARTER_S, self.end + QUARTER_S, QUARTER_S)
        pairs = zip(edges[:-1].tolist(), self.means(edges).tolist(), strict=True)
        return {int(start): kw for start, kw in pairs if not math.isnan(kw)}

    def filled(self) -> "Series":
        """Without gaps: short ones are bridged, long ones copy a nearby week or day."""
        index = np.round((self.starts - self.start) / self.step_s).astype(np.int64)
        steps = np.arange(index[-1] + 1)
        known = np.full(len(steps), np.nan)
        known[index] = self.values
        values = known.copy()
        gaps = np.flatnonzero(np.isnan(known))
        after = np.searchsorted(index, gaps)
        wide = gaps[(index[after] - index[after - 1] - 1) * self.step_s > _BRIDGED_S]
        for days in (-7, 7, -14, 14, -21, 21, -28, 28, -1, 1, -2, 2):
            source = wide + round(days * DAY_S / self.step_s)
            usable = (source >= 0) & (source < len(steps)) & np.isnan(values[wide])
            values[wide[usable]] = known[source[usable]]
        values = np.where(np.isnan(values), np.interp(steps, index, self.values), values)
        return replace(self, starts=self.start + self.step_s * steps, values=values)

    def plus(self, other: "Series") -> "Series":
        """Over the time that either has, as for two meters of which one replaced the other."""
        offset_s = abs(self.start - other.start)
        step_s = float(np.gcd.reduce(np.array([self.step_s, other.step_s, offset_s], dtype=int)))
        step_s = max(step_s, min(self.step_s, other.step_s, 60))
        first, last = min(self.start, other.start), max(self.end, other.end)
        if (last - first) / step_s > _MAX_STEPS:
            raise InputError("The meters of this file lie years apart. Choose one with --rows.")
        edges = first + step_s * np.arange(round((last - first) / step_s) + 1)
        both = np.array([self.means(edges), other.means(edges)])
        known = ~np.isnan(both).all(axis=0)
        return Series(edges[:-1][known], step_s, np.nansum(both, axis=0)[known], self.zone)

    def minus(self, other: "Series") -> "Series":
        """Where the other has no value, it takes nothing away."""
        steps = round((self.end - self.start) / self.step_s)
        theirs = other.means(self.start + self.step_s * np.arange(steps + 1))
        index = np.round((self.starts - self.start) / self.step_s).astype(np.int64)
        return replace(self, values=self.values - np.nan_to_num(theirs[index]))


def _means(starts: Floats, ends: Floats, values: Floats, edges: Floats) -> Floats:
    corners = np.column_stack([starts, ends]).ravel()

    def between(amounts: Floats) -> Floats:
        after = np.cumsum(amounts)
        totals = np.column_stack([np.r_[0.0, after[:-1]], after]).ravel()
        return np.diff(np.interp(edges, corners, totals))

    seconds = between(ends - starts)
    means = between(values * (ends - starts)) / np.maximum(seconds, 1e-9)
    # Rounding takes off the noise of the running total, so that equal values stay equal.
    return np.where(2 * seconds >= np.diff(edges), means.round(7), np.nan)


@dataclass(frozen=True, eq=False)
class Readings:
    """A file's times and values, on their way to a `Series`: `ordered`, `spanned`, `series`."""

    times: Floats
    values: Floats
    rows: Ints
    place: Callable[[int], str]
    """Names the file and the line of one of `rows`."""
    zone: tzinfo
    lengths_s: Floats | None = None
    say: Callable[[str], None] = log.warning

    def only(self, keep: ArrayLike) -> "Readings":
        index = np.asarray(keep)
        lengths_s = None if self.lengths_s is None else self.lengths_s[index]
        times, values, rows = self.times[index], self.values[index], self.rows[index]
        return replace(self, times=times, values=values, rows=rows, lengths_s=lengths_s)

    def ordered(self) -> "Readings":
        """In time order, each time once."""
        rising = replace(self, times=_snapped(self.times))
        rising = rising.only(np.lexsort((np.isnan(rising.values), rising.times)))
        repeated = np.r_[False, np.diff(rising.times) == 0]
        differs = np.r_[False, np.abs(np.diff(rising.values)) > 1e-9]
        if (clashes := np.flatnonzero(repeated & differs)).size:
            row = int(clashes[0])
            # A clock change repeats an hour a year, and so explains no more than that.
            hours = np.unique(rising.times[clashes] // 3600).size
            remedy = _OTHER_CLOCK if hours <= 2 + np.ptp(rising.times) // (180 * DAY_S) else ""
            raise InputError(
                f"{rising._at(row)}: {clock_text(rising.times[row], self.zone)} comes twice, with "
                f"different values. {remedy}Keep one row for each time, from one meter."
            )
        if (copies := np.flatnonzero(repeated & ~np.isnan(rising.values))).size:
            place = rising._at(int(copies[0]))
            self.say(f"{place}: this repeats another row. {copies.size} such rows count once.")
        kept = rising.only(~repeated)
        if kept.times[-1] - kept.times[0] > MAX_YEARS * 366 * DAY_S:
            raise InputError(
                f"{kept._at(int(np.diff(kept.times).argmax()) + 1)}: the file covers more than "
                f"{MAX_YEARS} years, with its longest gap before this row. Correct the date, or "
                "export a shorter period."
            )
        return kept

    def _at(self, index: int) -> str:
        return self.place(int(self.rows[index]))

    def spanned(self, ends: bool) -> "Readings":
        """With the start and the length of each interval. Call it on ordered rows."""
        if self.lengths_s is not None:
            until_next_s = np.r_[np.diff(self.times), np.inf]
            return replace(self, lengths_s=np.minimum(self.lengths_s, until_next_s))
        lengths_s = _lengths(-self.times[::-1])[::-1] if ends else _lengths(self.times)
        if np.median(lengths_s) > DAY_S + 3600:
            raise InputError(
                f"{self._at(0)}: the rows are more than a day apart. Export interval data, such "
                "as every 15 minutes."
            )
        return replace(self, times=self.times - ends * lengths_s, lengths_s=lengths_s)

    def series(self) -> Series:
        """Call it on spanned rows."""
        known = self.only(~np.isnan(self.values))
        if not known.times.size or known.lengths_s is None:
            raise InputError(f"{self._at(0)}: no row has a value. Export the file again with data.")
        if (blanks := np.flatnonzero(np.isnan(self.values))).size:
            place = self._at(int(blanks[0]))
            self.say(f"{place}: it has no value. {blanks.size} such rows are taken as gaps.")
        starts, lengths_s = known.times, known.lengths_s
        step_s = float(np.gcd.reduce(np.r_[lengths_s, np.diff(starts)].astype(np.int64)))
        even = bool((lengths_s == step_s).all())
        step_s = step_s if even else max(step_s, 60.0)
        if (starts[-1] - starts[0]) / step_s > _MAX_STEPS:
            raise InputError(
                f"{known._at(-1)}: at {step_s:g} s a step, this is more than {_MAX_STEPS:,} steps "
                "after the first row. Correct the date, or export longer intervals."
            )
        if even:
            return Series(starts, step_s, known.values, self.zone)
        first = starts[0] - starts[0] % 60
        edges = np.arange(first, starts[-1] + lengths_s[-1] + step_s, step_s)
        means = _means(starts, starts + lengths_s, known.values, edges)
        if np.isnan(means).all():
            raise InputError(f"{known._at(0)}: the rows cover under a minute. Export more data.")
        return Series(edges[:-1][~np.isnan(means)], step_s, means[~np.isnan(means)], self.zone)


def _snapped(times: Floats) -> Floats:
    """Loggers stamp a few seconds late, and portals end an interval at 14:59."""
    spacings = np.diff(np.unique(times))
    if not spacings.size:
        return times
    step_s = _USUAL_STEPS_S[np.abs(_USUAL_STEPS_S - np.median(spacings)).argmin()]
    grid_s = min(step_s, 900)
    snapped = np.round(times / grid_s) * grid_s
    close = np.abs(snapped - times).max() <= min(60, step_s / 10)
    return snapped if close and np.median(spacings) > step_s / 2 else times


def _lengths(times: Floats) -> Floats:
    """How long each row lasts: until the next, but no longer than the rows around it do.

    What is left over is a gap. The usual length comes from the first of these that fits the file:

    1. Most rows lie in runs of equal spacing: that of the last run, as a meter's interval may
       change.
    2. Every spacing is a multiple of the smallest: the smallest, as rows are only missing.
    3. One spacing is in the majority: that one.
    4. It is a log of changes, and each value holds for an hour or four typical spacings at most.
    """
    spacings = np.diff(times)
    if not spacings.size:
        return np.array([900.0])
    runs = np.cumsum(np.r_[0, np.diff(spacings) != 0])
    steady = np.flatnonzero(np.bincount(runs)[runs] >= _RUN)
    sizes, counts = np.unique(spacings, return_counts=True)
    if 2 * steady.size >= spacings.size:
        nearest = np.maximum(np.searchsorted(steady, np.arange(len(times)), side="right") - 1, 0)
        usual = spacings[steady[nearest]]
    elif sizes[0] >= 60 and not (sizes % sizes[0]).any():
        usual = np.full(len(times), sizes[0])
    elif 2 * counts.max() > spacings.size:
        usual = np.full(len(times), sizes[counts.argmax()])
    else:
        typical_s = np.ceil(np.median(spacings))
        usual = np.r_[np.full(len(spacings), max(3600, 4 * typical_s)), typical_s]
    until_next = np.r_[spacings, np.inf]
    # A day on which the clocks change is an hour longer or shorter.
    if abs(np.median(spacings) - DAY_S) <= 3600:
        return np.where(until_next <= DAY_S + 3600, until_next, DAY_S)
    return np.asarray(np.minimum(until_next, usual))

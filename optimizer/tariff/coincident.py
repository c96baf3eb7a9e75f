"""A charge on the site's mean load in the hours in which the whole grid peaks.

1. The charge is linear in that load, so it is a price on each kWh imported in those hours.
2. A round is the month or the year that has `count` peaks. Each known peak counts in full.
3. The peaks that are not known yet go to the `likely` hours by their odds, and what is left of
   them evenly to the `usual` hours. That is the expected cost, and so an estimate.
4. The cost falls in the month that causes it, though a utility may collect it a year later.
"""

from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.durations import QUARTER_S
from optimizer.tariff.calendar import RateSchedule, TariffCalendar


class PeakHours(NamedTuple):
    """A stretch of whole quarter hours, and the odds that it holds one of the grid's peaks."""

    start: float
    end: float
    odds: float = 1.0


class Round(NamedTuple):
    """The month or the year in which the grid's peaks are counted."""

    start: float
    end: float
    peaks: Floats
    """How many peaks each quarter hour is expected to hold."""
    known: tuple[PeakHours, ...]


@dataclass(frozen=True, eq=False)
class CoincidentCharge:
    """A price on the site's load at each of the grid's own peaks."""

    name: str
    cost_per_kw: float
    """Of the load at one peak."""
    calendar: TariffCalendar
    usual: RateSchedule | None = None
    """A peak may fall wherever this gives `rate_number`."""
    rate_number: int = 1
    count: int = 1
    year_starts: int | None = None
    """The month, from 1, in which a yearly round starts. With None each month is a round."""
    known: tuple[PeakHours, ...] = ()
    likely: tuple[PeakHours, ...] = ()
    _rounds: dict[float, Round] = field(default_factory=dict, init=False, repr=False)

    def prices(self, moments: Floats) -> Floats:
        """What it adds to a kWh that is imported at those moments."""
        return self.cost_per_kw * self.peaks_an_hour(moments)

    def peaks_an_hour(self, moments: Floats) -> Floats:
        found = np.zeros(len(moments))
        for start, end, peaks, _ in self.rounds(moments.min(), moments.max()) if found.size else ():
            inside = (start <= moments) & (moments < end)
            found[inside] = peaks[((moments[inside] - start) // QUARTER_S).astype(int)]
        return found * 3600 / QUARTER_S

    def rounds(self, first: float, last: float) -> list[Round]:
        """From the one that holds the first moment to the one that holds the last."""
        rounds = [self.round_at(first)]
        while rounds[-1].end <= last:
            rounds.append(self.round_at(rounds[-1].end))
        return rounds

    def round_at(self, moment: float) -> Round:
        zone = self.calendar.zone
        local = datetime.fromtimestamp(moment, zone)
        first, months = 12 * local.year + local.month - 1, 1
        if self.year_starts:
            first, months = first - (local.month - self.year_starts) % 12, 12
        start, end = (
            datetime(month // 12, month % 12 + 1, 1, tzinfo=zone).timestamp()
            for month in (first, first + months)
        )
        if start not in self._rounds:
            self._rounds[start] = self._spread(start, end)
        return self._rounds[start]

    def _spread(self, start: float, end: float) -> Round:
        quarters = np.arange(start, end, QUARTER_S)
        known, likely = (
            tuple(hours for hours in listed if start <= hours.start < end)
            for listed in (self.known, self.likely)
        )

        def laid(listed: tuple[PeakHours, ...]) -> Floats:
            peaks = np.zeros(len(quarters))
            for begins, ends, odds in listed:
                inside = (begins <= quarters) & (quarters < ends)
                peaks[inside] += odds / max(1, inside.sum())
            return peaks

        peaks, left = laid(known), max(0.0, self.count - len(known))
        # A forecast that has come true is spent.
        likely = tuple(
            hours
            for hours in likely
            if not any(hours.start < peak.end and peak.start < hours.end for peak in known)
        )
        if odds := sum(hours.odds for hours in likely):
            peaks += laid(likely) * min(1.0, left / odds)
        if self.usual is not None and left > odds:
            usual = (self.usual.at(self.calendar.local(quarters)) == self.rate_number) & (
                laid(known) == 0
            )
            peaks[usual] += (left - odds) / max(1, usual.sum())
        return Round(start, end, peaks, known)

"""From times on a wall clock to Unix seconds, and from offsets back to a zone."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from gateway.common.errors import InputError
from optimizer.arrays import Bools, Floats

# Tried first, so that a file gets a well-known name among the zones that share its offsets.
_USUAL_ZONES = (
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
    *("America/Anchorage", "America/Halifax", "America/St_Johns", "Europe/London"),
    *("Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
)


def zone_named(name: str, option: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"{option}: {name!r} is not a time zone. Use an IANA name such as America/New_York."
        ) from None


class Moments(NamedTuple):
    """A column of times as written. A missing one is NaN."""

    wall: Floats
    """Seconds since 1970 on the file's own clock."""
    offsets_s: Floats
    """NaN where the file states none."""

    def readings(self, zone: tzinfo, nudge_s: float = 0) -> tuple[Floats, Floats]:
        """Unix seconds by the offset before a clock change, and by the one after it.

        The first is the smaller in autumn's repeated hour, and the larger in spring's lost one.
        """
        bare = np.isnan(self.offsets_s) & ~np.isnan(self.wall)
        quarters, index = np.unique((self.wall[bare] + nudge_s) // 900, return_inverse=True)
        clocks = [datetime.fromtimestamp(900 * q, UTC).replace(tzinfo=zone) for q in quarters]
        before, after = self.offsets_s.copy(), self.offsets_s.copy()
        before[bare] = np.array([_offset_s(clock) for clock in clocks])[index]
        after[bare] = np.array([_offset_s(clock.replace(fold=1)) for clock in clocks])[index]
        return self.wall - before, self.wall - after

    def in_sequence(self, zone: tzinfo, nudge_s: float = 0) -> tuple[Floats, Bools]:
        """For rows in time order: Unix seconds, and which times that clock never showed."""
        first, second = self.readings(zone, nudge_s)
        times, seen = first.copy(), set()
        latest = -np.inf
        for row in np.flatnonzero(first < second).tolist():
            went_back = 0 < latest - first[row] < 3600 and first[row] not in seen
            if first[row] in seen or went_back:
                times[row] = second[row]
            seen.add(first[row])
            latest = first[row] if not went_back else latest
        return times, first > second

    def own_zone(self) -> tzinfo | None:
        """A zone that has the stated offsets, if any are stated."""
        stated = ~np.isnan(self.offsets_s) & ~np.isnan(self.wall)
        times = (self.wall - self.offsets_s)[stated]
        order = np.argsort(times)
        times, offsets = times[order], self.offsets_s[stated][order]
        if not offsets.size:
            return None
        changes = np.flatnonzero(np.diff(offsets))[:100]
        if not changes.size:
            return fixed_zone(offsets[0])
        rows = {*changes, *(changes + 1), *np.linspace(0, len(times) - 1, 30).astype(int)}
        return zone_with([(times[row], offsets[row]) for row in rows])


def fixed_zone(offset_s: float) -> tzinfo:
    return timezone(timedelta(seconds=float(offset_s))) if offset_s else UTC


def zone_with(offsets: list[tuple[float, float]]) -> tzinfo | None:
    """A zone that has each of these (Unix time, offset)."""
    for zone in map(ZoneInfo, _zone_names()):
        if all(_offset_s(datetime.fromtimestamp(at, zone)) == offset for at, offset in offsets):
            return zone
    return None


def _zone_names() -> Iterator[str]:
    yield from _USUAL_ZONES
    yield from sorted(available_timezones())


def _offset_s(moment: datetime) -> float:
    return (moment.utcoffset() or timedelta()).total_seconds()


def clock_text(at: float, zone: tzinfo) -> str:
    return f"{datetime.fromtimestamp(at, zone):%Y-%m-%d %H:%M}"

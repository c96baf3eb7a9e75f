"""What a lease can be timed by, when a station's clock cannot be seen.

Stamps that are an hour ahead come from a clock that is an hour ahead, or from a right clock and
local time. An Absolute profile that suits one is an hour too long, or already over, on the
other. So:

1. While the stamps agree with our clock, a lease is Absolute.
2. Otherwise it is Relative to its transaction's start. The time since then is the difference of
   two stamps, in which any steady error cancels.
3. If that time is unknown, or the station takes no Relative profile, the lease is Absolute and
   ends by the earlier of the two clocks. It is never too long, and may be over when it arrives.
4. Stamps that have fallen behind may only be late, and the lease would then end that much early.
   It is not counted on until they have caught up, or have kept their new offset for a minute.
"""

from typing import NamedTuple

from protocols.ocpp.clock import StationClock
from protocols.ocpp.values import Lease, ScheduleClock

# A lease is renewed at least 6 s before its end, and rounding takes up to 2 s of that.
_HARMLESS_SECONDS = 4.0
# A judgement: delay and drift move the offset of the stamps by less than this. More is a jump.
_JUMP_SECONDS = 60.0


class Timing(NamedTuple):
    """What one lease can be timed by, and whether that can be relied on."""

    now: float
    """The earliest time that the station's clock may show."""
    is_sure: bool = True
    """Its clock shows that time, so an Absolute profile is right."""
    elapsed_seconds: float | None = None
    """Since the transaction's start; given when the profile should be Relative."""
    may_end_early: bool = False

    @property
    def is_guess(self) -> bool:
        return not self.is_sure and (self.elapsed_seconds is None or self.may_end_early)


class LeaseTimer:
    """Chooses between an Absolute and a Relative profile for a station, by the rules above."""

    def __init__(self, clock: StationClock) -> None:
        self.clock = clock
        self._first_offsets: dict[int, tuple[float, float]] = {}
        """By connector: its transaction's first stamp, and the first offset that held since."""

    def timing(self, lease: Lease, stated: ScheduleClock | None = None) -> Timing:
        """`stated` is what the site file says that this model's profiles should go by."""
        clock = self.clock
        now, offset = clock.our_time(), clock.offset_seconds
        if stated in ("utc", "timestamps"):
            return Timing(now + (offset if stated == "timestamps" else clock.agreed_seconds))
        elapsed = self._elapsed_seconds(lease, now)
        # A late message may explain a stamp in the past, but never one in the future.
        newest = max(offset, clock.newest_seconds) if clock.is_heard else offset
        for known in (0.0, clock.agreed_seconds):
            if known - _HARMLESS_SECONDS <= offset and newest <= known + _HARMLESS_SECONDS:
                return Timing(now + min(known, offset), True, elapsed if stated else None)
        return Timing(now + min(0.0, offset), False, elapsed, self._has_fallen_behind(offset))

    def _has_fallen_behind(self, offset: float) -> bool:
        behind_seconds = self.clock.highest_seconds - offset
        return _HARMLESS_SECONDS < behind_seconds < _JUMP_SECONDS

    def _elapsed_seconds(self, lease: Lease, now: float) -> float | None:
        """None after a jump in the stamps, as the station may or may not count that as time."""
        clock, start = self.clock, lease.start
        if start is None or not clock.is_heard:
            return None
        offsets = (clock.offset_seconds, clock.newest_seconds)
        stamp, first = self._first_offsets.get(lease.connector, (None, 0.0))
        if stamp == start.stamp:
            for offset in offsets:
                if abs(offset + clock.stepped_seconds - first) < _JUMP_SECONDS:
                    return max(0.0, now + offset - start.stamp)
            return None
        elapsed = now + offsets[0] - start.stamp
        if not -_JUMP_SECONDS < elapsed < start.most_age_seconds + _JUMP_SECONDS:
            return None
        if clock.is_settled:
            self._first_offsets[lease.connector] = (start.stamp, offsets[0] + clock.stepped_seconds)
        return max(0.0, elapsed)

"""A station's clock, as far as its timestamps reveal it."""

import math
import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache

from protocols.ocpp.values import Moment

# Offsets this close count as the same. A judgement: a stamp in whole seconds loses up to one, and
# the link may add another.
_TOLERANCE_SECONDS = 2.0
# How long an offset must hold. A judgement: a replayed queue leaves the tolerance sooner, and until
# then a wrong clock makes live readings look old.
_PROOF_SECONDS = 3.0
# A judgement: no link stays equally late for this long, so the offset is then the clock's.
_LONGEST_DELAY_SECONDS = 60.0
_LATEST_STAMP = 4e9  # the year 2096; a later stamp is taken for unreadable


def write_time(stamp: float) -> str:
    return _write_second(int(stamp) if stamp > 0 else 0)


@lru_cache(maxsize=16)  # the leases of one cycle start together, and end together
def _write_second(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(second))


def read_time(value: object) -> float | None:
    """Unix seconds. A time without a zone is taken as UTC."""
    if not isinstance(value, str):
        return None
    try:
        moment = datetime.fromisoformat(value.upper())
    except ValueError:
        return None
    stamp = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    return stamp if 0 <= stamp < _LATEST_STAMP else None


class StationClock:
    """Tells a wrong clock from a late message.

    A wrong clock keeps the same offset from ours as time passes. A replayed queue does not: its
    timestamps run faster than its messages arrive. So an offset is believed once it has held for
    a few seconds, and at once when it is zero.

    All of this is about the stamps. The clock that runs the profiles may differ: see `timing.py`.
    """

    def __init__(
        self,
        wall: Callable[[], float] = time.time,
        steady: Callable[[], float] = time.monotonic,
    ) -> None:
        self._wall = wall
        self._steady = steady
        self._epoch = wall() - steady()
        self._candidate = (0.0, steady())
        self.held_seconds = 0.0
        """For how long the newest stamps have kept one offset."""
        self.skew_seconds = 0.0
        """How far the station's stamps are ahead of us, once that is proven."""
        self.highest_seconds = -math.inf
        """The highest recent offset. A late message lowers an offset, and never raises one."""
        self.is_heard = self.is_proven = False
        """Since its boot: whether any stamp has come, and whether an offset has held."""
        self.stepped_seconds = 0.0
        """The sum of our own clock's steps."""
        self.agreed_seconds = 0.0
        """The skew of a station that agreed with our clock before ours was stepped."""

    def forget(self) -> None:
        """The station has booted, and its clock may have been reset."""
        self.highest_seconds = -math.inf
        self.is_heard = self.is_proven = False

    @property
    def newest_seconds(self) -> float:
        """The offset of the newest stamp."""
        return self._candidate[0]

    @property
    def offset_seconds(self) -> float:
        """The skew or, until one is proven, the offset of the newest stamp."""
        return self.newest_seconds if self.is_heard and not self.is_proven else self.skew_seconds

    @property
    def is_settled(self) -> bool:
        """The newest stamps have kept one offset for long enough to rule out a replay."""
        return self.is_heard and self.held_seconds >= _PROOF_SECONDS

    def our_time(self) -> float:
        """Read our clock. When it has been stepped, the station's has not moved with it."""
        now = self._wall()
        step = now - self._steady() - self._epoch
        if abs(step) > _TOLERANCE_SECONDS:
            agreed = self.skew_seconds == self.agreed_seconds
            self._epoch += step
            self.stepped_seconds += step
            self.skew_seconds -= step
            self.highest_seconds -= step
            self.agreed_seconds = self.skew_seconds if agreed else 0.0
            self._candidate = (self._candidate[0] - step, self._candidate[1])
        return now

    def station_time(self) -> float:
        return self.our_time() + self.skew_seconds

    def moment(self, timestamp: object) -> Moment:
        """Place a timestamp. One that is missing, unreadable or in the future means now."""
        now = self.station_time()
        stamp = read_time(timestamp)
        return Moment(now, 0.0) if stamp is None else Moment(stamp, max(0.0, now - stamp))

    def learn(self, timestamp: object) -> None:
        """Take note of the newest timestamp of a message that is not known to have been queued."""
        stamp = read_time(timestamp)
        if stamp is None:
            return
        offset = stamp - self.our_time()
        candidate, since = self._candidate
        if abs(offset - candidate) > _TOLERANCE_SECONDS:
            self._candidate = candidate, since = offset, self._steady()
        self.is_heard, self.held_seconds = True, self._steady() - since
        lasts = self.held_seconds >= _LONGEST_DELAY_SECONDS
        self.highest_seconds = offset if lasts else max(self.highest_seconds, offset)
        if abs(offset) <= _TOLERANCE_SECONDS:
            self.skew_seconds, self.agreed_seconds, self.is_proven = 0.0, 0.0, True
        elif self.is_settled:
            self.skew_seconds, self.is_proven = candidate, True

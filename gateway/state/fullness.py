"""Whether a vehicle has stopped taking power. With no state of charge, only that says "full".

Power is not kept on offer for such a vehicle, since others could use it. But it may only have
paused, or be waiting for a timer of its own. So a little is offered again now and then.
"""

import math

# A judgement: a vehicle that is offered power starts within this, even from sleep.
_REFUSES_AFTER_S = 120.0
# A judgement: the wait before each new offer doubles from the first of these to the second.
_FIRST_WAIT_S, _LONGEST_WAIT_S = 900.0, 3600.0


class Fullness:
    """Follows one session's readings. Times are monotonic."""

    __slots__ = ("_next_offer", "_refusing_since", "_wait_s", "full")

    def __init__(self) -> None:
        self.full = False
        self._refusing_since = math.inf
        self._next_offer = -math.inf
        self._wait_s = _FIRST_WAIT_S

    def note(self, at: float, *, takes: bool, offered_since: float | None) -> None:
        """`offered_since` is None unless it could take clearly more than it does."""
        if takes:
            self.full, self._next_offer, self._wait_s = False, -math.inf, _FIRST_WAIT_S
        if takes or offered_since is None:
            self._refusing_since = math.inf
            return
        self._refusing_since = min(self._refusing_since, offered_since)
        if at - self._refusing_since >= _REFUSES_AFTER_S and at >= self._next_offer:
            self.full, self._next_offer = True, at + self._wait_s
            self._wait_s = min(2 * self._wait_s, _LONGEST_WAIT_S)

    def offer_due(self, now: float) -> bool:
        return now >= self._next_offer

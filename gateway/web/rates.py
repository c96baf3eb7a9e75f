"""Counts each caller's requests."""

from collections import Counter

# A judgement: a screen asks twice a second, so this is some fifty screens behind one address or one
# token, and a caller that is refused waits only seconds.
WINDOW_S = 5
_MOST_IN_A_WINDOW = 500


class RateLimiter:
    """Allows each caller a fixed number of requests in each window of time."""

    def __init__(self) -> None:
        self._window = 0.0
        self._counts = Counter[tuple[str, str]]()

    def allow(self, caller: tuple[str, str], now: float) -> bool:
        if now // WINDOW_S != self._window:
            self._window, self._counts = now // WINDOW_S, Counter()
        self._counts[caller] += 1
        return self._counts[caller] <= _MOST_IN_A_WINDOW

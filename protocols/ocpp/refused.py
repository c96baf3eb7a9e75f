"""The stations that have lately dialled in and been turned away. No credential is kept."""

import time
from collections.abc import Container
from typing import NamedTuple

# A judgement: more than are commissioned in a day. A real station dials again, so it is soon back
# on the list if invented ids have pushed it off.
MOST_UNKNOWN = 100
# A judgement: longer than any station waits before it dials again.
_KEPT_SECONDS = 24 * 3600
LONGEST_TEXT = 100  # more than any id that a site file takes


class Attempt(NamedTuple):
    """What one handshake showed."""

    id: str
    address: str
    reason: str
    subprotocols: tuple[str, ...]
    sent_password: bool
    certificate_name: str | None
    """Of a certificate that TLS has accepted."""


class RefusedStation(NamedTuple):
    """The last attempt under one id, and how often and since when it has been tried."""

    attempt: Attempt
    known: bool
    first_seen: float
    last_seen: float
    attempts: int


class RefusedStations:
    """Configured stations have a list of their own, so that unknown ids cannot crowd them out."""

    def __init__(self) -> None:
        self._known: dict[str, RefusedStation] = {}
        self._unknown: dict[str, RefusedStation] = {}

    def note(self, attempt: Attempt, *, known: bool) -> None:
        listed, now = self._known if known else self._unknown, time.time()
        before = listed.pop(attempt.id, None)
        first, attempts = (before.first_seen, before.attempts) if before else (now, 0)
        listed[attempt.id] = RefusedStation(attempt, known, first, now, attempts + 1)
        if len(self._unknown) > MOST_UNKNOWN:
            del self._unknown[next(iter(self._unknown))]

    def admitted(self, name: str) -> None:
        self._known.pop(name, None)

    def configure(self, ids: Container[str]) -> None:
        self._known = {name: seen for name, seen in self._known.items() if name in ids}
        self._unknown = {name: seen for name, seen in self._unknown.items() if name not in ids}

    def listed(self) -> list[RefusedStation]:
        """The configured ones first, and then by id."""
        since = time.time() - _KEPT_SECONDS
        lists = (sorted(self._known.values()), sorted(self._unknown.values()))
        return [seen for each in lists for seen in each if seen.last_seen > since]

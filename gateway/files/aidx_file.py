"""Turns saved AIDX messages into the table of a flights file."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from gateway.common.errors import InputError
from gateway.files.grid import CellGrid, CellRow
from protocols.document import DocumentError
from protocols.flights.aidx import AidxMessage, read_messages
from protocols.flights.aidx_leg import FlightLeg
from protocols.flights.codes import Airport
from protocols.flights.news import LegNews

log = logging.getLogger(__name__)

_NAMES = ("carrier", "flight", "origin", "destination")
_TEXTS = ("aircraft", "stand", "registration")
# Each column of times, and the milestones that fill it, best first.
_TIMES = {
    "SOBT": ("SOBT", "EOBT"),
    "AOBT": ("AOBT",),
    "SIBT": ("SIBT", "EIBT"),
    "AIBT": ("AIBT",),
}


@dataclass(slots=True)
class _End:
    """All that has been said of one leg's departure, or of its arrival."""

    line: int
    cells: dict[str, str] = field(default_factory=dict)
    times: dict[str, datetime | None] = field(default_factory=dict)
    cancelled: bool = False
    withdrawn: bool = False

    def take(self, news: LegNews, destination: str | None) -> None:
        name, status = news.name, news.status
        names = (name.carrier, name.number + name.suffix, name.origin, destination)
        texts = (news.aircraft, news.stand, news.registration)
        said = zip((*_NAMES, *_TEXTS), (*names, *texts), strict=True)
        self.cells |= {heading: cell for heading, cell in said if cell is not None}
        self.times |= news.times
        if status in ("cancelled", "reinstated"):
            self.cancelled = status == "cancelled"
        if status and status != "cancelled":
            self.withdrawn = status in ("diverted", "not operating")

    def row(self) -> CellRow | None:
        """None if it has no time."""
        times = [next(filter(None, map(self.times.get, names)), None) for names in _TIMES.values()]
        cells = [self.cells.get(heading, "") for heading in (*_NAMES, *_TEXTS)]
        cells += [time.isoformat() if time else "" for time in times]
        off = self.cancelled or self.withdrawn
        return CellRow(self.line, [*cells, str(off)]) if any(times) else None


def aidx_grid(data: bytes, path: Path) -> CellGrid:
    """A row for each end of each leg. A later notice replaces what an earlier one said."""
    try:
        messages = read_messages(data)
    except DocumentError as error:
        raise InputError(f"{path}: {error}.") from None
    ends: dict[object, _End] = {}
    for number, leg, news in _news(_real(messages, path), path):
        name = leg.name
        attempt = None if news.arrives else name.repeat or 1
        flight = (name.carrier, name.number.lstrip("0"), name.suffix, name.origin_date or number)
        key = (flight, name.origin, name.destination, attempt)
        if news.status == "deleted":
            ends.pop(key, None)
        else:
            bound_for = leg.final_airport if leg.bound_for or key not in ends else None
            ends.setdefault(key, _End(number)).take(news, bound_for)
    rows = list(filter(None, (end.row() for end in ends.values())))
    if not rows:
        errors = next((f", only an error ({each.errors})" for each in messages if each.errors), "")
        raise InputError(
            f"{path}: it holds no FlightLeg with a time{errors}. Save another message."
        )
    return CellGrid([CellRow(0, [*_NAMES, *_TEXTS, *_TIMES, "cancelled"]), *rows], sheet="legs")


def _real(messages: list[AidxMessage], path: Path) -> list[AidxMessage]:
    """A file of nothing but test messages was chosen on purpose, so it is read."""
    real = [message for message in messages if message.legs and not message.void]
    if void := next((message.void for message in messages if message.legs and message.void), None):
        fate = "Such messages are left out" if real else "It is read all the same"
        log.warning("%s, a message: %s. %s.", path, void, fate)
    return real or messages


def _news(messages: list[AidxMessage], path: Path) -> Iterator[tuple[int, FlightLeg, LegNews]]:
    """Of both ends of each leg that can be read, with the leg's place in the file."""
    refused = []
    for number, element in enumerate((leg for each in messages for leg in each.legs), 1):
        try:
            leg = FlightLeg(element)
            ends = {False: leg.name.origin, True: leg.final_airport}
            both = [leg.news(Airport((at or "",)), arrives=end) for end, at in ends.items()]
        except DocumentError as error:
            refused.append(f"FlightLeg {number}: {error}")
        else:
            yield from ((number, leg, news) for news in both)
    if refused:
        log.warning("%s, %s. Such legs are left out (%d).", path, refused[0], len(refused))

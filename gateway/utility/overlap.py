"""Which event holds where several ask for the same kind of thing at once."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby

from gateway.utility.entry import Entry
from gateway.utility.meaning import DISPATCH, Ask
from optimizer.events import Span, Term

_PRICES = (Term.PRICE, Term.PRICE_ADDER, Term.PRICE_FACTOR, Term.EXPORT_PRICE)
_FLOORS = (Term.SITE_MIN, Term.FLEET_MIN)


class _Taken:
    """Stretches of time, as their sorted edges."""

    def __init__(self) -> None:
        self._edges: list[float] = []

    def add(self, span: Span) -> None:
        low, high = bisect_left(self._edges, span.start), bisect_right(self._edges, span.end)
        self._edges[low:high] = [span.start] * (1 - low % 2) + [span.end] * (1 - high % 2)

    def outside(self, span: Span) -> Iterator[Span]:
        low, high = bisect_right(self._edges, span.start), bisect_left(self._edges, span.end)
        edges = [span.start, *self._edges[low:high], span.end]
        for index in range(low % 2, len(edges) - 1, 2):
            yield replace(span, start=edges[index], end=edges[index + 1])


def resolve(events: Iterable[tuple[Entry, list[Ask]]]) -> list[Span]:
    """A higher priority displaces a lower one while it lasts, and the lower one then resumes.

    At equal priority every cap and limit holds, and the newest price or target wins.
    """
    spans: list[Span] = []
    by_higher: dict[tuple[str, str], _Taken] = defaultdict(_Taken)
    by_newer: dict[tuple[str, str], _Taken] = defaultdict(_Taken)
    ordered = sorted(events, key=lambda pair: (_rank(pair[0]), -_age(pair[0])))
    for _, group in groupby(ordered, key=lambda pair: _rank(pair[0])):
        equals = list(group)
        for entry, asks in equals:
            for family, span, _firm in asks:
                yields = span.term in _PRICES or (family == DISPATCH and span.term in _FLOORS)
                spans += (by_newer if yields else by_higher)[entry.source, family].outside(span)
            for ask in asks:
                by_newer[entry.source, ask.family].add(ask.span)
        for entry, asks in equals:
            for ask in asks:
                by_higher[entry.source, ask.family].add(ask.span)
    return sorted(spans, key=lambda span: (span.start, span.event_id, span.term))


def _rank(entry: Entry) -> float:
    return math.inf if entry.event.rank is None else entry.event.rank


def _age(entry: Entry) -> float:
    return entry.event.created.timestamp() if entry.event.created else entry.received

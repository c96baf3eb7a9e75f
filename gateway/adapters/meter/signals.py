"""Turns the EMS's price into an event signal, and its demand-response level into an event.

Both are only ever known for the present, so each is taken to hold for about an hour.
"""

import math
from collections.abc import Callable
from datetime import UTC, datetime

from gateway.state.site_state import SiteState
from optimizer.durations import QUARTER_S
from optimizer.events import EventSignal, SignalKind
from protocols.demand_response.values import Event, EventListing, Interval, Signal

SOURCE = "ems"
HIGHEST_LEVEL = 3  # as in OpenADR's SIMPLE signal
# A judgement: it allows a scarcity price in most currencies. More suggests a wrong point.
HIGHEST_PRICE_PER_KWH = 10_000.0

Receive = Callable[[str, EventListing], None]

# A judgement: every change costs a new plan, and one of under 1% would hardly alter it.
_PRICE_STEP = 0.01
# A judgement: with less, plans could not shift charging past a high price. With more, they would
# count on a price that is long gone. It ends on a quarter hour, so that it seldom changes.
_HOLDS_QUARTERS = 4


class EmsSignals:
    """Passes the EMS's price to the live state, and its level to the event manager."""

    def __init__(self, state: SiteState, receive: Receive | None) -> None:
        self._state, self._receive = state, receive
        self._price: EventSignal | None = None
        self._steps: list[tuple[float, int]] = []
        self._revision = 0
        self._last_sent: tuple[int, float] | None = None

    def price(self, per_kwh: float | None) -> None:
        held, end = self._price, self._horizon()
        if per_kwh is None:
            self._price = None
        elif not (
            held and held.end == end and math.isclose(per_kwh, held.value, rel_tol=_PRICE_STEP)
        ):
            self._price = EventSignal(
                "ems-price", SignalKind.PRICE, self._state.clock.now(), end, per_kwh
            )
        self._state.set_event_signals(SOURCE, [self._price] if self._price else [])

    def level(self, level: int) -> None:
        """One event lasts from the level leaving 0 until it is back."""
        end = self._horizon()
        if self._receive is None or self._last_sent == (level, end):
            return
        self._last_sent, self._revision = (level, end), self._revision + 1
        now = math.floor(self._state.clock.now())
        if not level:
            self._steps = []
        elif not self._steps or self._steps[-1][1] != level:
            self._steps = [*(step for step in self._steps if step[0] < now), (now, level)]
        self._receive(SOURCE, EventListing([self._event(end)] if level else [], complete=True))

    def _horizon(self) -> float:
        return (self._state.clock.now() // QUARTER_S + _HOLDS_QUARTERS) * QUARTER_S

    def _event(self, end: float) -> Event:
        edges = [datetime.fromtimestamp(at, UTC) for at in (*(s[0] for s in self._steps), end)]
        intervals = tuple(
            Interval(start, until, float(level))
            for start, until, (_, level) in zip(edges, edges[1:], self._steps, strict=False)
        )
        return Event(
            f"ems-{edges[0]:%Y%m%dT%H%M%SZ}",
            edges[0],
            edges[-1],
            (Signal("SIMPLE", "level", intervals),),
            revision=self._revision,
            program=SOURCE,
        )

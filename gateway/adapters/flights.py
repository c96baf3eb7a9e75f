"""Takes flights, duties and weather, whether they come by MQTT or by HTTP, to the duty registry."""

import asyncio
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple

from gateway.common.errors import InputError
from gateway.dispatch.duty_registry import SAME_FLIGHT_S, DutyRegistry
from gateway.state.site_state import SiteState
from optimizer.dispatch.duties import Duty, Flight, flight_id
from protocols.document import DocumentError
from protocols.flights.aidx import read_aidx
from protocols.flights.news import (
    Bulletin,
    DemandNews,
    DutyCancelled,
    DutyNews,
    HoldNews,
    LegNews,
    News,
    WeatherNews,
)
from protocols.flights.plain import read_json

# A judgement: 400 bytes for each of a message's 5,000 items. It is parsed in one go, so much more
# would hold up the control cycle.
MAX_BYTES = 2_000_000

# How long word of the weather, or of a hold with no end, describes the present. A judgement: much
# longer, and yesterday's retained hold would close the ramp again.
_PRESENT_S = 3600.0
# A judgement: ten full messages. It only bounds memory.
_MOST_REMEMBERED = 50_000


class FeedResult(NamedTuple):
    """What became of the items of one message."""

    taken: int
    stale: int
    """Items that were left out because something newer is known, or they are out of date."""
    refused: list[str]
    """Each names the item, the cause and the remedy."""
    ignored: list[str]
    """Each names a sound item that changed nothing, and says why."""


class FlightFeed:
    """Applies feed messages to the duty registry. The newest word on each subject stands."""

    def __init__(self, state: SiteState, duty_registry: DutyRegistry) -> None:
        self._state, self._duty_registry = state, duty_registry
        self._sent_at: dict[tuple[str, str], float] = {}

    async def take(
        self, payload: bytes, *, retained: bool = False, flights_only: bool = False
    ) -> FeedResult:
        """JSON or AIDX. Raises InputError if none of it can be read.

        `retained` is for a message that a broker kept, and repeats at every connection.
        `flights_only` is for a sender that may not close the ramp, or give or cancel work.
        """
        bulletin = self._read(payload)
        if retained and bulletin.time is None:
            raise InputError("A retained message has no time, so its age is unknown. Add time.")
        now = self._state.clock.now()
        # A sender's fast clock must not shut out the updates that follow.
        sent = min(now, bulletin.time.timestamp()) if bulletin.time else now
        taken, stale, refused = 0, 0, list(bulletin.refused)
        for place, news in bulletin.items:
            try:
                if flights_only and not isinstance(news, LegNews):
                    raise ValueError("this token may send only flights; use an operator's")
                fresh = self._apply(news, sent, retained)
            except ValueError as error:
                refused.append(f"{place}: {error}")
            else:
                taken, stale = taken + fresh, stale + (not fresh)
            await asyncio.sleep(0)  # a day's schedule must not hold up the control cycle
        return FeedResult(taken, stale, refused, bulletin.ignored)

    def _read(self, payload: bytes) -> Bulletin:
        try:
            if len(payload) > MAX_BYTES:
                raise DocumentError(f"it is over {MAX_BYTES // 1_000_000} MB; send it in parts")
            if payload.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<"):
                return read_aidx(payload, self._state.site.dispatch.airport)
            return read_json(payload)
        except DocumentError as error:
            raise InputError(f"The message cannot be used: {error}.") from None

    def _apply(self, news: News, sent: float, retained: bool) -> bool:
        key = self._key(news, sent)
        last = self._sent_at.get(key)
        now = self._state.clock.now()  # `last` lies ahead of it only after the clock is set back
        if last is not None and last <= now and (sent < last or (retained and sent == last)):
            return False
        open_ended = isinstance(news, WeatherNews) or (isinstance(news, HoldNews) and not news.end)
        if open_ended and now - sent > _PRESENT_S:
            return False
        self._register(news, key[1], sent)
        self._sent_at.pop(key, None)
        self._sent_at[key] = sent
        if len(self._sent_at) > _MOST_REMEMBERED:
            del self._sent_at[next(iter(self._sent_at))]
        return True

    def _key(self, news: News, sent: float) -> tuple[str, str]:
        """What the news is about. The last word on each subject stands."""
        match news:
            case LegNews():
                # Arrival and departure times come from different legs, in no common order.
                leaving = any(name.endswith(("OBT", "SAT")) for name in news.times)
                side = "flight" if leaving or news.status else "arrival"
                if not (any(news.times.values()) or news.name.local_date or news.name.origin_date):
                    return side, self._undated(news, sent)
                return side, flight_id(
                    news.name.carrier, news.name.number + news.name.suffix, self._day_of(news)
                )
            case DutyNews() | DutyCancelled():
                return "duty", news.id
            case DemandNews():
                return "demand", f"{news.kind}@{news.start.timestamp()}"
        return type(news).__name__, ""

    def _register(self, news: News, name: str, sent: float) -> None:
        registry = self._duty_registry
        match news:
            case LegNews():
                registry.flight(self._flight(name, news))
            case DutyNews():
                registry.duty(_duty(news))
            case DutyCancelled():
                registry.cancel(news.id)
            case DemandNews():
                start = news.start.timestamp()
                registry.demand(news.kind, start, news.counts, news.energy_kwh, news.miss_cost)
            case HoldNews(released=True):
                registry.release()
            case HoldNews():
                begun = (hold.start for hold in registry.holds if hold.start <= sent < hold.end)
                registry.hold(_unix(news.start) or next(begun, sent), _unix(news.end))
            case WeatherNews():
                registry.weather(news.condition, news.temperature_c)

    def _flight(self, name: str, news: LegNews) -> Flight:
        def first(*names: str) -> float | None:
            return _unix(next(filter(None, map(news.times.get, names)), None))

        scheduled, expected = first("SOBT"), first("TSAT", "TOBT", "EOBT")
        withdrawn = not expected and news.times.keys() & {"TSAT", "TOBT", "EOBT"}
        landing = first("ALDT", "ELDT")
        known = self._duty_registry.known_flight(name)
        if withdrawn and known and known.expected_departure:
            expected = scheduled or known.scheduled_departure
        return Flight(
            name,
            scheduled_departure=scheduled,
            expected_departure=expected,
            actual_departure=_unix(news.times.get("AOBT")),
            scheduled_arrival=_unix(news.times.get("SIBT")),
            expected_arrival=first("AIBT", "EIBT") or (landing and landing + 480),
            aircraft=news.aircraft,
            cancelled=news.status == "cancelled" if news.status else None,
            stand=news.stand,
        )

    def _undated(self, news: LegNews, sent: float) -> str:
        """The id of the flight that is meant by news with no date and no time in it."""
        flight = self._duty_registry.nearest_flight(
            news.name.carrier, news.name.number + news.name.suffix, sent
        )
        if flight is None:
            raise ValueError(
                f"no flight {news.name.carrier}{news.name.number} is known within a day; "
                "add SOBT or date"
            )
        return flight.id

    def _day_of(self, news: LegNews) -> date:
        """The local date of the scheduled departure, which a delay past midnight does not move."""
        zone = self._state.site.zone
        if scheduled := news.times.get("SOBT"):
            return scheduled.astimezone(zone).date()
        if news.name.local_date:
            return news.name.local_date
        moment = max(filter(None, news.times.values()), default=None)
        guess = (
            news.name.origin_date or max(filter(None, news.times.values())).astimezone(zone).date()
        )
        known = {}
        for day in (guess + timedelta(days) for days in (-1, 0, 1)):
            flight = self._duty_registry.known_flight(
                flight_id(news.name.carrier, news.name.number + news.name.suffix, day)
            )
            if flight and (leaves := flight.scheduled_departure or flight.departure):
                known[day] = leaves
        for day, leaves in known.items():
            if datetime.fromtimestamp(leaves, UTC).date() == news.name.origin_date:
                return day
        if moment is None:
            return guess
        gaps_s = {day: abs(leaves - moment.timestamp()) for day, leaves in known.items()}
        near = [day for day, gap_s in gaps_s.items() if gap_s < SAME_FLIGHT_S]
        return min(near, key=gaps_s.__getitem__, default=moment.astimezone(zone).date())


def _unix(moment: datetime | None) -> float | None:
    return moment.timestamp() if moment else None


def _duty(news: DutyNews) -> Duty:
    return Duty(
        news.id,
        news.start.timestamp(),
        news.minutes,
        energy_kwh=news.energy_kwh,
        distance_km=news.distance_km,
        payload_kg=news.payload_kg or 0.0,
        kind=news.kind,
        vehicle=news.vehicle,
        earliest=_unix(news.earliest),
        latest=_unix(news.latest),
        miss_cost=news.miss_cost,
        stand=news.stand,
        after=news.after,
    )

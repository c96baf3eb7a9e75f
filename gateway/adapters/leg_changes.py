"""Works out what one item of a feed changes: in its own leg, and in those that are linked to it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime, timedelta, tzinfo
from typing import Any

from gateway.adapters.leg_names import LegFinder
from gateway.dispatch.leg_book import LegBook
from optimizer.dispatch.leg_links import is_free, tails_differ
from optimizer.dispatch.legs import Leg, unnamed_arrival
from optimizer.durations import DAY_S
from protocols.flights.news import Ignored, LegName, LegNews, LegStatus

_Facts = dict[str, Any]
"""By the fields of `Leg`."""

_DEPARTURE_TIMES = {
    "SOBT": "scheduled",
    "EOBT": "estimated",
    "TOBT": "target",
    "TSAT": "start_up",
    "AOBT": "actual",
}
_ARRIVAL_TIMES = {
    "SIBT": "scheduled",
    "EIBT": "estimated",
    "AIBT": "actual",
    "ELDT": "estimated_landing",
    "ALDT": "actual_landing",
}
_STATUS: dict[LegStatus | None, _Facts] = {
    None: {},
    "cancelled": {"cancelled": True},
    "reinstated": {"cancelled": False, "withdrawn": False},
    "diverted": {"withdrawn": True},
    "not operating": {"withdrawn": True},
    "operating": {"withdrawn": False},
    "deleted": {"deleted": True},
}
# A judgement: an in-block estimate further than this behind the landing was made for another one.
_LONGEST_TAXI_S = 1800.0
# A judgement: an aircraft may be due in this long after its departure, which is not yet put back.
_OVERLAP_S = 3 * 3600.0


class LegChange:
    """Collects the updates that follow from one item, and changes nothing itself.

    `is_fresh` says whether no newer word is known on one fact of one leg.
    """

    def __init__(
        self, book: LegBook, zone: tzinfo, sent: float, is_fresh: Callable[[str, str], bool]
    ) -> None:
        self._book, self._zone, self._sent, self._is_fresh = book, zone, sent, is_fresh
        self.updates: dict[str, Leg] = {}
        self.renamed: list[str] = []
        """The ids that are given up."""

    def take(self, news: LegNews) -> Leg:
        """Returns the leg as it will be. Raises ValueError with the remedy, or Ignored."""
        if news.stray and not LegFinder(self._book, self._zone, news.name, True).is_known():
            raise Ignored(news.stray)
        leg = self._named_leg(news)
        if leg.arrives and (news.name.repeat or 1) != (leg.repeat or 1):
            leg = self._next_attempt(leg, news.name.repeat or 1)
        leg = self._tell(leg, _facts(news))
        if not leg.arrives:
            self._tell_inbound(leg, news)
        self._relink(self._now(leg), news)
        leg = self._now(leg)
        if other := self._get(leg.linked):
            self._replace_assumed(*((leg, other) if leg.arrives else (other, leg)))
        return self._now(leg)

    def _named_leg(self, news: LegNews) -> Leg:
        name, times = news.name, [time.timestamp() for time in news.times.values() if time]
        scheduled = news.times.get("SIBT" if news.arrives else "SOBT")
        at = (scheduled.timestamp() if scheduled else None, max(times, default=None))
        leg = self._leg(name, news.arrives, *at)
        leg = leg or LegFinder(self._book, self._zone, name, news.arrives).nearest(self._sent)
        if leg is None:
            raise ValueError(
                f"no flight {name.carrier}{name.number}{name.suffix} is known within a day; add "
                f"{'SIBT' if news.arrives else 'SOBT'} or date"
            )
        return leg

    def _leg(
        self, name: LegName, arrives: bool, scheduled: float | None = None, at: float | None = None
    ) -> Leg | None:
        """The known leg or a new one. None if there is no date to go by."""
        found = LegFinder(self._book, self._zone, name, arrives).find(scheduled, at)
        if found is None:
            return None
        leg = self._get(found.id) or Leg(found.id, arrives=arrives)
        if not (arrives or self._get(leg.id)) and (name.repeat or 1) > 1:
            leg = self._like_first_attempt(leg, name, scheduled, at)
        if early := found.undated:
            self.renamed.append(early.id)
            self.updates[leg.id] = replace(early, id=leg.id, linked=None, scheduled=leg.scheduled)
            if other := self._get(early.linked):
                self._link(self._now(leg), other)
        begun = name.origin_date and name.origin_date.isoformat()
        return self._say(leg, origin=name.origin, destination=name.destination, origin_date=begun)

    def _like_first_attempt(self, leg: Leg, name: LegName, *at: float | None) -> Leg:
        """An aircraft that has returned to its stand is not unloaded again."""
        found = LegFinder(self._book, self._zone, replace(name, repeat=None), False).find(*at)
        first = self._get(found.id if found else None) or leg
        return self._say(leg, aircraft=first.aircraft, stand=first.stand, arrival_listed=True)

    def _next_attempt(self, arrival: Leg, repeat: int) -> Leg:
        """The aircraft has set out for here again, so what was expected of it is void."""
        if repeat < (arrival.repeat or 1):
            raise Ignored(f"{arrival.id} has set out again as repeat number {arrival.repeat}")
        return self._say(
            arrival, repeat=repeat, estimated=0.0, estimated_landing=0.0, withdrawn=False
        )

    def _tell(self, leg: Leg, facts: _Facts) -> Leg:
        facts = {name: fact for name, fact in facts.items() if self._is_fresh(leg.id, name)}
        facts |= {name: 0.0 for name in _outdated(leg, facts) if self._is_fresh(leg.id, name)}
        if leg.deleted and facts.get("scheduled") and self._is_fresh(leg.id, "deleted"):
            facts.setdefault("deleted", False)
        if leg.actual and facts.get("actual") == 0 and not leg.arrives:
            facts["returned"] = self._sent
        return self._say(leg, **facts)

    def _tell_inbound(self, departure: Leg, news: LegNews) -> None:
        """What a departure's news says of its aircraft's way in."""
        facts, arrival = _times(news.times, _ARRIVAL_TIMES), self._get(departure.linked)
        if news.inbound_cancelled is not None:
            facts["cancelled"] = news.inbound_cancelled
        if arrival and arrival.unnamed and arrival.withdrawn and news.status == "reinstated":
            facts["withdrawn"] = False  # an earlier release stored one cancellation for both
        if arrival is None and any(facts.values()):
            arrival = unnamed_arrival(departure.id)
            # An arrival that has since gone to another flight may still hold those duties' ids.
            stem = "" if departure.arrival_listed else departure.id
            self.updates[arrival.id] = arrival = replace(arrival, duties_under=stem)
            self._link(arrival, departure)
        if arrival and facts:
            self._tell(self._now(arrival), facts)

    def _relink(self, leg: Leg, news: LegNews) -> None:
        linked = self._get(leg.linked)
        if news.linked or news.unlinked:
            if self._is_fresh(leg.id, "linked"):
                self._link(leg, self._linked_leg(leg, news.linked) if news.linked else None)
        elif is_free(leg, linked):
            likely = self._book.likely_link(leg)
            if likely or (linked and leg.link_guessed and tails_differ(leg, linked)):
                self._link(leg, likely and self._now(likely), guessed=True)

    def _linked_leg(self, leg: Leg, name: LegName) -> Leg | None:
        """One that is named with no date is the next after an arrival, or the last before."""
        if name.origin_date or name.local_date:
            return self._leg(name, not leg.arrives)
        moment, onward = leg.scheduled or leg.time or self._sent, 1 if leg.arrives else -1
        today = datetime.fromtimestamp(moment, self._zone).date()
        known, unknown = list[LegName](), list[LegName]()
        for day in (today, today + timedelta(onward)):
            dated = replace(name, local_date=day)
            found = LegFinder(self._book, self._zone, dated, not leg.arrives).find(None, None)
            other = self._get(found.id if found else None)
            if other is None or other.time is None:
                unknown.append(dated)
            elif -_OVERLAP_S < onward * (other.time - moment) < DAY_S - _OVERLAP_S:
                known.append(dated)
        return next((self._leg(dated, not leg.arrives) for dated in known + unknown), None)

    def _link(self, leg: Leg, other: Leg | None, *, guessed: bool = False) -> None:
        """Each gives up the link that it had, as when aircraft are swapped."""
        for one, new in ((leg, other), (other, leg)):
            old = self._get(one.linked) if one else None
            if one is None or (old and old.unnamed and new is None):
                continue
            if old and old.linked == one.id and old.id != (new and new.id):
                self._say(old, linked="", link_guessed=False)
                if old.unnamed and new:
                    self._succeed(old, self._now(new))
            self._say(one, linked=new.id if new else "", link_guessed=guessed and bool(new))

    def _succeed(self, unnamed: Leg, arrival: Leg) -> None:
        """A named arrival carries on from the unnamed one, until it has times of its own."""
        if arrival.time is None:
            times = {name: getattr(unnamed, name) for name in _ARRIVAL_TIMES.values()}
            self._say(arrival, **times)
        if not self._had_time(arrival):
            self._say(arrival, duties_under=unnamed.duties_under)

    def _replace_assumed(self, arrival: Leg, departure: Leg) -> None:
        """The assumed work keeps its ids, so that what is begun or pinned stays so."""
        if departure.arrival_listed or not (arrival.time or arrival.called_off):
            return
        self._say(departure, arrival_listed=True)
        if self._had_time(departure) and not self._had_time(arrival):
            self._say(arrival, duties_under=departure.id)

    def _had_time(self, leg: Leg) -> bool:
        known = self._book.get(leg.id)
        return bool(known and known.time)

    def _say(self, leg: Leg, **facts: Any) -> Leg:
        update = Leg(leg.id, arrives=leg.arrives, **facts)
        self.updates[leg.id] = self.updates.get(leg.id, update).updated(update)
        return self._now(leg)

    def _get(self, name: str | None) -> Leg | None:
        """As it will be."""
        if name in self.renamed:
            return None
        known, update = self._book.get(name), self.updates.get(name or "")
        return known.updated(update) if known and update else known or update

    def _now(self, leg: Leg) -> Leg:
        return self._get(leg.id) or leg


def _facts(news: LegNews) -> _Facts:
    facts = _times(news.times, _ARRIVAL_TIMES if news.arrives else _DEPARTURE_TIMES)
    if news.arrives or news.status != "diverted":  # a departure that is diverted did leave
        facts |= _STATUS[news.status]
    said = {
        "stand": news.stand,
        "aircraft": news.aircraft,
        "registration": news.registration,
        "arrival_listed": news.arrival_listed or None,
    }
    return facts | {name: fact for name, fact in said.items() if fact is not None}


def _times(times: Mapping[str, datetime | None], fields: Mapping[str, str]) -> _Facts:
    told = ((fields[name], time) for name, time in times.items() if name in fields)
    return {field: time.timestamp() if time else 0.0 for field, time in told}


def _outdated(leg: Leg, facts: _Facts) -> list[str]:
    """The estimates that the news leaves out, and that it has made impossible."""

    def moved(name: str) -> float:
        time: float = facts.get(name) or 0.0
        return time if time != getattr(leg, name) else 0.0

    if leg.arrives:
        landing = moved("actual_landing") or moved("estimated_landing")
        fits = not landing or 0 <= (leg.estimated or landing) - landing <= _LONGEST_TAXI_S
        return [] if fits or "estimated" in facts else ["estimated"]
    ready = {"target": moved("estimated"), "start_up": moved("target") or moved("estimated")}
    return [
        name
        for name, time in ready.items()
        if name not in facts and 0 < (getattr(leg, name) or 0.0) < time
    ]

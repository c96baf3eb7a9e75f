"""The legs that are known, from the schedule file and from the feeds, and the duties they bring."""

import copy
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import date, timedelta
from itertools import count

from optimizer.dispatch.duties import Duty
from optimizer.dispatch.leg_duties import DutyRules
from optimizer.dispatch.leg_links import ClueIndex
from optimizer.dispatch.legs import Leg, leg_id, numbered
from optimizer.durations import DAY_S

# A judgement: long enough for a severe delay, yet short of the same number's flight a day later.
SAME_FLIGHT_S = 18 * 3600.0


class LegBook:
    """Lays what the feeds have told over what the file says. The duty registry stores `told`."""

    def __init__(self, rules: DutyRules, filed: Mapping[str, Leg], told: Mapping[str, Leg]) -> None:
        self.rules, self._filed, self._told = rules, filed, told
        self.duties: dict[str, list[Duty]] = {}
        """By leg."""
        self.unknown_aircraft: dict[str, str] = {}
        """By leg, for those that bring work or would if they were wide."""
        self._by_id: dict[str, Duty] = {}
        self._by_hour: dict[int, dict[str, Duty]] = {}
        # The times of the legs with work that are linked to none.
        self._lone_arrivals: dict[str, float] = {}
        self._assuming_departures: dict[str, float] = {}
        self._clues = ClueIndex()
        self.refresh(sorted({*filed, *told}))

    def draft(self) -> "LegBook":
        """A copy whose list of duties stays as it is now."""
        draft = copy.copy(self)
        draft.duties = dict(self.duties)
        draft._by_hour = {hour: dict(duties) for hour, duties in self._by_hour.items()}
        return draft

    def get(self, name: str | None) -> Leg | None:
        filed, told = self._filed.get(name or ""), self._told.get(name or "")
        return filed.updated(told) if filed and told else filed or told

    def find_duty(self, duty_id: str) -> Duty | None:
        return self._by_id.get(duty_id)

    def near(self, start: float, end: float) -> list[Duty]:
        """The duties that start in that stretch, and some on either side of it."""
        hours = (hour for hour in self._by_hour if start - 3600 < 3600 * hour < end)
        return [duty for hour in hours for duty in self._by_hour[hour].values()]

    def time(self, leg: Leg) -> float | None:
        return self.rules.time(leg, self.get(leg.linked))

    def has_left(self, name: str | None) -> bool:
        """Whether the aircraft of that leg has gone from its stand."""
        leg = self.get(name)
        leg = self.get(leg.linked) if leg and leg.arrives else leg
        return bool(leg and leg.actual)

    def after_return(self, name: str) -> Iterator[tuple[Duty, float]]:
        """The duties that are due again because it is back on its stand, and since when it is."""
        leg = self.get(name)
        if leg and leg.returned and not leg.actual:
            for duty in self.rules.duties(replace(leg, arrival_listed=True), self.get(leg.linked)):
                if duty.end > leg.returned:
                    yield duty, leg.returned

    def of_name(self, name: str) -> Iterator[Leg]:
        """The leg of that id, and the others of its day and flight number."""
        for place in count(1):
            if leg := self.get(numbered(name, place)):
                yield leg
            elif place > 1:  # the first may have been forgotten by now
                return

    def nearest(
        self, carrier: str, number: str, today: date, moment: float, *, arrives: bool = False
    ) -> Leg | None:
        """The leg of that number that is nearest to then, within about a day."""
        days = (today + timedelta(days) for days in (-1, 0, 1))
        gaps_s = {
            leg: time - moment
            for day in days
            for leg in self.of_name(leg_id(carrier, number, day, arrives=arrives))
            if (time := self.time(leg))
        }
        recent = (leg for leg, gap_s in gaps_s.items() if gap_s > -SAME_FLIGHT_S)
        return min(recent, key=lambda leg: abs(gaps_s[leg]), default=None)

    def likely_link(self, leg: Leg) -> Leg | None:
        return self._clues.likely_link(leg, self.get)

    def doubled_arrival(self, now: float) -> tuple[str, str] | None:
        """An arrival, and the next departure that assumes an arrival which may be that one."""
        if not (self._lone_arrivals and self._assuming_departures):
            return None
        arrivals = sorted((time, name) for name, time in self._lone_arrivals.items())
        for time, name in sorted((t, n) for n, t in self._assuming_departures.items() if t > now):
            before = bisect_left(arrivals, (time, ""))
            if before and time - arrivals[before - 1][0] < DAY_S:
                return arrivals[before - 1][1], name
        return None

    def refresh(self, names: Iterable[str]) -> None:
        """Work out these legs' duties afresh."""
        legs = {name: self.get(name) for name in names}
        for name in legs:  # first, since a duty may pass from one of them to another
            self._remove(name)
        for leg in filter(None, legs.values()):
            self.duties[leg.id] = self.rules.duties(leg, self.get(leg.linked))
            for duty in self.duties[leg.id]:
                self._by_id[duty.id] = duty
                self._by_hour.setdefault(int(duty.start // 3600), {})[duty.id] = duty
            self._clues.add(leg)
            if leg.time and self.duties[leg.id] and not leg.linked:
                if leg.arrives:
                    self._lone_arrivals[leg.id] = leg.time
                elif self.rules.assumes_arrival(leg, None):
                    self._assuming_departures[leg.id] = leg.time
            if leg.time and not leg.called_off and self.rules.is_unknown(leg.aircraft):
                self.unknown_aircraft[leg.id] = leg.aircraft or ""

    def forget(self, before: float) -> None:
        for name, duties in list(self.duties.items()):
            leg = None if duties else self.get(name)
            if (duties[0].end if duties else (leg and leg.time) or 0.0) < before:
                self._remove(name)
        self._clues.forget(before)

    def _remove(self, name: str) -> None:
        for by_leg in (self.unknown_aircraft, self._lone_arrivals, self._assuming_departures):
            by_leg.pop(name, None)
        for duty in self.duties.pop(name, ()):
            self._by_id.pop(duty.id, None)
            self._by_hour.get(hour := int(duty.start // 3600), {}).pop(duty.id, None)
            if not self._by_hour.get(hour):
                self._by_hour.pop(hour, None)

"""All that the gateway has been told of flights, duties, weather and vehicles out of service.

An operator's pins, cancellations and holds are facts of their own, laid over those of the feeds and
files. So a feed that repeats itself undoes none of them.
"""

import copy
import json
import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, replace
from itertools import count
from typing import Any, NamedTuple

from gateway.dispatch.checks import (
    check_duty,
    check_headcounts,
    check_leg,
    check_no_circle,
    check_time,
)
from gateway.dispatch.facts import (
    FACT_TYPES,
    OperatorChoice,
    StartedDuty,
    VehicleOutage,
    legs_of_turnaround,
)
from gateway.dispatch.leg_book import LegBook
from gateway.dispatch.settings import duty_rules_of, kind_of
from gateway.state.site_state import SiteState
from optimizer.dispatch.duties import Duty, Headcount, RampHold, headcount_duties, held
from optimizer.dispatch.energy import RESERVE_FACTORS, Weather
from optimizer.dispatch.legs import Leg
from optimizer.durations import DAY_S, QUARTER_S

log = logging.getLogger(__name__)

# Yesterday's work is the forecast for hours that no feed has covered yet. A judgement: so a fact is
# kept for a day and a few hours more.
MEMORY_S = 30 * 3600.0
# A judgement: months of a large airport's flights, yet a runaway feed cannot fill the memory.
_MOST_FACTS = 200_000
# A flight that moves by more than this may call for a new schedule. A judgement: it is the default
# of `delay_minutes`, the slack that a schedule keeps for smaller moves.
_REPLAN_SHIFT_S = 900.0
# A hold with no end is taken to last this much longer. A judgement: much more would commit vehicles
# to long charges, when the ramp may open at any time.
_OPEN_HOLD_S = 1800.0
# A judgement: a weather report lapses, so that a feed that dies in snow does not raise the reserves
# for good.
_WEATHER_S = 12 * 3600.0
# A judgement: beyond these, a temperature is more likely in another unit than real.
_COLDEST_C, _HOTTEST_C = -70, 70
# The kinds of fact that a full registry must still take.
_ALWAYS_TAKEN = ("begun", "outage", "pin", "operator_cancelled", "operator_hold")
_USUAL_WEATHER = Weather()


class StoredFact(NamedTuple):
    """One fact as it is stored. A body of None deletes it."""

    kind: str
    key: str
    body: str | None
    expires: float


class DutyRegistry:
    """Holds what dispatch has been told, saves each change, and lists the duties that follow.

    Each call that takes news raises ValueError, with the remedy, if it makes no sense.
    """

    def __init__(
        self,
        state: SiteState,
        saved: Iterable[StoredFact] = (),
        save: Callable[[StoredFact], None] | None = None,
    ) -> None:
        self.version = 0
        self.needs_replan = False
        """Something has changed enough to call for a new schedule. The scheduler clears it."""
        self.shifted: set[str] = set()
        """The duties that have only moved in time, but by enough to matter. Likewise cleared."""
        self.on_tied: Callable[[Duty], None] = lambda duty: None
        self.on_cancelled: Callable[[str], None] = lambda duty_id: None
        self._state, self._save = state, save
        self._on_change: Callable[[], None] = lambda: state.on_change()
        self._facts: dict[str, dict[str, Any]] = {kind: {} for kind in FACT_TYPES}
        self._expiries: dict[tuple[str, str], float] = {}
        self._filed_legs: dict[str, Leg] = {}
        self._filed_duties: dict[str, Duty] = {}
        self._shifts: dict[str, Duty] | None = None
        self.restore(saved)

    def restore(self, saved: Iterable[StoredFact]) -> None:
        """Take up what is stored. What has been told since the start is newer, and stays."""
        self._shifts = None
        # A turnaround that an earlier release stored yields to what has been told of its legs.
        for kind, key, body, expires in sorted(saved, key=lambda fact: fact.kind == "flight"):
            try:
                fields = json.loads(body or "")
                if kind == "flight":
                    facts = {("leg", leg.id): leg for leg in legs_of_turnaround(fields)}
                else:
                    facts = {(kind, key): FACT_TYPES[kind](**fields)}
            except (KeyError, TypeError, ValueError):
                log.warning("The store's %s %r cannot be read, and is left out", kind, key)
                continue
            for name, fact in facts.items():
                if name not in self._expiries:
                    self._facts[name[0]][name[1]], self._expiries[name] = fact, expires
        self.rebuild()

    def draft(self) -> "DutyRegistry":
        """A copy on which to try a change. It saves nothing, and tells nobody."""
        draft = copy.copy(self)
        draft._facts = {kind: dict(facts) for kind, facts in self._facts.items()}
        draft._expiries, draft.legs = dict(self._expiries), self.legs.draft()
        draft.shifted = set()
        draft._save, draft._on_change = None, lambda: None
        draft.on_tied, draft.on_cancelled = lambda duty: None, lambda duty_id: None
        return draft

    def load(self, legs: Iterable[Leg] = (), duties: Iterable[Duty] = ()) -> None:
        """Replace what the files say. What the feeds have said stays on top of it."""
        self._filed_legs = {leg.id: leg for leg in legs}
        self._filed_duties = {duty.id: duty for duty in duties}
        self.rebuild()

    def rebuild(self) -> None:
        """Work the flights' duties out afresh, as after a change of the site file."""
        self.legs = LegBook(duty_rules_of(self._state.site), self._filed_legs, self._facts["leg"])
        self.version, self.needs_replan = self.version + 1, True

    def flight(self, *updates: Leg, given_up: Sequence[str] = ()) -> bool:
        """Updates of legs that belong together. Returns whether anything has changed."""
        legs, told, changed = self.legs, self._facts["leg"], dict[str, Leg]()
        names = dict.fromkeys(given_up)
        for news in updates:
            check_leg(news, self._now)
            before = legs.get(news.id)
            if (after := (before or news).updated(news)) != before:
                changed[news.id] = after
                linked = (each.linked for each in (before, after) if each and each.linked)
                names |= dict.fromkeys((news.id, *linked))
        for news in (news for news in updates if news.id in changed):
            leg = changed[news.id]
            other = changed.get(leg.linked or "") or legs.get(leg.linked) or leg
            last = max(leg.time or self._now, other.time or 0.0)
            self._put("leg", leg.id, told.get(leg.id, news).updated(news), last + MEMORY_S)
        for name in given_up:
            self._drop("leg", name)
        if names:
            self._follow_legs(list(names))
        return bool(names)

    def _follow_legs(self, names: Sequence[str]) -> None:
        legs, apron = self.legs, self._state.site.apron
        was = {duty.id: duty for name in names for duty in legs.duties.get(name, ())}
        legs.refresh(names)
        now = {duty.id: duty for name in names for duty in legs.duties.get(name, ())}
        for name in names:
            for duty, returned in legs.after_return(name):
                if (begun := self.begun.get(duty.id)) and begun.start < returned:
                    self._drop("begun", duty.id)
        differs = was.keys() != now.keys() or any(
            apron.number(duty.stand) != apron.number(was[name].stand) for name, duty in now.items()
        )
        self._changed(differs, [*was.values(), *now.values()])
        for name in was.keys() & now.keys():
            times = (was[name].start, now[name].start)
            if abs(times[0] - times[1]) > _REPLAN_SHIFT_S and min(times) < self._now + DAY_S:
                self.shifted.add(name)
                self._on_change()

    def duty(self, duty: Duty) -> None:
        """A duty with a known id replaces the old one."""
        check_duty(duty, self._state.site, self._now)
        check_no_circle(duty, self.find)
        if duty != self._facts["duty"].get(duty.id):
            self._put("duty", duty.id, duty, max(duty.end, duty.due) + MEMORY_S)
            self._drop("cancelled", duty.id)
            # Those who send duties reuse their ids from day to day.
            if (begun := self.begun.get(duty.id)) and duty.start >= begun.end:
                self._drop("begun", duty.id)
            if not self.cancelled_by_operator(duty):
                self.on_tied(self.with_pin(duty))
            self._changed(True, [duty])

    def add(self, duty: Duty) -> None:
        """An operator's duty, to which nothing applies that was said of an earlier one."""
        self.duty(duty)
        for kind in ("pin", "operator_cancelled", "begun"):
            self._drop(kind, duty.id)
        self.on_tied(duty)
        self._changed(True, [duty])

    def pin(self, duty: Duty, vehicle_id: str | None) -> None:
        """An operator ties the duty to one vehicle or, with None, frees it for any of its kind."""
        expires = max(duty.end, duty.due) + MEMORY_S
        self._put("pin", duty.id, OperatorChoice(duty.start, vehicle_id), expires)
        self.on_tied(self.with_pin(duty))
        self._changed(True, [duty])

    def cancel_for_good(self, duty: Duty) -> None:
        """An operator's cancellation. Unlike a feed's, it holds if the duty is sent again."""
        expires = max(duty.end, duty.due) + MEMORY_S
        self._put("operator_cancelled", duty.id, OperatorChoice(duty.start), expires)
        self.on_cancelled(duty.id)
        self._changed(True, [duty])

    def cancelled_by_operator(self, duty: Duty) -> bool:
        choice: OperatorChoice | None = self._facts["operator_cancelled"].get(duty.id)
        return choice is not None and choice.applies_to(duty)

    def cancel(self, duty_id: str) -> None:
        if gone := self.find(duty_id):
            self._put("cancelled", duty_id, {}, max(gone.end, gone.due) + MEMORY_S)
            self._drop("duty", duty_id)
            self.on_cancelled(duty_id)
            self._changed(True, [gone])

    def demand(
        self,
        kind: str,
        start: float,
        counts: Sequence[int],
        energy_kwh: float,
        miss_cost: float | None = None,
    ) -> None:
        """Vehicles needed in each quarter hour from `start`, and what each uses in one."""
        quarters = [Headcount(count, energy_kwh, miss_cost) for count in counts]
        check_headcounts(kind, start, quarters, self._state.site, self._now)
        for number, quarter in enumerate(quarters, int(start // QUARTER_S)):
            self._put("headcount", f"{number}/{kind}", quarter, number * QUARTER_S + MEMORY_S)
        self._shifts = None
        self._changed(True)

    def hold(self, start: float, end: float | None = None) -> None:
        """It replaces any hold that it overlaps."""
        hold = RampHold(start, math.inf if end is None else end)
        check_time("start", start, self._now)
        check_time("end", end, self._now)
        if hold.end <= hold.start:
            raise ValueError("the hold ends before it starts; correct its end")
        if hold not in self._facts["hold"].values():
            for key, other in list(self._facts["hold"].items()):
                if other.start < hold.end and hold.start < other.end:
                    self._drop("hold", key)
            self._put("hold", repr(start), hold, (end or start) + MEMORY_S)
            self._changed(True)

    def release(self) -> None:
        """End the feed's hold that is in force or, failing that, call off its next."""
        if ahead := [hold for hold in self._facts["hold"].values() if hold.end > self._now]:
            self._end_hold("hold", min(ahead, key=lambda hold: hold.start))

    def call_hold(self, end: float | None) -> None:
        """An operator closes the ramp now, or gives their hold a new end. No feed lifts it."""
        called = self.hold_in_force("operator_hold")
        hold = RampHold(called.start if called else self._now, math.inf if end is None else end)
        self._put("operator_hold", repr(hold.start), hold, (end or self._now) + MEMORY_S)
        self._changed(True)

    def lift_holds(self) -> None:
        """An operator opens the ramp, whoever closed it."""
        for kind in ("hold", "operator_hold"):
            if hold := self.hold_in_force(kind):
                self._end_hold(kind, hold)

    def hold_in_force(self, *kinds: str) -> RampHold | None:
        """The one that ends last: of the feed's "hold", an "operator_hold", or by default both."""
        now = self._now
        holds = [h for kind in kinds for h in self._facts[kind].values()] if kinds else self.holds
        in_force = (hold for hold in holds if hold.start <= now < hold.end)
        return max(in_force, key=lambda hold: hold.end, default=None)

    def _end_hold(self, kind: str, hold: RampHold) -> None:
        """What it lasted is kept, since the work that it put off is still to be done."""
        self._drop(kind, repr(hold.start))
        if hold.start < (now := self._now):
            self._put(kind, repr(hold.start), RampHold(hold.start, now), now + MEMORY_S)
        self._changed(True)

    def weather(self, condition: str, temperature_c: float | None = None) -> None:
        if condition not in RESERVE_FACTORS:
            raise ValueError(
                f"{condition!r} is no weather; use one of {', '.join(RESERVE_FACTORS)}"
            )
        if temperature_c is not None and not _COLDEST_C <= temperature_c <= _HOTTEST_C:
            raise ValueError("the temperature is not from -70 to 70; give it in degrees Celsius")
        changed = condition != self.conditions.condition
        self._put("weather", "", Weather(condition, temperature_c), self._now + _WEATHER_S)
        self._changed(changed)

    def begin(self, duty_id: str, begun: StartedDuty) -> None:
        self._put("begun", duty_id, begun, begun.end + 2 * MEMORY_S)

    def set_outage(self, vehicle_id: str, outage: VehicleOutage | None) -> None:
        """An outage never expires. None ends it."""
        if outage is None:
            self._drop("outage", vehicle_id)
        else:
            self._put("outage", vehicle_id, outage, math.inf)
        self._changed(True)

    @property
    def outages(self) -> dict[str, VehicleOutage]:
        return self._facts["outage"]

    @property
    def begun(self) -> dict[str, StartedDuty]:
        return self._facts["begun"]

    @property
    def holds(self) -> list[RampHold]:
        holds = [*self._facts["hold"].values(), *self._facts["operator_hold"].values()]
        return sorted(holds, key=lambda hold: hold.start)

    @property
    def conditions(self) -> Weather:
        weather: Weather = self._facts["weather"].get("", _USUAL_WEATHER)
        return weather

    def find(self, duty_id: str) -> Duty | None:
        """As it was asked for, before any pin or hold."""
        told: Duty | None = self._facts["duty"].get(duty_id)
        if told or not duty_id:
            return told
        listed = self._filed_duties.get(duty_id) or self._shift_duties().get(duty_id)
        if listed and duty_id not in self._facts["cancelled"]:
            return listed
        return self.legs.find_duty(duty_id)

    def unused_id(self, stem: str) -> str:
        """That stem, with the first number that no duty has had lately."""
        taken = {key for _, key in self._expiries} | self._filed_duties.keys()
        return next(name for n in count(1) if (name := f"{stem}{n}") not in taken)

    @property
    def may_rule_out(self) -> bool:
        return any(self._facts[kind] for kind in ("outage", "pin", "operator_cancelled"))

    def rules_out(self, duty_id: str, vehicle_id: str) -> bool:
        """Whether an outage, a pin or a cancellation forbids what an older schedule says."""
        facts = self._facts
        if vehicle_id in facts["outage"]:
            return True
        chosen = duty_id in facts["pin"] or duty_id in facts["operator_cancelled"]
        if not chosen:
            return False
        duty = self.find(duty_id)
        if duty is None or self.cancelled_by_operator(duty):
            return True
        return self.with_pin(duty).vehicle not in (None, vehicle_id)

    def duties(self, start: float, end: float, *, pinned: bool = True) -> list[Duty]:
        """Those that start in that stretch, done or not, in order and clear of the holds."""
        now, holds = self._now, []
        for hold in self.holds:
            open_end = max(hold.start, now - now % QUARTER_S) + _OPEN_HOLD_S
            holds.append(hold if hold.end < math.inf else RampHold(hold.start, open_end))
        first = min([start, *(hold.start for hold in holds)])
        near = [duty for duty in self._near(first, end) if duty.start < end and duty.due >= first]
        if pinned and self._facts["pin"]:
            near = [self.with_pin(duty) for duty in near]
        waiting = [duty for duty in near if duty.id not in self.begun]
        for hold in holds:
            if hold.start <= now:
                waiting = [_caught_by(hold, duty) for duty in waiting]
        waiting = held(waiting, holds)
        duties = [*waiting, *(duty for duty in near if duty.id in self.begun)]
        return sorted((d for d in duties if d.due >= start and d.start < end), key=_start_and_id)

    def forget(self) -> None:
        now = self._now
        for kind, key in [fact for fact, expires in self._expiries.items() if expires < now]:
            self._drop(kind, key)
        self.legs.forget(now - MEMORY_S)

    @property
    def _now(self) -> float:
        return self._state.clock.now()

    def _shift_duties(self) -> dict[str, Duty]:
        if self._shifts is None:
            quarters: dict[str, dict[float, Headcount]] = {}
            for key, quarter in self._facts["headcount"].items():
                number, _, kind = key.partition("/")
                quarters.setdefault(kind, {})[int(number) * QUARTER_S] = quarter
            shifts = (d for kind in quarters for d in headcount_duties(kind, quarters[kind]))
            self._shifts = {duty.id: duty for duty in shifts}
        return self._shifts

    def _near(self, start: float, end: float) -> list[Duty]:
        duties = self.legs.near(start, end)
        duties += (self._filed_duties | self._facts["duty"]).values()
        duties += self._shift_duties().values()
        if self._facts["operator_cancelled"]:
            duties = [duty for duty in duties if not self.cancelled_by_operator(duty)]
        cancelled = self._facts["cancelled"]
        return [duty for duty in duties if duty.id not in cancelled] if cancelled else duties

    def with_pin(self, duty: Duty) -> Duty:
        """A pin to a vehicle that has left the site file counts for nothing."""
        pin, site = self._facts["pin"].get(duty.id), self._state.site
        if not (pin and pin.applies_to(duty)) or (pin.vehicle and pin.vehicle not in site.fleet):
            return duty
        return replace(duty, vehicle=pin.vehicle, kind=duty.kind or kind_of(duty, site))

    def _changed(self, needs_replan: bool, duties: Sequence[Duty] | None = None) -> None:
        near = duties is None or any(abs(d.start - self._now) < DAY_S for d in duties)
        self.version += 1
        if needs_replan and near:
            self.needs_replan = True
            self._on_change()

    def _put(self, kind: str, key: str, value: Any, expires: float) -> None:
        if (
            len(self._expiries) >= _MOST_FACTS
            and kind not in _ALWAYS_TAKEN
            and key not in self._facts[kind]
        ):
            raise ValueError(f"{_MOST_FACTS} flights and duties are held; send fewer days ahead")
        self._facts[kind][key] = value
        self._expiries[kind, key] = expires
        if self._save:
            plain = value._asdict() if isinstance(value, Weather) else value and asdict(value)
            if isinstance(value, Leg):
                plain = {name: fact for name, fact in plain.items() if fact is not None}
            self._save(StoredFact(kind, key, json.dumps(plain), expires))

    def _drop(self, kind: str, key: str) -> None:
        if self._expiries.pop((kind, key), None) is not None:
            del self._facts[kind][key]
            if self._save:
                self._save(StoredFact(kind, key, None, 0.0))


def _caught_by(hold: RampHold, duty: Duty) -> Duty:
    """A flight's duty that was due, but had not begun as the ramp closed, waits like the rest."""
    caught = duty.flight is not None and duty.start < hold.start < duty.end
    return replace(duty, start=hold.start) if caught else duty


def _start_and_id(duty: Duty) -> tuple[float, str]:
    return duty.start, duty.id

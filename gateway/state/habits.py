"""What the history of sessions says of a stay: when it will end, and what the vehicle needs."""

from collections import defaultdict
from datetime import datetime
from typing import NamedTuple

from gateway.site.model import Site
from gateway.site.wiring import Connector, Vehicle
from gateway.state.charge_limit import charge_limit_soc
from gateway.state.history import History, SessionRecord
from gateway.state.session import Session
from optimizer.durations import DAY_S
from optimizer.forecast.distribution import Sample
from optimizer.forecast.stays import Arrival, Estimate, PastStay, StayForecaster

# A judgement: four of each weekday, and soon enough forgotten when the roster changes.
_LEARNED_FROM_S = 28 * DAY_S
SHORTEST_STAY_S = 300  # A judgement: a shorter one is a test or a failed plug-in.
_LONGEST_STATED_S = 31 * DAY_S  # A judgement: a later departure is a wrong clock or a slip.
# The history is read again each day, and whenever it has grown by this share.
_GROWTH_SHARE = 0.1
# With no history, a vehicle that is not in the site file is taken to need this long at full power,
# up to this much. A judgement: about half of a small battery.
_GUESSED_NEED_H, _MOST_GUESSED_KWH = 2.0, 30.0


class StayEstimate(NamedTuple):
    """The departure of one stay, and what its battery takes in all."""

    departure: Estimate
    need_kwh: Estimate


class Habits:
    """Keeps a `StayForecaster` up to date with the history, and its estimate of each session."""

    def __init__(self, site: Site, history: History) -> None:
        self._site, self._history = site, history
        self._forecaster = StayForecaster(())
        self._read: tuple[int, int] | None = None
        """The day on which the history was read, and its length then."""
        self._estimates: dict[str, tuple[object, StayEstimate]] = {}
        self.charge_limits_soc: dict[str | None, float] = {}
        """By `habits_name`, of the vehicles that have one."""

    def review(self, now: float) -> None:
        today, sessions = (
            datetime.fromtimestamp(now, self._site.zone).toordinal(),
            self._history.sessions,
        )
        day, count = self._read or (None, 0)
        if day == today and abs(len(sessions) - count) <= _GROWTH_SHARE * count:
            return
        self._read, self._estimates = (today, len(sessions)), {}
        # Imported history may end long ago; its last weeks are still better than nothing.
        since = max((record.departure for record in sessions), default=now) - _LEARNED_FROM_S
        recent = [
            record
            for record in sessions
            if record.departure > since and record.departure - record.arrival >= SHORTEST_STAY_S
        ]
        self._forecaster = StayForecaster(
            PastStay(self._arrival_of(record), record.departure, _need_of(record))
            for record in recent
        )
        self.charge_limits_soc = _charge_limits_soc(recent)

    def of_session(self, connector: Connector, session: Session) -> StayEstimate:
        """A stated need of nothing is set aside, and so is one that it has charged past."""
        vehicle = session.vehicle
        stated_kwh = session.stated_kwh
        if not stated_kwh or session.outgrown:
            stated_kwh = None
        known = (session.known_as, session.arrived, session.needs.departure, stated_kwh)
        asked, estimate = self._estimates.get(connector.id, (None, None))
        if estimate is None or asked != known:
            arrival = self._arrival(*known)
            estimate = StayEstimate(
                self._forecaster.departure(arrival, self.usual_stay_s(vehicle)),
                self._forecaster.need_kwh(arrival, _usual_need_kwh(connector, vehicle)),
            )
            self._estimates[connector.id] = known, estimate
        return estimate

    def departure_of(self, record: SessionRecord) -> Estimate:
        """What would be expected today of a stay that began as that one did."""
        vehicle = self._site.fleet.get(record.vehicle_id or "")
        return self._forecaster.departure(self._arrival_of(record), self.usual_stay_s(vehicle))

    def need_kwh_of(self, connector: Connector, record: SessionRecord) -> float | None:
        """What a past stay needed. For one that did not end full, that is more than it got."""
        need, vehicle = _need_of(record), self._site.fleet.get(record.vehicle_id or "")
        limit_soc = self.charge_limits_soc.get(record.vehicle_id)
        if vehicle and limit_soc and record.arrival_soc is not None:
            room_kwh = max(0.0, limit_soc - record.arrival_soc) * vehicle.group.capacity_kwh
            return min(record.need_kwh, room_kwh)
        if need is None or not need.at_least:
            return None if need is None else need.value
        usual_kwh = _usual_need_kwh(connector, vehicle)
        outcomes, _ = self._forecaster.need_kwh(self._arrival_of(record), usual_kwh)
        more_kwh = outcomes.quantiles((1 / 6, 1 / 2, 5 / 6), above=need.value)
        return sum(more_kwh) / len(more_kwh) if more_kwh else need.value

    def usual_stay_s(self, vehicle: Vehicle | None) -> float:
        return 60 * (vehicle.group if vehicle else self._site.policy).usual_stay_minutes

    def _arrival_of(self, record: SessionRecord) -> Arrival:
        # Where the battery's state was known, the need is the controller's own sum, and no test of
        # what was stated.
        stated_kwh = record.stated_kwh if record.arrival_soc is None else None
        return self._arrival(record.vehicle_id, record.arrival, record.stated_departure, stated_kwh)

    def _arrival(
        self, name: str | None, time: float, departure: float | None, stated_kwh: float | None
    ) -> Arrival:
        local = datetime.fromtimestamp(time, self._site.zone)
        clock_s = 3600 * local.hour + 60 * local.minute + local.second
        return Arrival(name, time, clock_s, _meant(departure, time), stated_kwh, local.weekday())


def _charge_limits_soc(records: list[SessionRecord]) -> dict[str | None, float]:
    by_vehicle: dict[str, list[SessionRecord]] = defaultdict(list)
    for record in records:
        if record.vehicle_id is not None:
            by_vehicle[record.vehicle_id].append(record)
    return {name: soc for name, own in by_vehicle.items() if (soc := charge_limit_soc(own))}


def _meant(departure: float | None, arrival: float) -> float | None:
    return departure if departure and departure - arrival <= _LONGEST_STATED_S else None


def _need_of(record: SessionRecord) -> Sample | None:
    if record.arrival_soc is not None:
        return Sample(record.need_kwh)
    return None if record.ended_full is None else Sample(record.need_kwh, not record.ended_full)


def _usual_need_kwh(connector: Connector, vehicle: Vehicle | None) -> float:
    if vehicle is None:
        return min(_GUESSED_NEED_H * connector.max_kw, _MOST_GUESSED_KWH)
    group = vehicle.group
    return max(group.usual_target_soc - group.reserve_soc, 0.1) * group.capacity_kwh / 2

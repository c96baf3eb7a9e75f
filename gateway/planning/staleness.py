"""When a plan is out of date: when something that it was made from has changed.

A fact counts as soon as it differs. A level drifts, and counts once it has moved by more than its
tolerance. Every field of a snapshot is one or the other, or is named below with the reason why it
is neither. A test holds that, so a new input of the plan cannot be forgotten here.

What the plan foresaw is no change. So a vehicle may come as it was scheduled to, and one that the
plan has finished with may be called away or leave.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import NamedTuple

from gateway.control.snapshot import SessionSnapshot, Snapshot
from gateway.planning.forecasts import Forecasts
from gateway.state.site_state import SiteState
from gateway.state.vehicles import ScheduledSession
from optimizer.forecast.stays import Source

# A judgement: finer steps would keep the solver busy with noise, and coarser ones leave the
# allocator to bend a plan that no longer fits.
_LIMIT_SHARE = 0.05  # of a limit, for the load or the headroom under it
_RATE_SHARE = 0.2  # of a session's rating, for what it is seen to take
SAME_NEED_KWH = 2.0  # a few steps of a reported state of charge
_MET_KWH = 0.25  # less than a charger gives at its minimum between two routine plans
_DEPARTURE_STEP_S = 300
_TARGET_SOC_STEPS = 50
# Time, and the energy that it brings, are what the routine plan is for.
_FOLLOW_THE_CLOCK = {"now", "step_s", "demands", "month_kwh", "arrived", "departures", "needs_kwh"}
_SHOW_IN_ANOTHER_FIELD = {
    *("site_kw", "base_load_kw", "other_kw", "spikes", "solar_kw", "unseen_kw", "headroom"),
    *("open_kw", "utility_limits", "coming_limits", "stopped", "curtail_kw"),
    *("soc", "capacity_kwh", "chargeable_kwh", "temperature_c", "takes_kw", "capped"),
    *("missed", "may_leave_now", "faulted", "refused", "hurried"),
}
_ONLY_FOR_THE_ALLOCATOR = {
    *("offset_kw", "kw", "setpoint_kw", "most_kw", "least_kw", "excess_kw", "switched_s"),
    *("pausing", "probe_kw", "ends_on_zero"),
}
NOT_WATCHED = frozenset(_FOLLOW_THE_CLOCK | _SHOW_IN_ANOTHER_FIELD | _ONLY_FOR_THE_ALLOCATOR)


class Facts(NamedTuple):
    """What makes the last plan out of date as soon as it changes."""

    site: Hashable
    sessions: Mapping[str, Hashable]
    """By connector id."""
    transactions: frozenset[tuple[str, str]]
    scheduled: frozenset[ScheduledSession]

    def taking_in(self, later: "Facts", connector_id: str) -> "Facts":
        """With the session that is at that connector later."""
        kept = {each for each in self.transactions if each[0] != connector_id}
        new = {each for each in later.transactions if each[0] == connector_id}
        sessions = {**self.sessions, connector_id: later.sessions[connector_id]}
        return self._replace(sessions=sessions, transactions=frozenset(kept | new))

    def cover(self, later: "Facts", snapshot: Snapshot, has_power: Callable[[str], bool]) -> bool:
        """`later` are the snapshot's, with no new session. `has_power` is whether the plan
        has any left for a connector."""
        if later.site != self.site or not later.scheduled <= self.scheduled:
            return False
        if any(has_power(name) for name, _ in self.transactions - later.transactions):
            return False
        return not any(
            later.sessions[name := session.connector.id] != self.sessions[name]
            # The allocator hands on the share of one that has stopped taking power.
            and (session.need_kwh != 0 or session.target_soc is not None)
            and (wants_power(session) or has_power(name))
            for session in snapshot.sessions
        )


class Level(NamedTuple):
    """An input that drifts, and how far it may before the plan is out of date."""

    name: Hashable
    value: float
    tolerance: float


def facts(snapshot: Snapshot, forecasts: Forecasts) -> Facts:
    sessions = {
        session.connector.id: (
            session.vehicle and session.vehicle.id,
            _departure(session),
            session.target_soc and round(session.target_soc * _TARGET_SOC_STEPS),
            session.need_kwh == 0 and session.target_soc is None,
            session.departure_source,
            session.need_kwh is None,
            round(session.max_kw),
            session.max_discharge_kw > 0 and session.dischargeable_kwh > 0,
            session.accepted_kw < session.max_kw,
            session.compliant,
            session.limit_soc,
            session.charge_now or session.below_reserve,
        )
        for session in snapshot.sessions
    }
    site = (
        snapshot.event_signals,
        snapshot.scheduled_sessions is None,
        snapshot.fail_safe,
        snapshot.stop_ends,
        snapshot.ems_kw < math.inf,
        forecasts.peaks.revision,
    )
    transactions = frozenset((s.connector.id, s.transaction_id) for s in snapshot.sessions)
    return Facts(site, sessions, transactions, frozenset(snapshot.scheduled_sessions or ()))


def wants_power(session: SessionSnapshot) -> bool:
    """Whether it needs some, or could give some."""
    needs = session.need_kwh is None or session.need_kwh > _MET_KWH or session.charge_now
    return needs or (session.max_discharge_kw > 0 and session.dischargeable_kwh > 0)


def _departure(session: SessionSnapshot) -> float | None:
    """An estimate moves with the clock, and so does a departure that is overdue."""
    if session.departure_source is Source.OPERATOR:
        return session.missed or session.departure
    is_firm = not (session.overdue or session.departures)
    return session.departure // _DEPARTURE_STEP_S if is_firm else None


def levels(
    state: SiteState, snapshot: Snapshot, forecasts: Forecasts, *, load_only: bool
) -> Iterator[Level]:
    site_kw = _LIMIT_SHARE * state.site.site.import_limit_kw
    if forecasts.base_load_kw is not None:
        yield Level("load", forecasts.base_load_kw, site_kw)
    if load_only:
        return
    if snapshot.ems_kw < math.inf:
        yield Level("ems", snapshot.ems_kw, site_kw)
    for headroom in snapshot.headrooms:
        if limit := headroom.limit:
            name = (limit.name, len(limit.weights))
            yield Level(name, headroom.charge_kw, _LIMIT_SHARE * limit.limit_kw)
    for session in snapshot.sessions:
        yield Level(
            ("rate", session.connector.id), session.accepted_kw, _RATE_SHARE * session.max_kw
        )
        if session.need_kwh:
            # What it needs and what it has had add up to the same, unless there is news.
            total_kwh = session.need_kwh + session.gained_kwh
            yield Level(("need", session.connector.id), total_kwh, SAME_NEED_KWH)

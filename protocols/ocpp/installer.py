"""Puts profiles on one station, and learns which dialect it takes.

Stations differ in the unit, stack level and number of periods that they take, and what they say of
themselves may be wrong. So after a refusal the other dialects are tried, and the one that works is
kept. A profile that gets no answer ends the search, because it may be in force.
"""

import time
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from typing import NamedTuple

from protocols.ocpp import lenient
from protocols.ocpp.frames import CallError
from protocols.ocpp.link import NoAnswer, StationConnection
from protocols.ocpp.profiles import MOST_PERIODS, Dialect, ProfileWriter
from protocols.ocpp.settings import Capabilities
from protocols.ocpp.timing import LeaseTimer
from protocols.ocpp.values import Lease, Payload, ProfileResult, RateUnit, StationConfig, Version

_SHORTEST_LEASE_SECONDS = 1.0  # a profile counts in whole seconds
# The silence after RateLimitExceeded, which doubles each time. A judgement: the station's own limit
# is unknown, and no lease is renewed meanwhile, so it starts short.
_FIRST_PAUSE_SECONDS = 5.0
_LONGEST_PAUSE_SECONDS = 80.0
# A judgement: a search costs many calls, too many for every lease of a station that refuses all.
_SEARCH_PAUSE_SECONDS = 30.0
# Refusals that no other dialect would mend.
_FINAL_REASONS = {"TxNotFound", "UnknownEVSE", "NotImplemented", "NotSupported"}
_LONGEST_TRANSACTION_ID = 36  # by the schemas of 2.x
# A judgement: one deadline, converted twice from the wall clock, differs by far less than this, and
# a renewal moves it by seconds.
_SAME_DEADLINE_SECONDS = 0.1

_Others = Callable[[Dialect], list[Dialect]]


def usual_unit(config: StationConfig) -> RateUnit:
    return config.rate_unit or ("A" if config.phases else "W")


def _plainer(known: Dialect, relative: bool) -> list[Dialect]:
    plain = known._replace(dynamic=False)
    others = [plain, plain._replace(periods=1)]
    return others + [other._replace(relative=False) for other in others if relative]


class _Attempt(NamedTuple):
    """How one try ended. It is `final` if no other dialect would do better."""

    outcome: ProfileResult
    final: bool = True


class _Dynamic(NamedTuple):
    """A Dynamic profile on the station. An update can change its value and nothing else."""

    transaction_id: str | None
    discharging: bool
    deadline: float

    def suits(self, lease: Lease) -> bool:
        same = (self.transaction_id, self.discharging) == (lease.transaction_id, lease.kw < 0)
        moved_seconds = abs(lease.deadline - self.deadline)
        return same and lease.is_steady and moved_seconds < _SAME_DEADLINE_SECONDS


class ProfileInstaller:
    """Sends one station its fallback and its leases, in a dialect that it accepts."""

    def __init__(
        self, config: StationConfig, timer: LeaseTimer, capabilities: Capabilities
    ) -> None:
        self.config = config
        self.is_guessing = False
        """The last lease that the station accepted may have expired by its clock on arrival."""
        self._timer = timer
        self._capabilities = capabilities
        usual, units = usual_unit(config), capabilities.units
        self.dialect = Dialect(
            unit=usual if usual in units or not units else units[0],
            stack_level=config.stack_level,
            periods=max(1, min(capabilities.max_periods or MOST_PERIODS, MOST_PERIODS)),
            dynamic=capabilities.dynamic_profiles,
        )
        self._unit_is_known = False
        self._dynamic: dict[int, _Dynamic] = {}
        self._pause_seconds = _FIRST_PAUSE_SECONDS
        self._quiet_until = 0.0
        self._no_search_until = 0.0

    def forget_leases(self) -> None:
        self._dynamic.clear()

    async def fallback(self, link: StationConnection) -> ProfileResult:
        async def attempt(writer: ProfileWriter) -> _Attempt:
            for request in writer.fallbacks():
                answer = await self._send(link, "SetChargingProfile", request)
                if answer.outcome is not ProfileResult.ACCEPTED:
                    break
            return answer

        return await self._search(link, attempt, lambda known: [known._replace(station_wide=False)])

    async def lease(self, link: StationConnection, lease: Lease) -> ProfileResult:
        if time.monotonic() < self._quiet_until or not self._is_expressible(link.version, lease):
            return ProfileResult.REFUSED
        installed = self._dynamic.pop(lease.connector, None)
        timing = self._timer.timing(lease, self.config.schedule_clock)
        if installed and installed.suits(lease) and timing.is_sure:
            request = self._writer(link, self.dialect).dynamic_update(lease)
            answer = await self._send(link, "UpdateDynamicSchedule", request)
            if answer.outcome is ProfileResult.ACCEPTED:
                self._dynamic[lease.connector] = installed
            if answer.outcome is not ProfileResult.REFUSED or time.monotonic() < self._quiet_until:
                return answer.outcome
            self.dialect = self.dialect._replace(dynamic=False)

        async def attempt(writer: ProfileWriter) -> _Attempt:
            seconds = lease.deadline - time.monotonic()
            if seconds < _SHORTEST_LEASE_SECONDS:
                return _Attempt(ProfileResult.REFUSED)
            timing = self._timer.timing(lease, self.config.schedule_clock)
            if not writer.dialect.relative:
                timing = timing._replace(elapsed_seconds=None)
            request = writer.lease(lease, seconds, timing)
            answer = await self._send(link, "SetChargingProfile", request)
            if answer.outcome is ProfileResult.ACCEPTED:
                self.is_guessing = timing.is_guess
                if writer.is_dynamic(lease, timing):
                    self._dynamic[lease.connector] = _Dynamic(
                        lease.transaction_id, lease.kw < 0, lease.deadline
                    )
            return answer

        others = partial(_plainer, relative=timing.elapsed_seconds is not None)
        outcome = await self._search(link, attempt, others)
        if outcome is ProfileResult.ACCEPTED and self.is_guessing:
            return ProfileResult.UNKNOWN
        return outcome

    def _is_expressible(self, version: Version, lease: Lease) -> bool:
        id_length = len(lease.transaction_id or "")
        if version is not Version.V16 and not 0 < id_length <= _LONGEST_TRANSACTION_ID:
            return False
        return lease.kw >= 0 or version is Version.V21 or self.config.negative_limit_discharge

    def _writer(self, link: StationConnection, dialect: Dialect) -> ProfileWriter:
        return ProfileWriter(self.config, link.version, dialect, self._timer.clock)

    async def _search(
        self,
        link: StationConnection,
        attempt: Callable[[ProfileWriter], Awaitable[_Attempt]],
        others: _Others,
    ) -> ProfileResult:
        """Try the known dialect, then the others, and remember the one that works."""
        for dialect in self._dialects(others):
            answer = await attempt(self._writer(link, dialect))
            if answer.outcome is ProfileResult.ACCEPTED:
                self.dialect, self._unit_is_known = dialect, True
            if answer.final or time.monotonic() < self._no_search_until:
                return answer.outcome
        self._no_search_until = time.monotonic() + _SEARCH_PAUSE_SECONDS
        return ProfileResult.REFUSED

    def _dialects(self, others: _Others) -> Iterator[Dialect]:
        known = self.dialect
        yield known  # It nearly always works, so the rest are not made until they are needed.
        units = [known.unit]
        if not self._unit_is_known and len(self._capabilities.units) != 1:
            units.append("W" if known.unit == "A" else "A")
        # Some stations count levels from 1, and some refuse the highest that they advertise.
        levels = [known.stack_level, 0] + [1] * (self._capabilities.max_stack_level != 0)
        variants = [known._replace(stack_level=level) for level in levels] + others(known)
        every = dict.fromkeys(variant._replace(unit=unit) for variant in variants for unit in units)
        yield from (dialect for dialect in every if dialect != known)

    async def _send(self, link: StationConnection, action: str, request: Payload) -> _Attempt:
        try:
            answer = await link.call(action, request)
        except NoAnswer:
            return _Attempt(ProfileResult.UNKNOWN)
        except CallError as error:
            return _Attempt(ProfileResult.REFUSED, error.code in _FINAL_REASONS)
        status = str(answer.get("status")).lower()
        if status == "accepted":
            return _Attempt(ProfileResult.ACCEPTED)
        if status not in ("rejected", "notsupported"):
            return _Attempt(ProfileResult.UNKNOWN)
        reason = str(lenient.table(answer.get("statusInfo")).get("reasonCode"))
        if reason == "RateLimitExceeded":
            # Each refused attempt may restart the station's timer, so only silence helps.
            self._quiet_until = time.monotonic() + self._pause_seconds
            self._pause_seconds = min(2 * self._pause_seconds, _LONGEST_PAUSE_SECONDS)
            return _Attempt(ProfileResult.REFUSED)
        return _Attempt(ProfileResult.REFUSED, status == "notsupported" or reason in _FINAL_REASONS)

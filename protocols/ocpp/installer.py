"""Puts profiles on one station, and learns which dialect it takes.

Stations differ in the unit, stack level and number of periods that they take, and what they say of
themselves may be wrong. So after a refusal the other dialects are tried, and the one that works is
kept. A profile that gets no answer ends the search, because it may be in force.

A station that has never taken a TxProfile gets its leases as TxDefaultProfiles, one level above the
fallback. Each transaction tries a TxProfile first, since a refusal may have been chance. Such a
lease would pass to the next vehicle, so the listener knows of it until it is withdrawn.
"""

import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from protocols.ocpp import lenient
from protocols.ocpp.frames import CallError
from protocols.ocpp.link import NoAnswer, OpenCall, StationConnection
from protocols.ocpp.pacing import Pacer, TooSoon
from protocols.ocpp.profiles import (
    MOST_PERIODS,
    Dialect,
    ProfileWriter,
    clear_lease_request,
    profile_in,
)
from protocols.ocpp.settings import Capabilities
from protocols.ocpp.timing import LeaseTimer, Timing
from protocols.ocpp.values import (
    Lease,
    Listener,
    Payload,
    ProfileResult,
    RateUnit,
    StationConfig,
    Version,
)

_SHORTEST_LEASE_SECONDS = 1.0  # a profile counts in whole seconds
# A judgement: a search costs many calls, too many for every lease of a station that refuses all.
_SEARCH_PAUSE_SECONDS = 30.0
# Refusals that no other dialect would mend.
_FINAL_REASONS = {"TxNotFound", "UnknownEVSE", "NotImplemented", "NotSupported"}
_LONGEST_TRANSACTION_ID = 36  # by the schemas of 2.x
# A judgement: one deadline, converted twice from the wall clock, differs by far less than this, and
# a renewal moves it by seconds.
_SAME_DEADLINE_SECONDS = 0.1

_Others = Callable[[Dialect], list[Dialect]]
_Transaction = tuple[str | None, float | None]


def _transaction_of(lease: Lease) -> _Transaction:
    """Its first stamp too, since a 1.6 station may know none of them by an id."""
    return lease.transaction_id, lease.start.stamp if lease.start else None


def usual_unit(config: StationConfig) -> RateUnit:
    return config.rate_unit or ("A" if config.phases else "W")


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
        self,
        config: StationConfig,
        timer: LeaseTimer,
        pacer: Pacer,
        listener: Listener,
        capabilities: Capabilities,
    ) -> None:
        self.config = config
        self.is_guessing = False
        """The last lease that the station accepted may have expired by its clock on arrival."""
        self._timer, self._pacer, self._listener = timer, pacer, listener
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
        self._fallbacks: dict[int, Payload] = {}
        """Those that it has taken in a round that is not finished."""
        self._refused: dict[int, set[Dialect]] = {}
        """What a search that had to wait has tried: by connector, and 0 for the fallback."""
        self.takes_tx_profiles = False
        self._default_dialect: Dialect | None = None
        self._on_defaults: dict[int, _Transaction] = {}
        """By connector, the transaction whose leases are default profiles."""
        self._no_search_until = 0.0

    def forget_leases(self) -> None:
        self._dynamic.clear()

    def forget_fallbacks(self) -> None:
        """The next round begins with the first connector, and with the known dialect."""
        self._fallbacks.clear()
        self._refused.clear()

    @property
    def is_part_way(self) -> bool:
        """Some connectors have taken their fallback, and others have yet to."""
        return bool(self._fallbacks)

    async def fallback(self, link: StationConnection) -> ProfileResult:
        """Raises TooSoon. After that or a refusal, the next call resumes where this one stopped."""

        async def attempt(writer: ProfileWriter) -> _Attempt:
            for index, request in enumerate(writer.fallbacks()):
                if self._fallbacks.get(index) != request:
                    self._fallbacks.pop(index, None)
                    answer = await self._set(link, request)
                    if answer.outcome is not ProfileResult.ACCEPTED:
                        return answer._replace(final=answer.final or index > 0)
                    self._fallbacks[index], self.dialect = request, writer.dialect
            self._fallbacks.clear()
            return _Attempt(ProfileResult.ACCEPTED)

        outcome = await self._search(
            link, 0, attempt, lambda known: [known._replace(station_wide=False)]
        )
        self._refused.pop(0, None)
        return outcome

    async def lease(self, link: StationConnection, lease: Lease) -> ProfileResult:
        """Raises TooSoon."""
        if not self._is_expressible(link.version, lease):
            return ProfileResult.REFUSED
        outcome, transaction = ProfileResult.REFUSED, _transaction_of(lease)
        running = partial(self._listener.running, self.config.id, lease.connector)
        was_running = running()
        if lease.kw < 0 or self._on_defaults.get(lease.connector) != transaction:
            outcome = await self._transaction_lease(link, lease)
        # A default that discharges would drain whichever vehicle came next.
        may_be_default = lease.kw >= 0 and not self.takes_tx_profiles and running() == was_running
        if outcome is ProfileResult.REFUSED and may_be_default:
            outcome = await self._default_lease(link, lease)
        self._refused.pop(lease.connector, None)
        if outcome is ProfileResult.ACCEPTED and self.is_guessing:
            return ProfileResult.UNKNOWN
        return outcome

    def write_lease(self, link: StationConnection, lease: Lease) -> OpenCall | None:
        """Write it at once, if it is a plain TxProfile in a dialect that is known to work."""
        proven = self.takes_tx_profiles and not (self.is_guessing or self._on_defaults)
        if not proven or self.dialect.dynamic or self._pacer.gap_seconds:
            return None
        seconds, timing = lease.deadline - time.monotonic(), self._timing(lease)
        plain = timing.is_sure and timing.elapsed_seconds is None
        if not plain or seconds < _SHORTEST_LEASE_SECONDS:
            return None
        if not self._is_expressible(link.version, lease):
            return None
        request = self._writer(link, self.dialect).lease(lease, seconds, timing)
        return link.write_call("SetChargingProfile", request)

    async def answer_to_lease(self, link: StationConnection, call: OpenCall) -> ProfileResult:
        try:
            return (await self._judged(link.answer_to(call), "TxProfile")).outcome
        except TooSoon:
            return ProfileResult.REFUSED

    def first_profile(self, link: StationConnection, lease: Lease) -> Payload:
        """A lease in the form that goes with a remote start."""
        writer = self._writer(link, self.dialect._replace(dynamic=False))
        timing = self._timing(lease)
        return profile_in(writer.lease(lease, lease.deadline - time.monotonic(), timing))

    @property
    def uses_defaults(self) -> bool:
        return self._default_dialect is not None and not self.takes_tx_profiles

    async def withdraw(self, link: StationConnection, connector: int) -> bool:
        """Take back a default lease, and say whether it is surely gone. Raises TooSoon."""
        request = clear_lease_request(link.version, connector, as_default=True)
        with suppress(CallError, NoAnswer):
            answer = await link.call("ClearChargingProfile", request, can_wait=True)
            if answer.get("status") == "Accepted":
                return True
        # `Unknown` may also mean that it cannot clear, so the lease is overwritten.
        kw = self.config.fallbacks_kw[connector - 1]
        brief = Lease(connector, None, kw, time.monotonic() + 2 * _SHORTEST_LEASE_SECONDS)
        dialect = self._default_dialect or self.dialect.for_default_leases()._replace(periods=1)
        attempt = await self._attempt_lease(link, brief, self._writer(link, dialect))
        return attempt.outcome is ProfileResult.ACCEPTED

    async def _transaction_lease(self, link: StationConnection, lease: Lease) -> ProfileResult:
        installed = self._dynamic.pop(lease.connector, None)
        if installed and installed.suits(lease) and self._timing(lease).is_sure:
            request = self._writer(link, self.dialect).dynamic_update(lease)
            answer = await self._send(link, "UpdateDynamicSchedule", request, "TxProfile update")
            if answer.outcome is ProfileResult.ACCEPTED:
                self._dynamic[lease.connector] = installed
            if answer.outcome is not ProfileResult.REFUSED:
                return answer.outcome
            self.dialect = self.dialect._replace(dynamic=False)
        others = partial(self._plainer, lease)
        attempt = partial(self._attempt_lease, link, lease)
        outcome = await self._search(link, lease.connector, attempt, others)
        self.takes_tx_profiles |= outcome is ProfileResult.ACCEPTED
        if outcome is not ProfileResult.REFUSED:
            self._on_defaults.pop(lease.connector, None)
        return outcome

    def _timing(self, lease: Lease) -> Timing:
        return self._timer.timing(lease, self.config.schedule_clock)

    def _plainer(self, lease: Lease, known: Dialect) -> list[Dialect]:
        plain = known._replace(dynamic=False)
        others = [plain, plain._replace(periods=1)]
        relative = self._timing(lease).elapsed_seconds is not None
        return others + [other._replace(relative=False) for other in others if relative]

    async def _default_lease(self, link: StationConnection, lease: Lease) -> ProfileResult:
        connector, usual = lease.connector, self.dialect.for_default_leases()
        transaction = _transaction_of(lease)
        refused = self._refused.setdefault(connector, set())
        outcome = ProfileResult.REFUSED
        for dialect in (self._default_dialect or usual, usual._replace(periods=1)):
            if dialect in refused:
                continue
            self._pacer.check("TxDefaultProfile")
            was_held = connector in self._listener.default_leases(self.config.id)
            # Noted first, as its transaction may end before the answer comes.
            self._listener.note_default_lease(self.config.id, connector, True)
            outcome = (await self._attempt_lease(link, lease, self._writer(link, dialect))).outcome
            if outcome is not ProfileResult.REFUSED:
                break
            self._listener.note_default_lease(self.config.id, connector, was_held)
            refused.add(dialect)
        if outcome is ProfileResult.ACCEPTED and self._on_defaults.get(connector) != transaction:
            self._default_dialect = dialect
            # A TxProfile that it did take, from an earlier process, would outrank this lease.
            request = clear_lease_request(link.version, connector, as_default=False)
            try:
                with suppress(CallError):
                    await link.call("ClearChargingProfile", request)
            except NoAnswer:
                return ProfileResult.UNKNOWN
            self._on_defaults[connector] = transaction
        return outcome

    async def _attempt_lease(
        self, link: StationConnection, lease: Lease, writer: ProfileWriter
    ) -> _Attempt:
        seconds = lease.deadline - time.monotonic()
        if seconds < _SHORTEST_LEASE_SECONDS:
            return _Attempt(ProfileResult.REFUSED)
        timing = self._timing(lease)
        if not writer.dialect.relative:
            timing = timing._replace(elapsed_seconds=None)
        answer = await self._set(link, writer.lease(lease, seconds, timing))
        if answer.outcome is ProfileResult.ACCEPTED:
            self.is_guessing = timing.is_guess
            if writer.is_dynamic(lease, timing):
                self._dynamic[lease.connector] = _Dynamic(
                    lease.transaction_id, lease.kw < 0, lease.deadline
                )
        return answer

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
        connector: int,
        attempt: Callable[[ProfileWriter], Awaitable[_Attempt]],
        others: _Others,
    ) -> ProfileResult:
        """Try the known dialect, then the others, and remember the one that works."""
        refused = self._refused.setdefault(connector, set())
        for dialect in self._dialects(others):
            if dialect in refused:
                continue
            answer = await attempt(self._writer(link, dialect))
            if answer.outcome is ProfileResult.ACCEPTED:
                self.dialect, self._unit_is_known = dialect, True
            refused.add(dialect)
            is_settled = connector and self.uses_defaults
            if answer.final or is_settled or time.monotonic() < self._no_search_until:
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

    async def _set(self, link: StationConnection, request: Payload) -> _Attempt:
        purpose = profile_in(request)["chargingProfilePurpose"]
        return await self._send(link, "SetChargingProfile", request, purpose)

    async def _send(
        self, link: StationConnection, action: str, request: Payload, purpose: str
    ) -> _Attempt:
        self._pacer.check(purpose)
        return await self._judged(link.call(action, request), purpose)

    async def _judged(self, call: Awaitable[Payload], purpose: str) -> _Attempt:
        try:
            answer = await call
        except NoAnswer:
            return _Attempt(ProfileResult.UNKNOWN)
        except CallError as error:
            return _Attempt(ProfileResult.REFUSED, error.code in _FINAL_REASONS)
        finally:
            self._pacer.note_attempt(purpose)
        status = str(answer.get("status")).lower()
        if status == "accepted":
            return _Attempt(ProfileResult.ACCEPTED)
        if status not in ("rejected", "notsupported"):
            return _Attempt(ProfileResult.UNKNOWN)
        reason = str(lenient.table(answer.get("statusInfo")).get("reasonCode"))
        if reason.lower() == "ratelimitexceeded":
            raise self._pacer.refused(self._capabilities.profile_gap_seconds)
        return _Attempt(ProfileResult.REFUSED, status == "notsupported" or reason in _FINAL_REASONS)

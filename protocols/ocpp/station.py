"""One configured station across its links: what we send it, and in which order.

A station takes one call at a time, so one task makes them all: first the fallback, then the
newest lease of each connector, and chores (calls that can wait) only when neither is due. A
profile that the station's rate limit holds up keeps its place, and the other calls go meanwhile.
While that task rests, a plain lease is written at once, and the task only takes up its answer.
A large site's cuts then go out a third sooner.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from protocols.ocpp import commands, ev_schedule, lenient, settings
from protocols.ocpp.clock import StationClock
from protocols.ocpp.frames import CallError
from protocols.ocpp.inbound import CallHandler, energy_transfers
from protocols.ocpp.installer import ProfileInstaller
from protocols.ocpp.link import NoAnswer, OpenCall, Reply, StationConnection
from protocols.ocpp.logs import log
from protocols.ocpp.message_log import MessageLog
from protocols.ocpp.pacing import Pacer, TooSoon
from protocols.ocpp.polling import MeterPoller
from protocols.ocpp.profiles import FALLBACK_START, clear_requests
from protocols.ocpp.schemas import SchemaError
from protocols.ocpp.settings import Capabilities, Chore, MeteringSetup
from protocols.ocpp.stamp_wait import StampWait
from protocols.ocpp.timing import LeaseTimer
from protocols.ocpp.values import (
    Lease,
    Listener,
    Options,
    Payload,
    Permission,
    ProfileResult,
    StationConfig,
    Version,
)

# The pause before a refused fallback is sent again, which doubles. A judgement: soon at first, as
# the station has no safe default meanwhile, and then seldom, as it may never take one.
_FIRST_RETRY_SECONDS = 2.0
_LONGEST_RETRY_SECONDS = 300.0
# A judgement: just above the 2 s within which clock.py takes offsets to be the same.
CLOCK_JUMP_SECONDS = 3.0
# A judgement: leases cope with drift, so only an error that somebody should mend raises an alarm.
_CLOCK_ALARM_SECONDS = 60.0
# A judgement: time for a 1.6 start to be stored and answered, so that its first lease can name it.
_START_WAIT_SECONDS = 1.0
# A judgement: far more than a set-up needs. It bounds what a station's own messages can queue.
_MOST_CHORES = 100
# A judgement: a vehicle that insists on its schedule, or a station that will not give up a lease,
# must not wear out the flash.
_INSIST_SECONDS = 10.0
_GUESSING = (
    "its timestamps are off, and its limits cannot be timed without its clock, so they may not "
    "apply. Set its time and time zone, or say what it goes by with `schedule_clock`."
)


class _Written(NamedTuple):
    lease: Lease
    done: Callable[[ProfileResult], None]
    transaction: int | None
    call: OpenCall


class Station:
    """One charger across its connections: it queues and sends its fallback, leases and set-up."""

    def __init__(self, config: StationConfig, listener: Listener, options: Options) -> None:
        self.config = config
        self.link: StationConnection | None = None
        self.capabilities: Capabilities | None = None
        self.messages = MessageLog()
        self.clock = StationClock()
        self._timer = LeaseTimer(self.clock)
        self._listener = listener
        self._options = options
        self._inbound: CallHandler | None = None
        self.metering = MeteringSetup()
        self._pacer = Pacer()
        self._installer = self._new_installer(Capabilities())
        self._version: Version | None = None
        self._sender: asyncio.Task[None] | None = None
        self._wake = asyncio.Event()
        self._resting = False
        self._written: _Written | None = None
        """The lease that was written at once, until the sender takes it up."""
        self._leases: dict[int, tuple[Lease, Callable[[ProfileResult], None]]] = {}
        self._queued_for: dict[int, int | None] = {}
        """The transaction of each of `_leases`, which may end while that waits."""
        self._chores: deque[Chore] = deque(maxlen=_MOST_CHORES)
        self._metering_is_set = False
        self._fallback_due = False
        self._retry: asyncio.TimerHandle | None = None
        self._retry_seconds = _FIRST_RETRY_SECONDS
        self._skew_told = self._offset_in_use = 0.0
        self._stamps = StampWait(self.clock)
        self._poll: MeterPoller | None = None
        self._held: dict[int, tuple[int | None, Lease]] = {}
        """By connector, the last lease that it did not refuse, and for which transaction."""
        self._fallback_from = self._leases_from = self._withdraw_from = self._resend_from = 0.0
        self._cleared_promptly: bool | None = None
        """None until another system's defaults have been cleared, for the fallback now due."""

    def _new_installer(self, stated: Capabilities) -> ProfileInstaller:
        return ProfileInstaller(self.config, self._timer, self._pacer, self._listener, stated)

    @property
    def workarounds(self) -> list[str]:
        """What it has been found to need, in words for an engineer."""
        gap_seconds = self._pacer.gap_seconds
        found = [f"Profiles are sent {gap_seconds:g} s apart."] if gap_seconds else []
        return found + ["Leases are sent as TxDefaultProfiles."] * self._installer.uses_defaults

    async def start_transaction(self, connector: int, id_tag: str, lease: Lease | None) -> bool:
        """A remote start, under that lease if the station allows. False means a sure no."""
        if (link := self.link) is None or self._options.shadow:
            return False
        profile = self._installer.first_profile(link, lease) if lease else None
        try:
            if profile and await commands.start(link, connector, id_tag, profile):
                return True
            return await commands.start(link, connector, id_tag)
        except NoAnswer:
            return True
        except SchemaError:  # The id tag is too long for this version.
            return False

    def send_lease(self, lease: Lease, done: Callable[[ProfileResult], None]) -> None:
        """Queue a lease in place of any unsent one. `done` is called exactly once."""
        if self.link is None or self._options.shadow:
            done(ProfileResult.REFUSED)
            return
        transaction = self._listener.running(self.config.id, lease.connector)
        if self._is_at_rest() and (call := self._installer.write_lease(self.link, lease)):
            self._written = _Written(lease, done, transaction, call)
            self._wake.set()
            return
        unsent = self._leases.get(lease.connector)
        self._leases[lease.connector] = (lease, done)
        self._queued_for[lease.connector] = transaction
        self._expedite()
        if unsent:
            unsent[1](ProfileResult.REFUSED)

    def _is_at_rest(self) -> bool:
        """Nothing is being sent or waits to be, and a lease would have nothing to wait for."""
        if not self._resting or self._wake.is_set() or not self._stamps.is_over:
            return False
        start = self._inbound.last_start if self._inbound else None
        return start is None or start.done()

    def reconfigure(self, config: StationConfig, options: Options) -> None:
        old, self.config = self.config, config
        same_options, self._options = options == self._options, options
        self._installer.config = config
        if self._inbound:
            self._inbound.config, self._inbound.options = config, options
        if (config.access, config.version) != (old.access, old.version):
            self.disconnect()
        same = replace(old, fallbacks_kw=config.fallbacks_kw, access=config.access) == config
        if not (same and same_options) or old.connectors != config.connectors:
            if self.link:
                self.link.hold_for_answer()
            self._start_sending(afresh=True)
        elif config.fallbacks_kw != old.fallbacks_kw:
            self._want_fallback()

    def set_metering(self) -> None:
        """Have it meter what control needs. Call it again when a back end has changed that."""
        self._metering_is_set = False
        if self.link and not self._options.shadow:
            bidirectional = self.link.version is Version.V21 or self.config.negative_limit_discharge
            self._chores.extend(
                settings.metering_chores(self.config, self._options, bidirectional, self.metering)
            )
            self._chores.append(self._note_metering_is_set)
            self._wake.set()

    def disconnect(self) -> None:
        if self.link:
            self.link.drop()
            self._lose_link()

    async def serve(self, link: StationConnection) -> None:
        """Run a new link. It wins over the old one, which is usually dead without our knowing."""
        self.disconnect()
        self.link = link
        self._inbound = inbound = CallHandler(
            self.config, link.version, self.clock, self._listener, self._options, self._allow_v2x
        )
        log.info("Charger %s connected with OCPP %s.", self.config.id, link.version)
        self._listener.connected(self.config.id, link.version)
        self._start_sending(afresh=link.version != self._version)
        self._version = link.version
        self._chores.extend(settings.state_chores(self.config, link.version))
        try:
            await link.serve(partial(self._answer, inbound))
        finally:
            if self.link is link:
                log.info("Charger %s disconnected.", self.config.id)
                self._lose_link()

    def _lose_link(self) -> None:
        self.link = None
        self._stop_sending()
        self._listener.disconnected(self.config.id)

    def _answer(self, inbound: CallHandler, action: str, payload: Payload) -> Reply:
        reply = inbound.answer(action, payload)
        if action == "NotifyEVChargingSchedule" and self._is_over_limit(payload):
            reply = Reply({"status": "Rejected"})
        if self._listener.default_leases(self.config.id):
            self._wake.set()  # Its transaction may have ended.
        if action == "BootNotification":
            self.metering = MeteringSetup()
            # A call made before the boot may never be answered, and new firmware may differ.
            self._start_sending(afresh=True)
        if abs(self.clock.skew_seconds - self._skew_told) > CLOCK_JUMP_SECONDS:
            self._tell_skew()
        if abs(self.clock.offset_seconds - self._offset_in_use) > CLOCK_JUMP_SECONDS:
            self._follow_clock()
        return reply

    def _is_over_limit(self, payload: Payload) -> bool:
        """If so, the standard asks for a new profile too, with which the vehicle plans again."""
        connector, now = lenient.integer(payload.get("evseId")) or 0, time.monotonic()
        if self._options.shadow or not 0 < connector <= self.config.connectors:
            return False
        kw, seconds = self.config.fallbacks_kw[connector - 1], _INSIST_SECONDS
        if (lease := self._lease_in_force(connector)) is not None:
            kw, seconds = lease.kw, min(lease.deadline, lease.zero_at) - now
        if not ev_schedule.exceeds(payload, kw, seconds, self.config, self.clock):
            return False
        if now >= self._resend_from:
            self._resend_from = now + _INSIST_SECONDS
            self._installer.forget_leases()
            self._listener.leases_in_doubt(self.config.id)
        return True

    def _lease_in_force(self, connector: int) -> Lease | None:
        transaction, lease = self._held.get(connector, (None, None))
        if lease is None or transaction != self._listener.running(self.config.id, connector):
            return None
        return lease if time.monotonic() < lease.deadline else None

    def _tell_skew(self) -> None:
        self._skew_told = skew = self.clock.skew_seconds
        message = (
            f"its timestamps are {abs(skew):.0f} s {'ahead' if skew > 0 else 'behind'}. Check its "
            "time source and time zone."
        )
        wrong = abs(skew) > _CLOCK_ALARM_SECONDS
        self._listener.trouble(self.config.id, "clock", message if wrong else None)

    def _follow_clock(self) -> None:
        self._offset_in_use, self._stamps.offset_moved = self.clock.offset_seconds, time.monotonic()
        if self.clock.our_time() + self._offset_in_use < FALLBACK_START:
            self._want_fallback()  # By that clock, the stored one has not yet started.
        self._installer.forget_leases()
        self._listener.leases_in_doubt(self.config.id)

    def _allow_v2x(self, transaction_id: str) -> None:
        modes = energy_transfers(self.config, Permission.CHARGE_AND_DISCHARGE)
        request = {"transactionId": transaction_id, "allowedEnergyTransfer": modes}
        self._chores.append(settings.chore("NotifyAllowedEnergyTransfer", request))
        self._wake.set()

    def _expedite(self) -> None:
        self._wake.set()
        if self.link:
            self.link.expedite()

    def _want_fallback(self) -> None:
        self._fallback_due = True
        self._expedite()

    def _stop_sending(self) -> None:
        for running in (self._sender, self._retry, self._poll):
            if running:
                running.cancel()
        self._chores.clear()
        written, self._written, self._resting = self._written, None, False
        if written:
            written.call.abandon()
            written.done(ProfileResult.UNKNOWN)
        unsent, self._leases = self._leases, {}
        for _, done in unsent.values():
            done(ProfileResult.REFUSED)

    def _start_sending(self, afresh: bool) -> None:
        self._stop_sending()
        if afresh:
            self.capabilities, self._metering_is_set = None, False
            self._installer = self._new_installer(Capabilities())
        self._installer.forget_leases()
        self._installer.forget_fallbacks()
        self._cleared_promptly, self._withdraw_from = None, 0.0
        self._stamps.asked = False
        self._fallback_due, self._retry_seconds = True, _FIRST_RETRY_SECONDS
        if self.link and not self._options.shadow:
            self._sender = asyncio.create_task(self._send_all(self.link))
            self._listener.leases_in_doubt(self.config.id)

    async def _send_all(self, link: StationConnection) -> None:
        # Some stations stall on a call that comes before their boot.
        with suppress(TimeoutError):
            async with asyncio.timeout(self._options.quiet_seconds):
                await link.spoken.wait()
        if not self._metering_is_set:
            self.set_metering()
        if self.capabilities is None:
            await self._guarded(self._discover_briefly, link)
        unsampled = partial(self._listener.unsampled, self.config.id)
        self._poll = MeterPoller(self._options, unsampled, self._offer_chores)
        while True:
            now, waiting = time.monotonic(), self._profiles_waiting()
            if ready := [send for start, send in waiting if start <= now]:
                await self._guarded(ready[0], link)
            elif self._chores:
                link.expedited = False
                await self._guarded(self._chores.popleft(), link)
            elif waiting:
                self._wake.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(at - now for at, _ in waiting)):
                        await self._wake.wait()
            else:
                self._wake.clear()
                self._resting = True
                await self._wake.wait()
                self._resting = False

    def _profiles_waiting(self) -> list[tuple[float, Chore]]:
        """The most urgent first, each with the time from which it may go."""
        waiting: list[tuple[float, Chore]] = []
        if written := self._written:
            waiting.append((0.0, partial(self._follow_written, written)))
        if self._fallback_due:
            waiting.append((self._fallback_from, self._send_fallback))
        if self._leases:
            waiting.append((self._leases_from, self._send_lease))
        for connector in self._listener.default_leases(self.config.id):
            if connector <= self.config.connectors and self._has_stale_default(connector):
                waiting.append((self._withdraw_from, partial(self._withdraw, connector)))
        return waiting

    def _has_stale_default(self, connector: int) -> bool:
        """Its transaction has ended, or has come to take a TxProfile."""
        if self._listener.running(self.config.id, connector) is None:
            return True
        return self._installer.takes_tx_profiles and self._lease_in_force(connector) is not None

    async def _withdraw(self, connector: int, link: StationConnection) -> None:
        self._withdraw_from = time.monotonic() + _INSIST_SECONDS
        try:
            if await self._installer.withdraw(link, connector):
                self._withdraw_from = 0.0
                self._listener.note_default_lease(self.config.id, connector, False)
        except TooSoon as wait:
            self._withdraw_from = wait.until

    def _offer_chores(self, chores: list[Chore]) -> None:
        """They are dropped while others wait, so that a slow station gathers no backlog."""
        if not self._chores:
            self._chores.extend(chores)
            self._wake.set()

    async def _guarded(self, call: Chore, link: StationConnection) -> None:
        try:
            await call(link)
        except (CallError, NoAnswer) as error:
            log.debug("Charger %s: %s.", self.config.id, error)
        except Exception:  # The next lease must still go out.
            link.log.warn("bug", "Charger %s: a call failed.", self.config.id, exc_info=True)

    async def _discover_briefly(self, link: StationConnection) -> None:
        """The fallback is waiting, so a slow station is asked again once it has that."""
        link.expedite()
        try:
            await self._discover(link)
        except NoAnswer:
            self._chores.append(self._discover)

    async def _discover(self, link: StationConnection) -> None:
        self.capabilities = capabilities = await settings.discover(link)
        dialect = self._installer.dialect
        if capabilities != Capabilities():
            self._installer = self._new_installer(capabilities)
        if self._installer.dialect.unit != dialect.unit:
            self._fallback_due = True
        self._listener.trouble(
            self.config.id, "wiring", settings.wiring_trouble(self.config, capabilities)
        )

    async def _note_metering_is_set(self, link: StationConnection) -> None:
        self._metering_is_set = True
        self._listener.trouble(self.config.id, "metering", self.metering.trouble(self._options))

    async def _send_fallback(self, link: StationConnection) -> None:
        self._fallback_due = False
        clear_defaults, clear_leases, clear_maximum = clear_requests(link.version)
        # Another system's profiles could outrank ours. Its caps go last, once ours is in place.
        commissioning = not self._listener.is_commissioned(self.config.id)
        if commissioning and self._cleared_promptly is None:
            self._installer.forget_fallbacks()
            self._cleared_promptly = await _clear(link, clear_defaults)
        prompt = commissioning and self._cleared_promptly
        try:
            outcome = await self._installer.fallback(link)
        except TooSoon as wait:
            self._fallback_due, self._fallback_from = True, wait.until
            # A new station has no fallback from before, and a long wait may never end.
            if commissioning or wait.until - time.monotonic() > _INSIST_SECONDS:
                self._listener.fallback(self.config.id, ProfileResult.REFUSED)
            return
        if outcome is ProfileResult.ACCEPTED or not self._installer.is_part_way:
            self._cleared_promptly = None
        if outcome is not ProfileResult.ACCEPTED:
            loop = asyncio.get_running_loop()
            self._retry = loop.call_later(self._retry_seconds, self._want_fallback)
            self._retry_seconds = min(2 * self._retry_seconds, _LONGEST_RETRY_SECONDS)
        elif prompt:
            await _clear(link, clear_leases)
            await _clear(link, clear_maximum)
            self._installer.forget_leases()
            self._listener.leases_in_doubt(self.config.id)
        elif commissioning:
            self._chores.append(settings.chore("ClearChargingProfile", clear_maximum))
        self._listener.fallback(self.config.id, outcome)

    async def _follow_written(self, written: _Written, link: StationConnection) -> None:
        """One that is refused goes the usual way, which tries other dialects."""
        (lease, done, transaction, call), self._written = written, None
        outcome: ProfileResult | None = ProfileResult.UNKNOWN
        try:
            outcome = await self._installer.answer_to_lease(link, call)
            if outcome is ProfileResult.REFUSED and lease.connector not in self._leases:
                self._leases[lease.connector], outcome = (lease, done), None
                self._queued_for[lease.connector] = transaction
        finally:
            if outcome:
                done(outcome)
        if outcome in (ProfileResult.ACCEPTED, ProfileResult.UNKNOWN):
            self._held[lease.connector] = (transaction, lease)

    async def _send_lease(self, link: StationConnection) -> None:
        start = self._inbound.last_start if self._inbound else None
        if start and not start.done():
            await asyncio.wait([start], timeout=_START_WAIT_SECONDS)
        if not self._stamps.is_over:
            await self._stamps.wait(link, next(iter(self._leases)))
        connector = next(iter(self._leases))
        if len(self._leases) > 1:
            connector = next(filter(self._is_cut, self._leases), connector)
        lease, done = self._leases.pop(connector)
        transaction = self._listener.running(self.config.id, connector)
        if transaction != self._queued_for[connector]:
            done(ProfileResult.REFUSED)
            return
        outcome: ProfileResult | None = ProfileResult.UNKNOWN
        try:
            awaited = self._stamps.is_first_on_its_way
            outcome = ProfileResult.REFUSED if awaited else await self._installer.lease(link, lease)
        except TooSoon as wait:
            self._leases_from, outcome = wait.until, ProfileResult.REFUSED
            if connector not in self._leases:
                self._leases, outcome = {connector: (lease, done), **self._leases}, None
        finally:
            if outcome:
                done(outcome)
        if outcome in (ProfileResult.ACCEPTED, ProfileResult.UNKNOWN):
            self._held[connector] = (transaction, lease)
        guessing = self._installer.is_guessing
        self._listener.trouble(self.config.id, "timing", _GUESSING if guessing else None)

    def _is_cut(self, connector: int) -> bool:
        held = self._lease_in_force(connector)
        held_kw = held.kw if held else self.config.fallbacks_kw[connector - 1]
        return abs(self._leases[connector][0].kw) < abs(held_kw)


async def _clear(link: StationConnection, request: Payload) -> bool:
    """Return whether the station answers such calls promptly."""
    link.expedite()
    try:
        await link.call("ClearChargingProfile", request, can_wait=True)
    except (CallError, NoAnswer):
        return False
    return True

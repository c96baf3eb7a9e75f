"""What the chargers say, passed on to the live state and the store.

A charger reports transactions, and control works with sessions. Each charger's `TransactionTracker`
decides which transaction runs at a connector, and the live state is told whenever that changes.
Every transaction message is stored, but only a live one gives control a reading: a replayed queue
says nothing of the present.
"""

from collections import Counter
from dataclasses import replace
from datetime import datetime
from functools import partial

from gateway.adapters.ocpp.charger_record import ChargerRecord
from gateway.adapters.ocpp.starter import Starter
from gateway.adapters.ocpp.transaction_tracker import TransactionTracker, is_live, shows_life
from gateway.common.clock import ClockStepDetector
from gateway.site.model import Site
from gateway.state import faults
from gateway.state.demand_tracker import RECENT_S
from gateway.state.session import ChargingNeeds
from gateway.state.site_state import SiteState
from gateway.store import traits, transactions
from gateway.store.database import Store
from gateway.store.registers import TransactionFlag
from gateway.store.transactions import StoredTransactions, Transaction, TransactionWriter
from protocols.ocpp.faults import OUT_OF_ORDER
from protocols.ocpp.values import (
    Fault,
    Identity,
    MeterValues,
    Needs,
    Permission,
    ProfileResult,
    Receipt,
    Start,
    Status,
    TransactionReport,
    TransactionStage,
    Version,
)

# Ids start from the seconds since 2025, so that they stay unique even if the store is lost.
_ID_EPOCH = 1735689600
# The times between two registers from which a power is worked out. A judgement: over less, whole
# seconds and watt-hours make it noisy. Over more, it is no longer the present power.
_SHORTEST_SLOPE_S, _LONGEST_SLOPE_S = 5.0, 180.0
# A judgement: a status that crosses a transaction's end comes within this, and no restart does.
_LATE_STATUS_S = 5.0
_TROUBLES = ("clock", "timing", "wiring", "connector", "energy", "station_fault", "metering")
_IN_TRANSACTION = (Status.CHARGING, Status.SUSPENDED_EV, Status.SUSPENDED_EVSE)
# A transaction clears the energy alarm only if it was large enough to raise it: see `_MISMATCH_KWH`
# in transaction_tracker.py.
_ENERGY_PROOF_KWH = 1


class OcppListener:
    """Turns what the central system hears into sessions, readings, alarms and stored rows."""

    def __init__(self, site: Site, state: SiteState, store: Store) -> None:
        self.chargers: dict[str, ChargerRecord] = {}
        self.writer = TransactionWriter(store)
        self.starter = Starter(state, self.writer.save, self._learn)
        self._site = site
        self._state = state
        self._store = store
        self._commissioned: set[str] = set()
        self._last_id = 0
        self._steps = ClockStepDetector(state.clock)
        self._writes: Counter[str] = Counter()
        self._writes_day = self._today()
        self.reconfigure(site)

    def reconfigure(self, site: Site) -> None:
        self._site = site
        before, self.chargers = self.chargers, {}
        for charger in before.values():
            for connector in charger.connectors.values():
                self.starter.forget(connector)
        for connector in site.connectors.values():
            name = connector.charger_id
            if name not in self.chargers:
                known = before.pop(name, None) or ChargerRecord(
                    TransactionTracker(name, self._new_id, self.writer.save)
                )
                known.connectors, known.told = {}, {}
                self.trouble(name, "connector", None)
                known.transactions.rated_kw = max(connector.max_kw, connector.max_discharge_kw)
                known.transactions.connectors = connector.group.connectors
                self.chargers[name] = known
            self.chargers[name].connectors[connector.number] = connector
        for charger in self.chargers.values():
            self._tell_traits(charger)
            self._tell_sessions(charger, resumed=True)
        for name in before:
            for kind in _TROUBLES:
                self.trouble(name, kind, None)

    def restore(self, saved: StoredTransactions) -> None:
        self._last_id = max(self._last_id, saved.last_id)
        self._commissioned |= saved.commissioned
        self.follow_clock()
        now = self._state.clock.now()
        for name in saved.learned.keys() & self.chargers.keys():
            ours, stored = self.chargers[name].traits, saved.learned[name]
            self.chargers[name].traits = traits.ChargerTraits(
                ours.ends_on_zero or stored.ends_on_zero,
                ours.default_leases | stored.default_leases,
            )
            self._tell_traits(self.chargers[name])
        for transaction in reversed(saved.transactions):
            charger = self.chargers.get(transaction.charger_id)
            if charger and (stand_in := charger.transactions.restore(transaction, now)):
                self._store.submit(partial(transactions.delete, stand_in))
                self._rename_session(charger, stand_in, transaction.id)
        for charger in self.chargers.values():
            for number, status in charger.statuses.items():
                if status in (Status.AVAILABLE, Status.FINISHING):
                    charger.transactions.presume_ended(number, now)
            self._tell_sessions(charger, resumed=True)

    def start_of(self, transaction: Transaction) -> Start | None:
        """None if its start was never seen."""
        if transaction.progress.start_key is None:
            return None
        stamp = transaction.progress.first_stamp
        age_s = self._state.clock.now() - transaction.started
        # A negative age shows that the host's clock is the one in doubt.
        return Start(stamp, age_s) if transaction.restored and age_s > 0 else Start(stamp)

    def name_transaction(self, station: str, number: int, name: str | None) -> Receipt | None:
        """The id that a 1.6 charger is given for it, or None while a back end is being asked."""
        charger = self.chargers[station]
        if (transaction := charger.transactions.numbered(number)) is None:
            return None
        transaction.progress.lacks_id = name is None
        transaction.transaction_id = name or transaction.transaction_id
        self._tell_sessions(charger)
        return Receipt(number, self.writer.save(transaction))

    def decommission(self, station: str) -> None:
        """It may hold another system's profiles again, which must be cleared before control."""
        if station in self._commissioned:
            self._commissioned.remove(station)
            self._store.submit(partial(transactions.forget_commissioned, station))

    def follow_clock(self) -> None:
        """Move transactions' times after a step of the host's clock. Call it before dating any."""
        if step_s := self._steps.step_s():
            # A step soon after the start shows that the clock was wrong from boot, so
            # transactions that have already ended move too, as stored energy does.
            booting = self._state.clock.monotonic() - self._state.started <= RECENT_S
            for charger in self.chargers.values():
                charger.transactions.follow_clock(step_s, ended_too=booting)

    def _learn(self, station: str, learned: traits.ChargerTraits) -> None:
        charger = self.chargers[station]
        if learned != charger.traits:
            charger.traits = learned
            self._store.submit(partial(traits.save, station, learned))
            self._tell_traits(charger)

    def _tell_traits(self, charger: ChargerRecord) -> None:
        for number, connector in charger.connectors.items():
            self._state.connectors[connector.id].ends_on_zero = charger.traits.ends_on_zero
            self._state.chargers.lease_outlasts(
                connector.id, number in charger.traits.default_leases
            )

    def _rename_session(self, charger: ChargerRecord, old_id: int, new_id: int) -> None:
        for number, running in charger.transactions.running.items():
            connector = charger.connectors.get(number)
            session = connector and self._state.connectors[connector.id].session
            if session and session.transaction_id == str(old_id):
                session.transaction_id = str(new_id)
                session.arrived = min(session.arrived, running.started)

    def writes_today(self) -> Counter[str]:
        if self._writes_day != self._today():
            self._writes, self._writes_day = Counter(), self._today()
        return self._writes

    def count_write(self, station: str, outcome: ProfileResult) -> None:
        if outcome is not ProfileResult.REFUSED:
            self.writes_today()[station] += 1

    def _today(self) -> int:
        return datetime.fromtimestamp(self._state.clock.now(), self._site.zone).toordinal()

    def _new_id(self) -> int:
        by_time = int(self._state.clock.now()) - _ID_EPOCH
        # A clock that is wrong by decades must not use up the 31 bits that chargers keep.
        self._last_id = max(self._last_id + 1, by_time if by_time < 2**30 else 0)
        return self._last_id

    # The central system's Listener

    def connected(self, station: str, version: Version) -> None:
        charger = self.chargers[station]
        charger.version, charger.statuses = version, {}
        self.follow_clock()
        self._state.chargers.connected(station, version)
        for number in charger.transactions.running.keys() & charger.connectors.keys():
            self._tell_needs(charger, number)  # Whether it can discharge depends on the version.

    def disconnected(self, station: str) -> None:
        self._state.chargers.lost(station)
        if charger := self.chargers.get(station):
            for connector in charger.connectors.values():
                self.starter.forget(connector)

    def booted(self, station: str, identity: Identity) -> None:
        self.chargers[station].identity = identity

    def leases_in_doubt(self, station: str) -> None:
        if version := self.chargers[station].version:
            self._state.chargers.connected(station, version)

    def is_commissioned(self, station: str) -> bool:
        return station in self._commissioned

    def running(self, station: str, connector: int) -> int | None:
        transaction = self.chargers[station].transactions.running.get(connector)
        return transaction.id if transaction else None

    def unsampled(self, station: str, seconds: float) -> list[int]:
        charger, before = self.chargers[station], self._state.clock.monotonic() - seconds
        return [n for n in charger.transactions.running if charger.sampled.get(n, 0) < before]

    def default_leases(self, station: str) -> frozenset[int]:
        return self.chargers[station].traits.default_leases

    def note_default_lease(self, station: str, connector: int, held: bool) -> None:
        known = self.chargers[station].traits
        leases = known.default_leases | {connector} if held else known.default_leases - {connector}
        self._learn(station, replace(known, default_leases=leases))

    def fallback(self, station: str, outcome: ProfileResult) -> None:
        stored = outcome is ProfileResult.ACCEPTED
        self.count_write(station, outcome)
        for connector in self.chargers[station].connectors.values():
            self._state.chargers.fallback_answered(connector.id, stored)
        if stored and station not in self._commissioned:
            self._commissioned.add(station)
            self._store.submit(partial(transactions.note_commissioned, station))

    def trouble(self, station: str, kind: str, message: str | None) -> None:
        self._state.alarms.set(f"charger_{kind}", station, message and f"{station}: {message}")

    def authorize(self, station: str, id_tag: str) -> Permission:
        site = self._site
        vehicle = site.vehicle_for(id_tag)
        if vehicle is None:
            own_tag = self.chargers[station].connectors[1].group.remote_start_id_tag
            if own_tag and id_tag.casefold() == own_tag.casefold():
                return Permission.CHARGE
            refuses = site.ocpp.unknown_id_tags == "refuse" and site.policy.mode != "shadow"
            return Permission.NONE if refuses else Permission.CHARGE
        charger_can = self.chargers[station].connectors[1].max_discharge_kw > 0
        if charger_can and vehicle.group.max_discharge_kw != 0 and site.policy.mode != "shadow":
            return Permission.CHARGE_AND_DISCHARGE
        return Permission.CHARGE

    def status(self, station: str, number: int, status: Status) -> None:
        charger = self.chargers[station]
        if number == 0:
            self._state.chargers.station_status_reported(station, status is Status.FAULTED)
        if number not in charger.connectors:
            return
        self.follow_clock()
        now = self._state.clock.now()
        before = charger.statuses.get(number)
        # On 2.x only the transaction says more than that the connector is occupied.
        says_less = status is Status.OCCUPIED and charger.version is not Version.V16
        running = charger.transactions.running.get(number)
        if says_less and running and before in _IN_TRANSACTION:
            return
        if says_less and running and before is None and running.progress.suspended:
            status = Status.SUSPENDED_EV
        self._note_status(charger, number, status)
        if before is None and self._state.connectors[charger.connectors[number].id].needs_restart:
            self.leases_in_doubt(station)  # Only now is its vehicle known to be there.
        if status in (Status.AVAILABLE, Status.FINISHING):
            charger.early_needs.pop(number, None)
            charger.transactions.presume_ended(number, now)
        elif status is Status.CHARGING and not running:
            last = charger.transactions.last_at(number)
            paused_at = last.ended if last and last.progress.parked == "paused" else None
            if paused_at is None or now - paused_at > _LATE_STATUS_S:
                charger.transactions.presume_running(number, now)
        self._tell_sessions(charger)

    def fault(self, station: str, number: int, fault: Fault | None) -> None:
        said = faults.Fault(*fault).printable() if fault else None
        if number == 0:
            self._state.chargers.station_fault_reported(station, said)
        elif connector := self.chargers[station].connectors.get(number):
            self._state.chargers.fault_reported(connector.id, said)

    def report(self, station: str, report: TransactionReport) -> Receipt | None:
        self.follow_clock()
        charger, now = self.chargers[station], self._state.clock.now()
        transaction, repeat = charger.transactions.enter(report, now)
        number = (transaction.connector if transaction else report.connector) or 0
        if number in charger.connectors and not repeat:
            self._follow(charger, number, transaction, report)
        elif transaction is None and report.connector == 0 and report.readings:
            charger.station_kw = report.readings[-1].kw
        if transaction is None:
            return None
        if charger.version is not Version.V16 and not repeat:
            self._note_readiness(station, number, transaction, report)
        if number > len(charger.connectors):
            message = f"connector {number} is in use, and not controlled. Raise `connectors`."
            self.trouble(station, "connector", message)
        ended = report.stage is TransactionStage.ENDED
        if ended and not repeat:
            self.starter.note_end(charger, transaction)
        if number in charger.connectors:
            self.starter.review(charger, charger.connectors[number])
        if TransactionFlag.ENERGY_MISMATCH in transaction.flags:
            message = "its energy register counts far less than its power. Check `energy_scale`."
            self.trouble(station, "energy", message)
        elif ended and transaction.progress.expected_kwh > _ENERGY_PROOF_KWH:
            self.trouble(station, "energy", None)
        return Receipt(transaction.id, self.writer.save(transaction))

    def needs(self, station: str, number: int, needs: Needs) -> None:
        charger = self.chargers[station]
        if number not in charger.connectors:
            return
        self.follow_clock()
        charger.early_needs[number] = needs
        if number in charger.transactions.running:
            self._tell_needs(charger, number)
            # The standard asks for a new profile after each statement of needs.
            self.leases_in_doubt(station)

    # The live state

    def _note_readiness(
        self, station: str, number: int, transaction: Transaction, report: TransactionReport
    ) -> None:
        """On 2.x a Relative profile counts from when the vehicle is plugged in and authorized."""
        unready = self.chargers[station].unready
        is_ready = transaction.id_tag is not None and not report.unplugged
        if report.stage is TransactionStage.STARTED and not is_ready:
            unready[number] = transaction.id
        elif is_ready and unready.get(number) == transaction.id:
            del unready[number]
            transaction.progress.first_stamp = report.moment.stamp
            self.leases_in_doubt(station)

    def _note_status(self, charger: ChargerRecord, number: int, status: Status) -> None:
        if charger.statuses.get(number) is not status:
            charger.statuses[number] = status
            self._state.chargers.status_reported(charger.connectors[number].id, status.capitalize())

    def _follow(
        self,
        charger: ChargerRecord,
        number: int,
        transaction: Transaction | None,
        report: TransactionReport,
    ) -> None:
        """Bring the connector's session, status and power in the live state up to date."""
        tracker, live = charger.transactions, is_live(report)
        is_empty = charger.statuses.get(number) in (Status.AVAILABLE, Status.FINISHING)
        if is_empty and not live:  # A replayed queue tells of a vehicle that has since left.
            tracker.presume_ended(number, self._state.clock.now() - report.moment.age_seconds)
        readings = report.readings if live else ()
        if not (transaction or is_empty or number in tracker.running) and shows_life(report):
            tracker.presume_running(number, self._state.clock.now())
        self._tell_session(charger, number)
        if transaction and tracker.running.get(number) is not transaction:
            return
        # A fault suspends its transaction, so only charging shows that the fault is over.
        is_broken = charger.statuses.get(number) in OUT_OF_ORDER
        outranked = is_broken and report.status is not Status.CHARGING
        if live and transaction and (report.status or is_empty) and not outranked:
            self._note_status(charger, number, report.status or Status.OCCUPIED)
        # A sample of the start is the present one only until a live one has come.
        live_state = self._state.connectors[charger.connectors[number].id]
        has_begun = live_state.reading is not None or bool(transaction and transaction.net_kwh)
        for reading in (r for r in readings if not (r.is_begin and has_begun)):
            charger.sampled[number] = self._state.clock.monotonic()
            kw = self._slope_kw(charger, number, reading) if reading.kw is None else reading.kw
            if reading.kw is not None:
                charger.registers.pop(number, None)
            if kw is not None or reading.soc is not None:
                connector_id = charger.connectors[number].id
                self._state.chargers.metered(
                    connector_id, kw, reading.soc, reading.moment.age_seconds
                )

    def _slope_kw(self, charger: ChargerRecord, number: int, reading: MeterValues) -> float | None:
        """The mean power since the last register, for a charger that meters nothing else."""
        running = charger.transactions.running.get(number)
        if running is None or reading.import_kwh is None or running.progress.power_kw is not None:
            return None
        stamp, net_kwh = reading.moment.stamp, running.net_kwh
        before_stamp, before_kwh = charger.registers.setdefault(number, (stamp, net_kwh))
        if 0 <= stamp - before_stamp < _SHORTEST_SLOPE_S:
            return None
        charger.registers[number] = (stamp, net_kwh)
        unconfirmed = running.flags & {
            TransactionFlag.IMPLAUSIBLE_STEP,
            TransactionFlag.ENERGY_MISMATCH,
        }
        if unconfirmed or not 0 < stamp - before_stamp <= _LONGEST_SLOPE_S:
            return None
        return (net_kwh - before_kwh) * 3600 / (stamp - before_stamp)

    def _tell_sessions(self, charger: ChargerRecord, resumed: bool = False) -> None:
        for number, connector in charger.connectors.items():
            self._tell_session(charger, number, resumed)
            self.starter.review(charger, connector)

    def _tell_session(self, charger: ChargerRecord, number: int, resumed: bool = False) -> None:
        """Tell the live state if the connector's transaction has begun, ended or been named."""
        connector, running = charger.connectors[number], charger.transactions.running.get(number)
        told, live = charger.told.get(number), self._state.connectors[connector.id]
        if running is None:
            self._tell_end(charger, number)
            return
        if live.needs_restart and live.session and _same_tag(running.id_tag, live.session.id_tag):
            live.restart(str(running.id), self._state.clock.monotonic())
        charger.told[number] = (running.id, running.transaction_id, running.id_tag)
        if charger.told[number] == told:
            return
        # One first seen mid-way may hold a lease from before this process, unless it is 1.6
        # saying "Charging" just ahead of its start.
        resumed |= TransactionFlag.NO_START in running.flags and running.transaction_id is not None
        self._state.chargers.session_started(
            connector.id, str(running.id), running.id_tag, running.started, resumed=resumed
        )
        if resumed:
            kw = running.progress.power_kw
            self._state.chargers.last_metered(connector.id, kw, running.net_kwh)
        if told and told[0] == running.id and told[1] != running.transaction_id:
            self.leases_in_doubt(connector.charger_id)  # Only now can a profile name it.
        if not told or told[0] != running.id:
            charger.registers.pop(number, None)
            charger.sampled[number] = self._state.clock.monotonic()
            self.starter.note_running(charger, connector)
            self._tell_needs(charger, number)

    def _tell_end(self, charger: ChargerRecord, number: int) -> None:
        """The session ends with its transaction, unless a zero limit ended that."""
        name = charger.connectors[number].id
        live, told = self._state.connectors[name], charger.told.pop(number, None)
        if paused := self.starter.paused(charger, number):
            if live.session is None:
                self._state.chargers.session_started(
                    name, str(paused.id), paused.id_tag, paused.started, resumed=True
                )
                self._state.chargers.last_metered(name, 0.0, paused.net_kwh)
            live.needs_restart = True
        elif told or live.needs_restart:
            self._state.chargers.session_ended(name)

    def _tell_needs(self, charger: ChargerRecord, number: int) -> None:
        connector, running = charger.connectors[number], charger.transactions.running[number]
        progress = running.progress
        needs = charger.early_needs.pop(number, None)
        if needs is not None:
            # A state of charge is true only when it is given, so it is not kept.
            progress.needs, progress.net_at_needs_kwh = replace(needs, soc=None), running.net_kwh
            self.writer.save(running)
        needs = needs or progress.needs or Needs()
        gained_kwh = (running.net_kwh - progress.net_at_needs_kwh) * connector.efficiency
        # Before 2.1 a vehicle cannot ask to discharge, so the site file decides.
        opted_in = connector.group.negative_limit_discharge
        stated = ChargingNeeds(
            bidirectional=needs.bidirectional if charger.version is Version.V21 else opted_in,
            departure=needs.departure,
            energy_kwh=None if needs.energy_kwh is None else max(0, needs.energy_kwh - gained_kwh),
            soc=needs.soc,
            target_soc=needs.target_soc,
            capacity_kwh=needs.capacity_kwh,
            max_kw=needs.max_charge_kw,
            max_discharge_kw=needs.max_discharge_kw,
        )
        self._state.chargers.needs_reported(connector.id, stated)


def _same_tag(new: str | None, old: str | None) -> bool:
    return not (new and old) or new.casefold() == old.casefold()

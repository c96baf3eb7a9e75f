"""Charging profiles as each version writes them."""

import math
from typing import NamedTuple

from protocols.ocpp.clock import StationClock, write_time
from protocols.ocpp.timing import Timing
from protocols.ocpp.values import Lease, Payload, RateUnit, StationConfig, Version

# One fixed id for each connector and purpose, so that a profile overwrites the one before it.
# They start above the ids that a 2.1 station keeps for itself (MaxExternalConstraintsId).
_FALLBACK_ID = 1000
_LEASE_ID = 2000
_DEFAULT_LEASE_ID = 3000
FALLBACK_START = 1577836800  # 2020: early enough for a running clock, late enough for any firmware
# A start of "now" was seen to lie up to 1 s in MicroOcpp's future, where the fallback applied. The
# remainder is a margin for clocks that differ.
_BACKDATE_SECONDS = 60
MOST_PERIODS = 3  # the setpoint, zero after a discharge, and the fallback
_PILOT_FLOOR_AMPS = 6.0  # the least current that an AC charger can signal


class Dialect(NamedTuple):
    """The form of profile that one station accepts: the choices on which stations differ."""

    unit: RateUnit
    stack_level: int
    periods: int = MOST_PERIODS
    station_wide: bool = True
    """Store the fallback of a lone connector on the station, as connector 0."""
    dynamic: bool = False
    relative: bool = True
    as_default: bool = False
    """A lease is a TxDefaultProfile, which must be at a level above the fallback's."""

    def for_default_leases(self) -> "Dialect":
        """Only Absolute will do: a Relative default would begin again with each transaction."""
        level = self.stack_level + 1
        return self._replace(stack_level=level, dynamic=False, relative=False, as_default=True)


class ProfileWriter(NamedTuple):
    """Builds the payloads that carry a fallback or a lease, in one version and dialect."""

    config: StationConfig
    version: Version
    dialect: Dialect
    clock: StationClock

    def fallbacks(self) -> list[Payload]:
        """The stored defaults, which never end and never discharge."""
        stamped = self.clock.our_time() + self.clock.offset_seconds
        start = write_time(min(FALLBACK_START, stamped - 24 * 3600))
        limits = dict(enumerate(self.config.fallbacks_kw, 1))
        # 2.x refuses a connector's default beside the station's, so connectors that may come to
        # differ each get their own from the start.
        if self.dialect.station_wide and len(limits) == 1:
            limits = {0: limits[1]}
        profile = {"chargingProfilePurpose": "TxDefaultProfile", "chargingProfileKind": "Absolute"}
        return [
            self._request(
                connector,
                _FALLBACK_ID + max(connector, 1),
                profile,
                {"startSchedule": start, "chargingSchedulePeriod": [self._period(0, max(kw, 0))]},
            )
            for connector, kw in limits.items()
        ]

    def lease(self, lease: Lease, seconds: float, timing: Timing) -> Payload:
        """`seconds` is what is left of the lease."""
        profile: Payload = {"chargingProfilePurpose": "TxProfile"}
        number = _LEASE_ID + lease.connector
        if self.dialect.as_default:
            profile["chargingProfilePurpose"] = "TxDefaultProfile"
            number = _DEFAULT_LEASE_ID + lease.connector
        elif lease.transaction_id and self.version is not Version.V16:
            profile["transactionId"] = lease.transaction_id
        elif lease.transaction_id and lease.transaction_id.isdecimal():
            profile["transactionId"] = int(lease.transaction_id)
        if timing.elapsed_seconds is not None:
            # It has no `validTo`, which the station would read by the clock that is in doubt.
            end = timing.elapsed_seconds + seconds
            periods, duration = self._periods(lease, end, self.dialect.periods)
            profile["chargingProfileKind"] = "Relative"
            relative = {"chargingSchedulePeriod": periods, "duration": duration}
            return self._request(lease.connector, number, profile, relative)
        # Backdated by both clocks: until it starts, the station would follow the fallback.
        start = max(0, int(min(timing.now, self.clock.our_time())) - _BACKDATE_SECONDS)
        dynamic = self.is_dynamic(lease, timing)
        most_periods = 1 if dynamic else self.dialect.periods
        periods, duration = self._periods(lease, timing.now + seconds - start, most_periods)
        # Stations differ in which of `duration` and `validTo` they honour.
        profile["validTo"] = write_time(start + duration)
        profile["chargingProfileKind"] = "Dynamic" if dynamic else "Absolute"
        schedule: Payload = {"chargingSchedulePeriod": periods}
        if dynamic:  # Its duration counts from each update, and `validTo` stays as it is.
            schedule["duration"] = max(1, int(seconds))
        else:
            schedule |= {"startSchedule": write_time(start), "duration": duration}
        return self._request(lease.connector, number, profile, schedule)

    def is_dynamic(self, lease: Lease, timing: Timing) -> bool:
        """Only `validTo` ends a Dynamic profile on time, so it needs a sure clock."""
        absolute = timing.is_sure and timing.elapsed_seconds is None
        return self.dialect.dynamic and lease.is_steady and absolute

    def _periods(self, lease: Lease, end: float, most: int) -> tuple[list[Payload], int]:
        """The setpoint, any zero, and a last second at the fallback in case expiry is ignored."""
        duration = max(2, int(end))
        steps = [(0, lease.kw)]
        zero_from = max(1, int(end - max(0.0, lease.deadline - lease.zero_at)))
        if zero_from < duration - 1:
            steps.append((zero_from, 0.0))
        steps.append((duration - 1, max(self.config.fallbacks_kw[lease.connector - 1], 0)))
        if len(steps) > most:  # It ends where the first period that does not fit would begin.
            steps, duration = steps[:most], steps[most][0]
        return [self._period(*step) for step in steps], duration

    def dynamic_update(self, lease: Lease) -> Payload:
        field = "setpoint" if lease.kw < 0 else "limit"
        return {
            "chargingProfileId": _LEASE_ID + lease.connector,
            "scheduleUpdate": {field: self._rate(lease.kw)},
        }

    def _rate(self, kw: float) -> float:
        """On the station's side and in its unit, rounded towards zero to the decimal of 1.6."""
        kw = self.config.side.to_station(kw)
        size = abs(kw) * 1000
        if self.dialect.unit == "A":
            size /= self.config.voltage * (self.config.phases or 3)
            if self.config.phases and size + 1e-6 < _PILOT_FLOOR_AMPS:
                return 0.0  # The pilot signal has no value between 0 and 6 A.
        rate = math.floor(size * 10 + 1e-5) / 10
        return -rate if kw < 0 and rate else rate

    def _period(self, start: int, kw: float) -> Payload:
        period: Payload = {"startPeriod": start}
        if kw < 0 and self.version is Version.V21:
            # OCPP 2.1's Q03.FR.02 allows no limit beside a setpoint.
            period |= {"operationMode": "CentralSetpoint", "setpoint": self._rate(kw)}
        else:
            period["limit"] = self._rate(kw)
        if self.config.phases:
            period["numberPhases"] = self.config.phases
        return period

    def _request(self, connector: int, number: int, profile: Payload, schedule: Payload) -> Payload:
        profile = {**profile, "stackLevel": self.dialect.stack_level}
        schedule = {**schedule, "chargingRateUnit": self.dialect.unit}
        if self.version is Version.V16:
            profile |= {"chargingProfileId": number, "chargingSchedule": schedule}
            return {"connectorId": connector, "csChargingProfiles": profile}
        profile |= {"id": number, "chargingSchedule": [{"id": number, **schedule}]}
        return {"evseId": connector, "chargingProfile": profile}


def profile_in(request: Payload) -> Payload:
    profile: Payload = request.get("csChargingProfiles") or request["chargingProfile"]
    return profile


def clear_lease_request(version: Version, connector: int, *, as_default: bool) -> Payload:
    number = connector + (_DEFAULT_LEASE_ID if as_default else _LEASE_ID)
    return {"id" if version is Version.V16 else "chargingProfileId": number}


def clear_requests(version: Version) -> tuple[Payload, Payload, Payload]:
    """Clear the defaults, the transaction profiles and the station's maximum."""
    if version is Version.V16:
        key = "chargingProfilePurpose"
        return {key: "TxDefaultProfile"}, {key: "TxProfile"}, {key: "ChargePointMaxProfile"}
    default, transaction, maximum = (
        {"chargingProfileCriteria": {"chargingProfilePurpose": purpose}}
        for purpose in ("TxDefaultProfile", "TxProfile", "ChargingStationMaxProfile")
    )
    return default, transaction, maximum

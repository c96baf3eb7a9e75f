"""A charger's stored profiles: which it takes, and what they allow at a given time."""

import math
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

from simulators.chargers.model import ChargerModel, Quirk

Fields = dict[str, Any]

DEFAULT, TRANSACTION, MAXIMUM = "TxDefaultProfile", "TxProfile", "Maximum"
_PURPOSES = {"ChargePointMaxProfile": MAXIMUM, "ChargingStationMaxProfile": MAXIMUM}
_RECURRENCE_SECONDS = {"Daily": 86400, "Weekly": 7 * 86400}


class Refused(Exception):
    """The charger rejects a profile. The argument is the 2.x reason code."""


class Period(NamedTuple):
    """One step of a schedule: a limit or a setpoint in grid-side kW, from `start` seconds on."""

    start: int
    kw: float
    is_setpoint: bool = False


@dataclass(slots=True)
class Profile:
    """A charging profile as the simulated charger stores it, whatever the version."""

    id: int
    connector: int
    purpose: str
    level: int
    kind: str
    periods: list[Period]
    unit: str = "W"
    start: float | None = None
    duration: float = math.inf
    valid_from: float = -math.inf
    valid_to: float = math.inf
    recurs_seconds: float | None = None
    transaction_id: str | None = None

    def period_at(self, now: float, session_start: float, expires: bool) -> Period | None:
        elapsed = now - (session_start if self.start is None else self.start)
        if self.recurs_seconds and elapsed > 0:
            elapsed %= self.recurs_seconds
        if now < self.valid_from or (
            expires and (now >= self.valid_to or elapsed >= self.duration)
        ):
            return None
        return next((period for period in reversed(self.periods) if period.start <= elapsed), None)


def _seconds(text: str | None, otherwise: float) -> float:
    return otherwise if text is None else datetime.fromisoformat(text).timestamp()


class Profiles:
    """A simulated charger's profiles: it checks, stores, stacks and expires them."""

    def __init__(self, model: ChargerModel) -> None:
        self.stored: dict[int, Profile] = {}
        self.writes = 0
        self._model = model
        if Quirk.STORED_ZERO_BLOCKS_SESSIONS in model.quirks:
            self.stored[11] = Profile(11, 0, MAXIMUM, 0, "Absolute", [Period(0, 0.0)], start=0.0)

    def read(self, connector: int, fields: Fields, now: float) -> Profile:
        """From the `ocpp` package's snake_case fields, of any version."""
        schedule = fields["charging_schedule"]
        schedule = schedule[0] if isinstance(schedule, list) else schedule
        purpose, kind = fields["charging_profile_purpose"], fields["charging_profile_kind"]
        unit, start = schedule["charging_rate_unit"], schedule.get("start_schedule")
        if kind != "Dynamic" and (start is None) != (kind == "Relative"):
            raise Refused("InvalidSchedule")
        transaction_id = fields.get("transaction_id")
        return Profile(
            id=fields["id" if "id" in fields else "charging_profile_id"],
            connector=connector,
            purpose=_PURPOSES.get(purpose) or purpose,
            level=fields["stack_level"],
            kind=kind,
            periods=[self._period(entry, unit) for entry in schedule["charging_schedule_period"]],
            unit=unit,
            start=None if kind == "Relative" else _seconds(start, now),
            duration=schedule.get("duration", math.inf),
            valid_from=_seconds(fields.get("valid_from"), -math.inf),
            valid_to=_seconds(fields.get("valid_to"), math.inf),
            recurs_seconds=_RECURRENCE_SECONDS.get(fields.get("recurrency_kind", "")),
            transaction_id=None if transaction_id is None else str(transaction_id),
        )

    def _period(self, fields: Fields, unit: str) -> Period:
        model = self._model
        mode = fields.get("operation_mode", "ChargingOnly")
        is_setpoint = mode == "CentralSetpoint"
        wanted, unwanted = ("setpoint", "limit") if is_setpoint else ("limit", "setpoint")
        if mode == "Idle":
            return Period(fields["start_period"], 0.0)
        if wanted not in fields or unwanted in fields:
            raise Refused("InvalidSchedule")
        phases = fields.get("number_phases")
        if phases and (model.current == "dc" or phases > model.phases):
            raise Refused("InvalidSchedule")
        kw = float(fields[wanted]) * (model.kw_per_amp if unit == "A" else 1e-3)
        if kw < 0 and not is_setpoint and Quirk.NEGATIVE_LIMIT_DISCHARGE not in model.quirks:
            raise Refused("InvalidSchedule")
        return Period(fields.get("start_period", 0), model.grid_kw(kw), is_setpoint)

    def install(self, profile: Profile) -> None:
        self._check(profile)
        for other in list(self.stored.values()):
            rivals = (other.purpose, other.level) == (profile.purpose, profile.level)
            if not rivals or other.id == profile.id:
                continue
            if self._model.version == "1.6" and other.connector == profile.connector:
                del self.stored[other.id]
            elif self._model.version != "1.6" and (
                other.connector == profile.connector or not (other.connector and profile.connector)
            ):
                raise Refused("DuplicateProfile")
        self.stored[profile.id] = profile
        self.writes += 1

    def _check(self, profile: Profile) -> None:
        model = self._model
        starts = [period.start for period in profile.periods]
        if starts[:1] != [0] or any(later <= earlier for earlier, later in pairwise(starts)):
            raise Refused("InvalidSchedule")
        if len(starts) > (1 if profile.kind == "Dynamic" else model.max_periods):
            raise Refused("InvalidSchedule")
        if profile.unit not in model.units:
            raise Refused("UnsupportedRateUnit")
        top = model.max_stack_level - (Quirk.ADVERTISED_STACK_LEVEL_REFUSED in model.quirks)
        if profile.level > top:
            raise Refused("InvalidStackLevel")
        if profile.kind == "Dynamic" and not model.dynamic_profiles:
            raise Refused("UnsupportedKind")
        if profile.kind == "Relative" and Quirk.NO_RELATIVE_PROFILES in model.quirks:
            raise Refused("UnsupportedKind")
        if profile.purpose not in (DEFAULT, TRANSACTION, MAXIMUM):
            raise Refused("UnsupportedPurpose")
        if profile.purpose == MAXIMUM and (profile.connector or profile.kind == "Relative"):
            raise Refused("InvalidProfile")

    def update_dynamic(self, number: int, fields: Fields, now: float) -> Profile:
        profile = self.stored.get(number)
        if profile is None or profile.kind != "Dynamic":
            raise Refused("InvalidProfile")
        mode = "CentralSetpoint" if profile.periods[0].is_setpoint else "ChargingOnly"
        profile.periods = [self._period({**fields, "operation_mode": mode}, profile.unit)]
        profile.start = now
        return profile

    def clear(
        self,
        number: int | None = None,
        connector: int | None = None,
        purpose: str | None = None,
        level: int | None = None,
    ) -> bool:
        """Remove what matches all that is given, and say whether anything did."""
        wanted = (number, connector, _PURPOSES.get(purpose or "", purpose), level)
        sticky = Quirk.CLEAR_FAILS_AT_LEVEL_0 in self._model.quirks
        found = [
            profile.id
            for profile in self.stored.values()
            for has in [(profile.id, profile.connector, profile.purpose, profile.level)]
            if all(want in (None, value) for want, value in zip(wanted, has, strict=True))
            and not (sticky and profile.level == 0)
        ]
        for key in found:
            del self.stored[key]
        return bool(found)

    def end_transaction(self, connector: int) -> None:
        self.stored = {
            key: profile
            for key, profile in self.stored.items()
            if (profile.purpose, profile.connector) != (TRANSACTION, connector)
        }

    def in_force(
        self, purpose: str, connector: int, now: float, session_start: float
    ) -> Period | None:
        """The highest valid level wins, and a connector's own beats the station's."""
        expires = Quirk.IGNORES_EXPIRY not in self._model.quirks
        for profile in sorted(self.stored.values(), key=lambda p: (-p.level, -p.connector)):
            applies = profile.purpose == purpose and profile.connector in (0, connector)
            if applies and (period := profile.period_at(now, session_start, expires)):
                return period
        return None

"""The site file as a whole."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from difflib import get_close_matches
from functools import cached_property
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Field, field_validator, model_validator

from gateway.site.base import LivePath, Name, NonNegative, Positive, Section, SitePath
from gateway.site.billing import BillingSettings
from gateway.site.duties import DispatchSettings, DutyTemplate, forerunners
from gateway.site.ems import EmsSettings, MeterSettings
from gateway.site.equipment import ChargerGroup, Circuit, VehicleGroup
from gateway.site.feeds import FeedSettings, MqttSettings
from gateway.site.ieee2030_5 import Ieee20305Settings
from gateway.site.notifications import Destinations
from gateway.site.ocpp import OcppSettings
from gateway.site.openadr import OpenAdrSettings
from gateway.site.places import Apron, Place
from gateway.site.programs import ProgramSettings
from gateway.site.regulation import RegulationSettings
from gateway.site.web import WebSettings
from gateway.site.wiring import (
    Connector,
    Limit,
    Vehicle,
    connectors_of,
    limits_of,
    overloaded,
    seated,
    with_fallbacks,
)

# The largest site that is measured to react to a jump in load within 1 s (docs/performance.md).
MAX_CONNECTORS = 2000
# Of the import limit. A judgement: the building's load is unknown on the fallback, so a large share
# could trip the connection, and with none a vehicle gains nothing while the gateway is down.
_DEFAULT_FALLBACK_SHARE = 0.1
# By whether the site has places. A judgement: a usual drive to a charger, and only plugging in.
_DRIVE_MINUTES = {False: 5.0, True: 1.0}


class SiteSettings(Section):
    """The depot and its connection to the grid."""

    name: Name
    """Shown on the dashboard and in reports."""
    timezone: str
    """The IANA zone that the tariff's hours are in, such as `America/New_York`."""
    tariff: SitePath
    """A URDB record (`.json` or `.csv`) or a typed tariff (`.toml`)."""
    import_limit_kw: Positive
    """The most that the whole site may draw at any moment."""
    export_limit_kw: NonNegative = 0
    """The most that discharge may push into the grid."""
    fallback_kw: NonNegative | None = None
    """What all chargers share when site load is unknown or the gateway is gone. It must be safe
    at the building's highest load. By default a tenth of the import limit, or less so as to leave
    half of every circuit free."""
    margin_kw: NonNegative | None = None
    """Kept clear of the import and export limits, for the building's flicker. By default 1% of
    the import limit, and 0 without a meter. A circuit with a meter keeps 1% of its limit clear,
    unless this is 0."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(
                f'{name!r} is not a time zone; use an IANA name such as "America/New_York"'
            ) from None
        return name

    @model_validator(mode="after")
    def _within_the_limit(self) -> Self:
        for key in ("fallback_kw", "margin_kw"):
            if (getattr(self, key) or 0) > self.import_limit_kw:
                raise ValueError(
                    f"{key} is above import_limit_kw ({self.import_limit_kw:g}); lower it"
                )
        return self


class PolicySettings(Section):
    """How the controller trades and how careful it is."""

    mode: Literal["control", "shadow"] = "control"
    """In `shadow` the gateway decides and records, but sends no setpoint."""
    shortfall_cost_per_kwh: NonNegative = 5.0
    """The cost of a kWh missing at departure."""
    v2g_guard_minutes: NonNegative = 30
    """No discharge this close to a duty or a departure."""
    lease_seconds: Annotated[float, Field(ge=10, le=86400, strict=True)] = 300
    """How long a setpoint outlives the gateway. Longer means fewer writes to the chargers."""
    turn_minutes: Positive = 15
    """How long a turn lasts when there is too little power to give every charger its minimum."""
    usual_stay_minutes: Positive = 240
    """How long a vehicle that is not in this file is taken to stay."""
    load_forecast: LivePath | None = None
    """A load file that another system keeps filled with its forecast. It is read again whenever
    it changes, and used in place of the gateway's own forecast where it has a value."""


class StoreSettings(Section):
    """The SQLite file."""

    path: LivePath | None = None
    """By default `state.db` in systemd's state directory, or else beside the site file."""
    retention_days: Annotated[int, Field(ge=62, strict=True)] = 800
    """Older intervals, transactions, events and log entries are deleted. Peaks are kept."""


class Site(Section):
    """A whole site file."""

    site: SiteSettings
    policy: PolicySettings = PolicySettings()
    billing: BillingSettings = BillingSettings()
    chargers: list[ChargerGroup] = Field(min_length=1)
    vehicles: list[VehicleGroup] = []
    circuits: list[Circuit] = []
    meter: MeterSettings | None = None
    extra_meters: list[MeterSettings] = []
    ems: EmsSettings = EmsSettings()
    ocpp: OcppSettings = OcppSettings()
    openadr: OpenAdrSettings | None = None
    ieee2030_5: Ieee20305Settings | None = None
    programs: list[ProgramSettings] = []
    regulation: RegulationSettings | None = None
    mqtt: MqttSettings | None = None
    feeds: list[FeedSettings] = []
    duties: list[DutyTemplate] = []
    places: list[Place] = []
    dispatch: DispatchSettings = DispatchSettings()
    web: WebSettings = WebSettings()
    notifications: Destinations = []
    store: StoreSettings = StoreSettings()

    @cached_property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.site.timezone)

    @cached_property
    def apron(self) -> Apron:
        return Apron(self.places)

    def place_of(self, connector: Connector) -> int:
        """Its number on the `apron`."""
        return self.apron.number(connector.group.place or self.dispatch.depot)

    @property
    def drive_minutes(self) -> float:
        """What each stop at a charger takes, besides the way between places."""
        given = self.dispatch.drive_minutes
        return _DRIVE_MINUTES[bool(self.places)] if given is None else given

    @cached_property
    def meters(self) -> list[MeterSettings]:
        """The meters whose sum is the site's load."""
        return [self.meter, *self.extra_meters] if self.meter else []

    @cached_property
    def _bare_connectors(self) -> list[Connector]:
        """Without their fallbacks."""
        return list(connectors_of(self.chargers))

    @cached_property
    def limits(self) -> list[Limit]:
        return limits_of(self._bare_connectors, self.circuits)

    @cached_property
    def fallback_kw(self) -> float:
        if self.site.fallback_kw is not None:
            return self.site.fallback_kw
        connectors = self._bare_connectors
        own = {connector.id: connector.own_fallback_kw or 0.0 for connector in connectors}
        own_kw = sum(own.values())
        shared_kw = max(0.0, _DEFAULT_FALLBACK_SHARE * self.site.import_limit_kw - own_kw)
        # Empty connectors keep their fallbacks free on a circuit, so these must not fill it.
        halves = [
            replace(limit, limit_kw=(limit.limit_kw + limit.total_kw(own)) / 2)
            for limit in self.limits
        ]
        if not halves:
            return own_kw + shared_kw
        while shared_kw and overloaded(with_fallbacks(connectors, own_kw + shared_kw), halves):
            shared_kw = 0.8 * shared_kw if shared_kw > 0.1 else 0.0
        return own_kw + shared_kw

    @cached_property
    def connectors(self) -> dict[str, Connector]:
        connectors = with_fallbacks(self._bare_connectors, self.fallback_kw)
        return {connector.id: connector for connector in connectors}

    @cached_property
    def fleet(self) -> dict[str, Vehicle]:
        return {name: Vehicle(name, group) for group in self.vehicles for name in group.ids}

    @cached_property
    def kinds(self) -> list[str]:
        """Of the vehicles, in the file's order."""
        return list(dict.fromkeys(group.kind for group in self.vehicles))

    @cached_property
    def plugs_differ(self) -> bool:
        """Whether some charger does not fit some vehicle."""
        return not all(group.fits(kind) for group in self.chargers for kind in self.kinds)

    def kinds_at(self, chargers: ChargerGroup) -> frozenset[str]:
        """Those that their plug fits."""
        return frozenset(filter(chargers.fits, self.kinds))

    @property
    def regulars(self) -> list[tuple[Vehicle | None, Connector]]:
        """For simulated visits: a connector for each vehicle, or all for unlisted ones."""
        guests = [(None, connector) for connector in self.connectors.values() if not self.fleet]
        return [*seated(self.fleet.values(), self.connectors.values()), *guests]

    @cached_property
    def _tags(self) -> list[tuple[str, Vehicle]]:
        # OCPP compares id tags without regard to case.
        return [
            (tag.casefold(), vehicle) for vehicle in self.fleet.values() for tag in vehicle.tags
        ]

    @cached_property
    def _vehicle_by_tag(self) -> dict[str, Vehicle]:
        return dict(self._tags)

    def vehicle_for(self, id_tag: str | None) -> Vehicle | None:
        return self._vehicle_by_tag.get(id_tag.casefold()) if id_tag else None

    def changed(self, **sections: object) -> "Site":
        """A copy with some sections replaced. `model_copy` would keep the cached views."""
        return Site.model_validate(
            {key: getattr(self, key) for key in Site.model_fields} | sections
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        count = sum(len(group.ids) * group.connectors for group in self.chargers)
        if count > MAX_CONNECTORS:
            raise ValueError(
                f"[[chargers]]: {count} connectors are more than the {MAX_CONNECTORS} that one "
                "gateway supports; split the depot between gateways"
            )
        _refuse_repeats("[[chargers]]", "id", (i for group in self.chargers for i in group.ids))
        _refuse_repeats("[[chargers]]", "connector", (c.id for c in self._bare_connectors))
        _refuse_repeats("[[vehicles]]", "id", (i for group in self.vehicles for i in group.ids))
        _refuse_repeats("[[vehicles]]", "id tag", (tag for tag, _ in self._tags))
        _refuse_repeats("[[circuits]]", "id", (circuit.id for circuit in self.circuits))
        _refuse_repeats("[[feeds]]", "name", (feed.name for feed in self.feeds))
        self._check_meters()
        for name in self.mqtt.vehicle_names.values() if self.mqtt else ():
            if name not in self.fleet:
                raise ValueError(
                    f"[mqtt] vehicle_names: no vehicle has the id {name!r}; correct it"
                )
        self._check_kinds()
        forerunners(self.duties)
        self._check_places()
        self._check_fallbacks()
        return self

    def _check_kinds(self) -> None:
        kinds, named = self.kinds, [("[[duties]]", duty.kind) for duty in self.duties]
        # A site that lists no vehicles sends none anywhere, so its plugs may be of any kind.
        for group in self.chargers if kinds else ():
            named += ((f"[[chargers]]: the kinds of {group.ids[0]}", k) for k in group.kinds or ())
        for place, kind in named:
            if kind not in kinds:
                near = get_close_matches(kind.casefold(), kinds, n=1)
                hint = f" (did you mean {near[0]!r}?)" if near else ""
                raise ValueError(
                    f"{place}: no vehicle is of kind {kind!r}{hint}; correct the kind, "
                    "or set it under [[vehicles]]"
                )

    def _check_places(self) -> None:
        _refuse_repeats("[[places]]", "id", (place.id.casefold() for place in self.places))
        self.apron.check(self.dispatch.depot, "[dispatch] depot")
        for group in self.chargers:
            self.apron.check(group.place, f"[[chargers]]: the place of {group.ids[0]}")
            if self.places and not (group.place or self.dispatch.depot):
                raise ValueError(
                    f"[[chargers]]: {group.ids[0]} has no place; give it one, or name a depot "
                    "under [dispatch]"
                )

    def _check_meters(self) -> None:
        if self.extra_meters and not self.meter:
            raise ValueError("[[extra_meters]] are added to [meter]; make one of them [meter]")
        if any(not meter.power_roles for meter in self.meters):
            raise ValueError("[meter]: a site meter needs a power point; add power, or a model")
        for circuit in self.circuits:
            if circuit.limit_kw and circuit.meter and not circuit.meter.power_roles:
                raise ValueError(
                    f"[[circuits]]: {circuit.id!r} has limit_kw, so its meter needs power; add it"
                )

    def _check_fallbacks(self) -> None:
        connectors = list(self.connectors.values())
        total_kw = sum(connector.fallback_kw for connector in connectors)
        allowed_kw = min(self.fallback_kw, self.site.import_limit_kw)
        unlimited = any(connector.group.unlimited_after_reboot for connector in connectors)
        note = " (with unlimited_after_reboot, a fallback is full power)" if unlimited else ""
        if total_kw > allowed_kw + 1e-6:
            raise ValueError(
                f"[[chargers]]: their own fallback_kw add up to {total_kw:g} kW, more than the "
                f"site's {allowed_kw:g} kW{note}; lower them, or raise [site] fallback_kw"
            )
        if found := overloaded(connectors, self.limits):
            limit, load_kw = found
            raise ValueError(
                f"[site] fallback_kw: on their fallbacks the chargers and base load put "
                f"{load_kw:.1f} kW on {limit.name}, which carries {limit.limit_kw:.1f} kW; lower "
                f"fallback_kw, or give those chargers a smaller fallback_kw of their own{note}"
            )
        for connector in connectors:
            if connector.group.needs_nonzero_fallback and not connector.fallback_kw:
                raise ValueError(
                    f"[site] fallback_kw: {connector.id} needs a fallback above zero and none is "
                    "left for it; raise fallback_kw"
                )


def _refuse_repeats(table: str, what: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{table}: the {what} {name!r} is used {count} times; keep one")

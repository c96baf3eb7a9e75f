"""What the depot has seen, for forecasts and baselines."""

from dataclasses import dataclass, field

POWER_KEPT_S, STAYS_KEPT_S = 400 * 86400, 70 * 86400


@dataclass(frozen=True, slots=True)
class PastStay:
    outlet_id: str
    vehicle_id: str | None
    arrival: float
    departure: float
    need_kwh: float
    """What the battery had to gain on arrival or, where that was not known, what it did gain."""
    arrival_soc: float | None = None


@dataclass(frozen=True, slots=True)
class Standstill:
    """A meter has shown this one value since then."""

    meter: str
    kw: float
    since: float


@dataclass(frozen=True, slots=True)
class Terms:
    """The most that an outlet may hold from this gateway, whatever the site file says by now."""

    outlet_id: str
    lease_s: float
    max_kw: float
    max_discharge_kw: float
    fallback_kw: float


@dataclass(slots=True)
class History:
    """Mean power by the start of each quarter hour. One that was not metered is absent."""

    load_kw: dict[int, float] = field(default_factory=dict)
    """The site without the chargers, net of solar."""
    site_kw: dict[int, float] = field(default_factory=dict)
    solar_kw: dict[int, float] = field(default_factory=dict)
    stays: list[PastStay] = field(default_factory=list)
    """In order of departure."""
    peaks: dict[str, dict[str, float]] = field(default_factory=dict)
    """kW by billing period and demand charge."""
    standstills: dict[str, Standstill] = field(default_factory=dict)
    """The last of each meter."""
    terms: dict[str, Terms] = field(default_factory=dict)
    """By outlet id."""

    def forget_old(self, now: float) -> None:
        for series in (self.load_kw, self.site_kw, self.solar_kw):
            for start in [start for start in series if start < now - POWER_KEPT_S]:
                del series[start]
        self.stays[:] = [stay for stay in self.stays if stay.departure >= now - STAYS_KEPT_S]

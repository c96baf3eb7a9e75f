"""What the depot has seen, for forecasts and baselines."""

from dataclasses import dataclass, field

from gateway.state.energy import SiteEnergy
from gateway.state.register import EnergyRegister

# Power for a year and a month, so that last year's season is known. Sessions for twice the five
# weeks that the arrival forecast uses.
POWER_KEPT_S, SESSIONS_KEPT_S = 400 * 86400, 70 * 86400


@dataclass(frozen=True, slots=True)
class SessionRecord:
    """A session that has ended, as the forecasts learn from it."""

    connector_id: str
    vehicle_id: str | None
    """See `habits_name`."""
    arrival: float
    departure: float
    need_kwh: float
    """What the battery had to gain on arrival or, where that was not known, what it did gain."""
    arrival_soc: float | None = None
    """With it, `need_kwh` is the whole need."""
    ended_full: bool | None = None
    """It had stopped taking power. None in a record of a release that did not note this."""
    stated_departure: float | None = None
    stated_kwh: float | None = None
    stopped_soc: float | None = None
    """Where it last stopped taking power, after it had taken some."""
    highest_soc: float | None = None


def habits_name(vehicle_id: str | None, id_tag: str | None) -> str | None:
    """Whose stay it is. An id tag that the site file does not list has habits all the same."""
    return vehicle_id or (f"tag {id_tag.casefold()}" if id_tag else None)


@dataclass(frozen=True, slots=True)
class FrozenReading:
    """A meter has shown this one value since then."""

    meter: str
    kw: float
    since: float


@dataclass(frozen=True, slots=True)
class LeaseTerms:
    """The most that a connector may hold from this gateway, whatever the site file says by now."""

    connector_id: str
    lease_s: float
    max_kw: float
    max_discharge_kw: float
    fallback_kw: float

    def widened(self, other: "LeaseTerms") -> "LeaseTerms":
        return LeaseTerms(
            self.connector_id,
            max(self.lease_s, other.lease_s),
            max(self.max_kw, other.max_kw),
            max(self.max_discharge_kw, other.max_discharge_kw),
            max(self.fallback_kw, other.fallback_kw),
        )


@dataclass(slots=True)
class History:
    """Mean power by the start of each quarter hour. One that was not metered is absent."""

    base_load_kw: dict[int, float] = field(default_factory=dict)
    """The site without the chargers, net of solar."""
    site_kw: dict[int, float] = field(default_factory=dict)
    solar_kw: dict[int, float] = field(default_factory=dict)
    sessions: list[SessionRecord] = field(default_factory=list)
    """In order of departure."""
    peaks: dict[str, dict[str, float]] = field(default_factory=dict)
    """kW by billing period and demand charge."""
    frozen_readings: dict[str, FrozenReading] = field(default_factory=dict)
    """The last of each meter."""
    lease_terms: dict[str, LeaseTerms] = field(default_factory=dict)
    """By connector id."""
    peak_windows: dict[tuple[str, str], tuple[float, int | None]] = field(default_factory=dict)
    """The start and the length of the window that set each of the peaks."""
    energy: SiteEnergy = field(default_factory=SiteEnergy, compare=False)
    register: EnergyRegister = field(default_factory=EnergyRegister, compare=False)

    def merge(self, stored: "History") -> None:
        """Take in what was read late. It is done in place, as the forecasts hold these series."""
        self.base_load_kw.update(stored.base_load_kw)
        self.site_kw.update(stored.site_kw)
        self.solar_kw.update(stored.solar_kw)
        sessions = {
            (session.connector_id, session.arrival): session
            for session in (*stored.sessions, *self.sessions)
        }
        self.sessions[:] = sorted(sessions.values(), key=lambda session: session.departure)
        for (period, charge), window in stored.peak_windows.items():
            kw, peaks = stored.peaks[period][charge], self.peaks.setdefault(period, {})
            if kw > peaks.get(charge, 0.0):
                peaks[charge], self.peak_windows[period, charge] = kw, window
        for meter, frozen in stored.frozen_readings.items():
            self.frozen_readings.setdefault(meter, frozen)
        for connector_id, terms in stored.lease_terms.items():
            held = self.lease_terms.setdefault(connector_id, terms)
            if held.widened(terms) != held:
                self.lease_terms[connector_id] = held.widened(terms)
        self.energy.merge(stored.energy)

    def forget_old(self, now: float) -> None:
        for series in (self.base_load_kw, self.site_kw, self.solar_kw):
            for start in [start for start in series if start < now - POWER_KEPT_S]:
                del series[start]
        self.sessions[:] = [
            session for session in self.sessions if session.departure >= now - SESSIONS_KEPT_S
        ]

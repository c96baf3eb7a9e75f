"""The desk and the depot, as one utility's client sees them."""

import math
from datetime import UTC, datetime
from statistics import fmean

from gateway.control.commands import Kind
from gateway.utility.desk import UtilityDesk
from gateway.utility.entry import Basis
from gateway.utility.present import fleet_kw, present_basis
from optimizer.settlement import quarters
from protocols.grid import Absence, Answer, Listing, Reading

_FRESH_S = 10.0
_OVERRIDES = (Kind.STOP, Kind.PAUSE_V2G, Kind.CURTAIL)


class Port:
    def __init__(self, desk: UtilityDesk, source: str, link_name: str) -> None:
        self._desk, self._depot = desk, desk.depot
        self._source, self._link_name = source, link_name

    def listed(self, listing: Listing) -> None:
        self._desk.receive(self._source, listing)

    def answer(self, event_id: str) -> Answer | None:
        if self._depot.site.policy.mode == "shadow":  # it could keep no promise
            return None
        return self._desk.answer(self._source, event_id)

    def link_changed(self, up: bool, detail: str) -> None:
        self._depot.link_changed(self._link_name, up, detail)

    def reading(self) -> Reading:
        snapshot = self._desk.snapshot
        overridden = any(command.kind in _OVERRIDES for command in self._depot.commands.active())
        if snapshot is None or self._depot.clock.now() - snapshot.now > _FRESH_S:
            return Reading(None, None, False, overridden)
        metered = all(stay.kw is not None for stay in snapshot.stays) and not snapshot.unseen_kw
        kw = fleet_kw(snapshot) if metered else None
        return Reading(snapshot.site_kw, kw, not snapshot.fail_safe, overridden)

    def absences(self) -> list[Absence]:
        return [
            Absence(s.id, datetime.fromtimestamp(s.start, UTC), datetime.fromtimestamp(s.end, UTC))
            for s in self._desk.stand_downs()
        ]

    def measure(self, quantity: str, event_id: str, start: datetime, end: datetime) -> float | None:
        if quantity in ("STORAGE_CHARGE_LEVEL", "LOAD_SHED_DELTA_AVAILABLE"):
            # These are known only as they stand, so not for an interval long past.
            recent = self._depot.clock.now() - end.timestamp() <= 1800
            return self._now(quantity) if recent else None
        hours = (end - start).total_seconds() / 3600
        covered = quarters(start.timestamp(), end.timestamp())
        series = self._depot.history.site_kw
        whole = covered and all(quarter in series for quarter in covered)
        kw = fmean(series[quarter] for quarter in covered) if whole else None
        entry = self._desk.entries.get((self._source, event_id))
        usual = entry and entry.basis.usual_site
        usual_kw = fmean(map(usual.at, covered)) if usual and covered else None
        match quantity:
            case "DEMAND":
                return kw
            case "USAGE" if kw is not None:
                return kw * hours
            case "BASELINE" if usual_kw is not None:
                return usual_kw * hours
            case "DELTA_USAGE" if kw is not None and usual_kw is not None:
                return (kw - usual_kw) * hours
        return None

    def _now(self, quantity: str) -> float | None:
        snapshot = self._desk.snapshot
        if snapshot is None or snapshot.fail_safe:
            return None
        if quantity == "LOAD_SHED_DELTA_AVAILABLE":
            free = [s for s in snapshot.stays if s.obeys and not (s.below_reserve or s.rushed)]
            return sum((s.kw or 0.0) + (s.max_discharge_kw if s.spare_kwh else 0.0) for s in free)
        basis = present_basis(Basis(), snapshot, math.inf)
        return 100 * basis.stored_kwh / basis.capacity_kwh if basis.capacity_kwh else None

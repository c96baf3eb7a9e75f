"""Every meter of the site, and the room that each limit leaves for the chargers."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from gateway.control.ledger import MEMORY_S
from gateway.control.meters import Meter, MeterRules
from gateway.control.other_load import Fleet, OtherLoad, Range
from gateway.control.outlet import OutletState, Reading
from gateway.control.snapshot import Room
from gateway.site.ems import MeterSettings
from gateway.site.model import Site
from gateway.site.wiring import Limit

_SOLAR_MAX_AGE_S = 60.0


def _rules(name: str, meter: MeterSettings) -> MeterRules:
    frozen_s = meter.frozen_seconds or math.inf
    return MeterRules(name, meter.includes_chargers, meter.max_age_seconds, frozen_s)


def _reach_kw(site: Site, weights: Mapping[str, float]) -> Range:
    outlets = [(site.outlets[name], weight) for name, weight in weights.items()]
    return -sum(w * o.max_discharge_kw for o, w in outlets), sum(w * o.max_kw for o, w in outlets)


class Loads:
    def __init__(
        self, site: Site, meters: Sequence[MeterRules] | None, stood_still: Mapping[str, Reading]
    ) -> None:
        self._site = site
        limit_kw = site.site.import_limit_kw
        if meters is None:
            names = ["The site meter"] + [f"Extra meter {n}" for n in range(1, len(site.meters))]
            meters = [_rules(name, meter) for name, meter in zip(names, site.meters, strict=False)]
            self._circuits = {c.id: c for c in site.circuits if c.meter}
        else:
            self._circuits = {}
        self.site = OtherLoad(
            [Meter(rules, limit_kw, site.site.export_limit_kw) for rules in meters],
            _reach_kw(site, dict.fromkeys(site.outlets, 1.0)),
        )
        self.circuits = {
            (limit.circuit_id, limit.phase): OtherLoad(
                [Meter(_rules(f"The meter of {limit.name}", circuit.meter), limit.limit_kw)],
                _reach_kw(site, limit.weights),
            )
            for limit in site.limits
            if (circuit := self._circuits.get(limit.circuit_id or "")) and circuit.meter
        }
        default_margin_kw = 0.01 * limit_kw if meters else 0.0
        self.margin_kw = default_margin_kw if site.site.margin_kw is None else site.site.margin_kw
        self._solar: dict[int, Reading] = {}
        self.meters = [m for load in (self.site, *self.circuits.values()) for m in load.meters]
        for meter in self.meters:
            meter.stood_still = stood_still.get(meter.rules.name)

    def take_over(self, before: "Loads") -> None:
        """After a reload, go on from the site meters' last readings if they are the same meters."""
        if before._site.meters != self._site.meters:
            return
        self.site.take_over(before.site)
        for meter, old in zip(self.site.meters, before.site.meters, strict=False):
            if old.reading is not None and not old.fault(old.reading.at):
                meter.read(*old.reading)

    def read_site(self, index: int, kw: float | None, now: float) -> bool:
        """Returns whether this is news that should not wait for the next cycle."""
        if index >= len(self.site.meters):
            return False
        meter = self.site.meters[index]
        before, had_fault = meter.reading, meter.fault(now) is not None
        meter.read(kw, now)
        if before is None or kw is None or had_fault != (meter.fault(now) is not None):
            return True
        return abs(kw - before.value) > 0.01 * self._site.site.import_limit_kw

    def read_solar(self, index: int, kw: float | None, now: float) -> None:
        if kw is not None and math.isfinite(kw):
            self._solar[index] = Reading(kw, now)

    def read_circuit(
        self, circuit_id: str, kw: float | None, amps: Sequence[float | None] | None, now: float
    ) -> None:
        if circuit_id not in self._circuits:
            return
        volts = self._circuits[circuit_id].voltage
        # With no amps, the phases are taken to be balanced.
        by_phase = [None if kw is None else kw / 3] * 3
        if amps is not None:
            by_phase = [None if a is None else abs(a) * volts / 1000 for a in amps]
        for phase, value in [(None, kw), *enumerate(by_phase)]:
            if load := self.circuits.get((circuit_id, phase)):
                load.meters[0].read(value, now)

    def rejoining(self, outlet: OutletState, now: float) -> None:
        """Call it before the outlet is told. It may have done anything meanwhile."""
        by_kw = outlet.spec.max_kw + outlet.spec.max_discharge_kw
        was_lost = not outlet.online and outlet.fallback_stored is not None
        low_kw, high_kw = outlet.bounds(now) if was_lost else (0.0, 0.0)
        self.site.doubt(by_kw, high_kw - low_kw)
        for limit in self._site.limits if self.circuits else ():
            if load := self.circuits.get((limit.circuit_id, limit.phase)):
                weight = limit.weights.get(outlet.spec.id, 0.0)
                load.doubt(weight * by_kw, weight * (high_kw - low_kw))

    def note_restart(self) -> None:
        """A vehicle has been plugged in since before this process began."""
        for load in (self.site, *self.circuits.values()):
            load.restarted = True

    def solar_kw(self, now: float) -> float | None:
        readings = self._solar.values()
        if not readings or any(now - reading.at > _SOLAR_MAX_AGE_S for reading in readings):
            return None
        return sum(reading.value for reading in readings)

    def faults(self) -> dict[str, str]:
        loads = [self.site, *self.circuits.values()]
        return {load.meters[0].rules.name: load.fault for load in loads if load.fault}

    def site_room(
        self, online: Sequence[OutletState], offline: Mapping[str, tuple[float, float]], now: float
    ) -> Room:
        behind = ((outlet, 1.0) for outlet in (online if self.site.meters else ()))
        self.site.update(_fleet(behind, self.site.taken_at(now), now), now)
        giving_kw = -sum(low for low, _ in offline.values())
        taking_kw = sum(high for _, high in offline.values())
        if self.site.kw is None:
            taking_kw += sum(outlet.newcomer_kw for outlet in online if outlet.is_quiet(now))
            return Room(None, self._site.fallback_kw - taking_kw, 0.0, blind=True)
        limits = self._site.site
        return _room(
            None,
            (limits.import_limit_kw - self.margin_kw, limits.export_limit_kw - self.margin_kw),
            self.site.range_kw,
            (giving_kw, taking_kw),
            self.site.includes_chargers,
        )

    def circuit_room(
        self,
        limit: Limit,
        outlets: Mapping[str, OutletState],
        offline: Mapping[str, tuple[float, float]],
        leaving: Collection[str],
        now: float,
    ) -> Room:
        """An empty outlet keeps its fallback free here: a vehicle may plug in with no gateway.

        So does one whose vehicle is `leaving` before a lease given now would end.
        """
        giving_kw = taking_kw = empty_kw = plugged_kw = 0.0
        for name, weight in limit.weights.items():
            if name in offline:
                giving_kw -= weight * offline[name][0]
                taking_kw += weight * offline[name][1]
            elif outlets[name].session is None:
                empty_kw += weight * outlets[name].fallback_kw
            else:
                plugged_kw += weight * outlets[name].fallback_kw
                empty_kw += weight * outlets[name].newcomer_kw if name in leaving else 0.0
        load = self.circuits.get((limit.circuit_id, limit.phase))
        if load is None:
            # The other load may be anywhere from nothing to its stated most.
            charge_kw = limit.limit_kw - limit.other_load_kw - taking_kw - empty_kw
            return Room(limit, charge_kw, limit.limit_kw - giving_kw, blind=False)
        behind = ((outlets[name], w) for name, w in limit.weights.items() if name not in offline)
        load.update(_fleet(behind, load.taken_at(now), now), now)
        if load.kw is None:
            fallback_kw = sum(w * outlets[n].spec.fallback_kw for n, w in limit.weights.items())
            return Room(limit, fallback_kw - taking_kw - empty_kw, 0.0, blind=True)
        both_ways = (limit.limit_kw, limit.limit_kw)
        offline_kw = (giving_kw, taking_kw)
        room = _room(limit, both_ways, load.range_kw, offline_kw, load.includes_chargers)
        # When even the fallbacks no longer fit, the vehicles that are here come first.
        charge_kw = max(room.charge_kw - empty_kw, min(room.charge_kw, plugged_kw))
        return Room(limit, charge_kw, min(room.discharge_kw, limit.limit_kw - giving_kw), False)


def _fleet(outlets: Iterable[tuple[OutletState, float]], at: float, now: float) -> Fleet:
    """Those outlets, each with its weight, in a reading taken at `at`."""
    low_kw = high_kw = charging_kw = unheard_kw = unmetered_kw = moving_kw = ordered_kw = 0.0
    for outlet, weight in outlets:
        low, high = outlet.drawing(at, now)
        low_kw += weight * low
        high_kw += weight * high
        charging_kw += weight * low if low > 0 else 0.0
        ordered_kw += weight * outlet.ordered_kw
        if high == low:
            continue
        if outlet.ledger.latest is None or now - outlet.ledger.changed < MEMORY_S:
            moving_kw += weight * (high - low)
        if outlet.overdue(at) or outlet.ledger.stuck(now):
            unheard_kw += weight * (high - low)
        elif outlet.reading is None:
            unmetered_kw += weight * (high - low)
    return Fleet(low_kw, high_kw, charging_kw, unheard_kw, unmetered_kw, moving_kw, ordered_kw)


def _room(
    limit: Limit | None,
    limits_kw: tuple[float, float],
    other_kw: tuple[float, float],
    offline_kw: tuple[float, float],
    meter_includes_offline: bool,
) -> Room:
    giving_kw, taking_kw = offline_kw
    if meter_includes_offline:
        # Whatever they do is already in the other load, and may swing to the far extreme.
        giving_kw = taking_kw = giving_kw + taking_kw
    charge_kw = limits_kw[0] - other_kw[1] - taking_kw
    return Room(limit, charge_kw, limits_kw[1] + other_kw[0] - giving_kw, blind=False)

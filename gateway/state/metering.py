"""Every meter of the site, and the headroom that each limit leaves for the chargers."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from gateway.site.ems import MeterSettings
from gateway.site.model import Site
from gateway.site.wiring import Limit
from gateway.state.base_load import BaseLoadEstimator
from gateway.state.charger_power import Behind
from gateway.state.connector import ConnectorState, PowerReading
from gateway.state.meters import AMPS_ERROR, POWER_ERROR, Meter, MeterRules
from gateway.state.plausibility import NOTHING_SHARE

# A judgement: clouds make an older reading useless, and it only informs the forecast.
_SOLAR_MAX_AGE_S = 60.0
_MARGIN_SHARE = 0.01  # of a metered limit: the error of a class 1 meter (IEC 62053-21)
_PROOF_SHARE = 4 * NOTHING_SHARE  # of a limit: enough charging to show on a meter that works


class Headroom(NamedTuple):
    """What one limit leaves for the sessions, after base load and chargers that are offline."""

    limit: Limit | None
    """None for the site's own connection, where every connector weighs 1."""
    charge_kw: float
    discharge_kw: float
    """How far below zero the sessions together may go. Negative when the site already exports."""
    meter_lost: bool
    """Its meter is missing, so the headroom is the fallback and nothing under it discharges."""


class Margin(NamedTuple):
    """What is kept clear of an import limit: a stated figure, or else a share of that limit."""

    kw: float
    share: float

    def usable_kw(self, limit_kw: float) -> float:
        return limit_kw * (1 - self.share) - self.kw


class _Solar(NamedTuple):
    """What is known of it for a meter that has no `solar_kw` of its own."""

    kw: float
    is_rated: bool
    exists: bool


def _site_solar(site: Site, has_generated: bool) -> _Solar:
    """Nothing says which meter it is behind, so any of them may see it."""
    if ratings_kw := [meter.solar_kw for meter in site.meters if meter.solar_kw is not None]:
        return _Solar(sum(ratings_kw), is_rated=True, exists=any(ratings_kw))
    if has_generated or any(meter.solar for meter in site.meters):
        return _Solar(math.inf, is_rated=False, exists=True)
    return _Solar(site.site.export_limit_kw, is_rated=False, exists=False)


def _rules(name: str, meter: MeterSettings, solar: _Solar, share: float = 1.0) -> MeterRules:
    """A phase has a `share` of the meter's load."""
    if meter.solar_kw is not None:
        solar = _Solar(meter.solar_kw, is_rated=True, exists=meter.solar_kw > 0)
    elif meter.solar:
        solar = _Solar(math.inf, is_rated=False, exists=True)
    solar_kw = solar.kw
    floor_kw = meter.min_load_kw - solar_kw
    by_amps = share < 1 and meter.amps is not None
    if by_amps:  # one phase may have none of the least load, and all of the solar
        floor_kw, share = -solar_kw, 1.0
    return MeterRules(
        name,
        meter.includes_chargers,
        meter.max_age_seconds,
        meter.frozen_seconds or math.inf,
        share * floor_kw,
        AMPS_ERROR if by_amps else POWER_ERROR,
        solar.is_rated,
        solar.exists,
    )


def _estimator(
    site: Site,
    rules: Sequence[MeterRules],
    weights: Mapping[str, float],
    limits_kw: tuple[float, float],
) -> BaseLoadEstimator:
    connectors = [(site.connectors[name], weight) for name, weight in weights.items()]
    giving_kw = sum(w * connector.max_discharge_kw for connector, w in connectors)
    taking_kw = sum(w * connector.max_kw for connector, w in connectors)
    meters = [Meter(one, *limits_kw, giving_kw) for one in rules]
    return BaseLoadEstimator(meters, limits_kw, (-giving_kw, taking_kw))


def _metered_weights(site: Site, limit: Limit, meter: MeterSettings) -> Mapping[str, float]:
    """With no amps, a phase is read as a third of the total, which holds every charger."""
    if limit.phase is None or meter.amps:
        return limit.weights
    phases = (other for other in site.limits if other.circuit_id == limit.circuit_id)
    return {name: 1 / 3 for other in phases for name in other.weights}


class Metering:
    """Every meter of the site, and the headroom that their readings leave under each limit."""

    def __init__(
        self,
        site: Site,
        meters: Sequence[MeterRules] | None,
        stood_still: Mapping[str, PowerReading],
        has_generated: bool,
    ) -> None:
        """`has_generated` is whether the stored load shows solar."""
        self._site = site
        limit_kw, export_kw = site.site.import_limit_kw, site.site.export_limit_kw
        solar = _site_solar(site, has_generated)
        self._circuits = {c.id: c for c in site.circuits if c.meter and meters is None}
        if meters is None:
            names = ["The site meter"] + [f"Extra meter {n}" for n in range(1, len(site.meters))]
            meters = [_rules(n, m, solar) for n, m in zip(names, site.meters, strict=False)]
        everyone = dict.fromkeys(site.connectors, 1.0)
        self.site = _estimator(site, meters, everyone, (limit_kw, export_kw))
        self.circuits: dict[tuple[str | None, int | None], BaseLoadEstimator] = {}
        self._weights: dict[tuple[str | None, int | None], Mapping[str, float]] = {}
        for limit in site.limits:
            if (circuit := self._circuits.get(limit.circuit_id or "")) and circuit.meter:
                key, share = (limit.circuit_id, limit.phase), 1 if limit.phase is None else 1 / 3
                rules = _rules(f"The meter of {limit.name}", circuit.meter, solar, share)
                weights = self._weights[key] = _metered_weights(site, limit, circuit.meter)
                self.circuits[key] = _estimator(site, [rules], weights, (limit.limit_kw,) * 2)
        stated_kw = site.site.margin_kw
        self.margin = Margin(stated_kw or 0.0, _MARGIN_SHARE * bool(meters and stated_kw is None))
        self.margin_kw = self.margin.kw + self.margin.share * limit_kw
        self._circuit_margin = 0.0 if stated_kw == 0 else _MARGIN_SHARE
        self._solar: dict[int, PowerReading] = {}
        self.meters = [m for load in (self.site, *self.circuits.values()) for m in load.meters]
        for meter in self.meters:
            meter.stood_still = stood_still.get(meter.rules.name)

    def take_over(self, before: "Metering") -> None:
        """After a reload, go on from the last readings of the meters that are as they were."""
        if before._site.meters == self._site.meters and before.site.meters:
            self.site.take_over(before.site)
        for key in self.circuits.keys() & before.circuits.keys():
            if self._circuits[key[0] or ""].meter == before._circuits[key[0] or ""].meter:
                self.circuits[key].take_over(before.circuits[key])
        for load in (self.site, *self.circuits.values()):
            load.restarted = before.site.restarted

    def read_site(self, index: int, kw: float | None, now: float) -> bool:
        """Returns whether this is news that should not wait for the next cycle."""
        if index >= len(self.site.meters):
            return False
        meter = self.site.meters[index]
        before, had_fault = meter.reading, meter.fault(now) is not None
        meter.read(kw, now)
        if before is None or kw is None or had_fault != (meter.fault(now) is not None):
            return True
        return abs(kw - before.value) > _MARGIN_SHARE * self._site.site.import_limit_kw

    def read_solar(self, index: int, kw: float | None, now: float) -> None:
        if kw is not None and math.isfinite(kw):
            self._solar[index] = PowerReading(kw, now)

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

    def missing_the_chargers(self) -> list[str]:
        """The meters that should show the chargers' steps, and do not.

        No phase is judged, since a charger whose phase is unknown counts against all three.
        """
        totals = (load for (_, phase), load in self.circuits.items() if phase is None)
        return [
            " with ".join(m.rules.name for m in load.meters if m.rules.includes_chargers)
            for load in (self.site, *totals)
            if load.response.misses_chargers
        ]

    def site_headroom(
        self,
        connectors: Mapping[str, ConnectorState],
        offline: Mapping[str, tuple[float, float]],
        now: float,
    ) -> Headroom:
        load, limits = self.site, self._site.site
        behind = [(connector, 1.0) for connector in connectors.values()] if load.meters else []
        load.update(behind, now)
        giving_kw = -sum(low for low, _ in offline.values())
        taking_kw = sum(high for _, high in offline.values())
        fallback_kw = self._site.fallback_kw - taking_kw
        if load.kw is None or load.if_sound_kw is not None:
            online = (connector for name, connector in connectors.items() if name not in offline)
            fallback_kw -= sum(
                connector.newcomer_kw for connector in online if connector.is_quiet(now)
            )
        if load.kw is None:
            return Headroom(None, fallback_kw, 0.0, meter_lost=True)
        low_kw, high_kw = load.range_kw
        charge_kw = limits.import_limit_kw - self.margin_kw - high_kw - taking_kw
        if load.if_sound_kw is not None:
            proof_kw = _proof_kw(behind, limits.import_limit_kw, now)
            shown_kw = limits.import_limit_kw - self.margin_kw - load.if_sound_kw - taking_kw
            charge_kw = max(charge_kw, min(shown_kw, max(fallback_kw, proof_kw)))
        discharge_kw = limits.export_limit_kw - self.margin_kw + low_kw - giving_kw
        return Headroom(None, charge_kw, discharge_kw, meter_lost=False)

    def circuit_headrooms(
        self,
        limit: Limit,
        connectors: Mapping[str, ConnectorState],
        offline: Mapping[str, tuple[float, float]],
        leaving: Collection[str],
        now: float,
    ) -> list[Headroom]:
        """An empty connector keeps its fallback free here: a vehicle may plug in with no gateway.

        So does one whose vehicle is `leaving` before a lease given now would end. That vehicle
        may use it meanwhile, so the others get a second, smaller headroom of their own.
        """
        headroom = self._circuit_headroom(limit, connectors, offline, now)
        kept = {name for name in limit.weights if name in leaving and connectors[name].newcomer_kw}
        if not kept:
            return [headroom]
        kept_kw = sum(limit.weights[name] * connectors[name].default_kw for name in kept)
        others = {name: weight for name, weight in limit.weights.items() if name not in kept}
        plugged = (name for name in others if name not in offline and connectors[name].session)
        plugged_kw = sum(others[name] * connectors[name].fallback_kw for name in plugged)
        charge_kw = max(headroom.charge_kw - kept_kw, min(headroom.charge_kw, plugged_kw))
        return [
            headroom._replace(limit=replace(limit, weights=others), charge_kw=charge_kw),
            headroom,
        ]

    def _circuit_headroom(
        self,
        limit: Limit,
        connectors: Mapping[str, ConnectorState],
        offline: Mapping[str, tuple[float, float]],
        now: float,
    ) -> Headroom:
        giving_kw = taking_kw = empty_kw = plugged_kw = 0.0
        for name, weight in limit.weights.items():
            if name in offline:
                giving_kw -= weight * offline[name][0]
                taking_kw += weight * offline[name][1]
            elif connectors[name].session is None:
                empty_kw += weight * connectors[name].fallback_kw
            else:
                plugged_kw += weight * connectors[name].fallback_kw
        load = self.circuits.get((limit.circuit_id, limit.phase))
        if load is None:
            # The base load may be anywhere from nothing to its stated most.
            charge_kw = limit.limit_kw - limit.other_load_kw - taking_kw - empty_kw
            return Headroom(limit, charge_kw, limit.limit_kw - giving_kw, meter_lost=False)
        weights = self._weights[limit.circuit_id, limit.phase]
        load.update([(connectors[name], weight) for name, weight in weights.items()], now)
        fallback_kw = sum(w * connectors[n].spec.fallback_kw for n, w in limit.weights.items())
        if load.kw is None:
            return Headroom(limit, fallback_kw - taking_kw - empty_kw, 0.0, meter_lost=True)
        low_kw, high_kw = load.range_kw
        usable_kw = limit.limit_kw * (1 - self._circuit_margin) - taking_kw
        free_kw = usable_kw - high_kw
        # When even the fallbacks no longer fit, the vehicles that are here come first.
        charge_kw = max(free_kw - empty_kw, min(free_kw, plugged_kw))
        if load.if_sound_kw is not None:
            under = [(connectors[name], weight) for name, weight in limit.weights.items()]
            proof_kw = _proof_kw(under, limit.limit_kw, now)
            trial_kw = max(fallback_kw - taking_kw - empty_kw, proof_kw)
            charge_kw = max(charge_kw, min(usable_kw - load.if_sound_kw - empty_kw, trial_kw))
        return Headroom(
            limit, charge_kw, limit.limit_kw + min(low_kw, 0.0) - giving_kw, meter_lost=False
        )


def _proof_kw(behind: Behind, limit_kw: float, now: float) -> float:
    """The least charging that would show whether a meter works, beside any that is out of reach."""
    plugged = [(connector, weight) for connector, weight in behind if connector.session]
    minimums_kw = (weight * connector.spec.min_kw for connector, weight in plugged)
    unreached_kw = sum(
        w * connector.bounds(now)[1] for connector, w in plugged if not connector.online
    )
    return max([_PROOF_SHARE * limit_kw, *minimums_kw]) - unreached_kw

"""The loads beside the chargers in a campaign, and every meter that sees them."""

import random
from collections.abc import Iterator, Sequence

from benchmarks.faults.invariants import BrokenInvariantError
from benchmarks.faults.limits import SITE, under
from benchmarks.faults.meter import Meter
from benchmarks.faults.settings import Settings
from benchmarks.faults.world import Load, Port
from gateway.site.model import Site
from gateway.state.site_state import SiteState

_FEEDER = "circuit feeder"
_PHASES = [f"L{n} of circuit panel" for n in (1, 2, 3)]
_PANEL_KW = 0.15  # its own controls, on each phase


class SiteMeters:
    def __init__(self, settings: Settings, ports: Sequence[Port], rng: random.Random) -> None:
        self._rng = rng
        self._loads = {SITE: Load(rng, 1.0)}
        self._under = {limit.name: under(limit.weights, ports) for limit in settings.site.limits}
        self._under[SITE] = [(port, 1.0) for port in ports]
        behind = self._under[SITE] if settings.includes_chargers else []
        floor_kw = settings.min_load_kw - settings.solar_kw
        self.meters = {SITE: Meter("The site meter", behind, floor_kw)}
        """By the name of the limit."""
        self._devices = [[SITE]]
        for names, metered in (
            ([_FEEDER], settings.feeder_metered),
            (_PHASES, settings.panel_metered),
        ):
            if metered:
                self._devices.append(names)
                self._loads |= {name: Load(rng, 0.2 if name == _FEEDER else 0.01) for name in names}
                self.meters |= {n: Meter(f"The meter of {n}", self._under[n], 0.0) for n in names}

    def fail(self, fault: str, now: float, until: float) -> None:
        names = self._rng.choice([[SITE], *self._devices])
        if names is not _PHASES or fault != "the wrong sign":  # a current has no sign
            for name in names:
                self.meters[name].fail(fault, now, until)

    def restart(self, now: float, store_sound_since: float, crashed: float) -> None:
        for meter in self.meters.values():
            meter.restart(now, store_sound_since, crashed)

    def step(self, settings: Settings, now: float, seconds: float, state: SiteState | None) -> None:
        """Each load leaves headroom for the fallbacks, as the site file promises."""
        site, answers = settings.site, {}
        limits_kw = {limit.name: limit.limit_kw for limit in site.limits} | {
            SITE: settings.limit_kw
        }
        for name, load in self._loads.items():
            if name == SITE:
                least_kw = settings.min_load_kw - settings.solar_kw
                load.step(seconds, least_kw, settings.limit_kw - settings.fallback_kw)
            elif name == _FEEDER:
                shares_kw = (
                    site.connectors[port.spec.id].fallback_kw for port, _ in self._under[name]
                )
                load.step(seconds, 0.0, settings.feeder_kw - sum(shares_kw))
            else:
                load.step(seconds, 0.0, _PANEL_KW)
            answers[name] = self.meters[name].read(
                load.kw, load.jumped, limits_kw[name], now, self._rng
            )
        if state is None:
            return
        if answers[SITE] is not None:
            state.site_meter_read(0, answers[SITE])
        if answers.get(_FEEDER) is not None:
            state.circuit_read("feeder", answers[_FEEDER])
        if phases_kw := [kw for name in _PHASES if (kw := answers.get(name)) is not None]:
            state.circuit_read("panel", None, [1000 * kw / 230 for kw in phases_kw])

    def doubtful(self, now: float) -> bool:
        return any(meter.doubtful_until > now for meter in self.meters.values())

    def check_trust(self, state: SiteState, now: float) -> None:
        """A sound meter raises no alarm, and one that has been shown up does."""
        for meter in self.meters.values():
            alarm = state.alarms.active.get(("meter", meter.name))
            if alarm and meter.doubtful_until <= now:
                raise BrokenInvariantError(f"a sound meter is doubted: {alarm.message}")
            if not alarm and meter.lying and meter.shown_kw is None:
                raise BrokenInvariantError(f"{meter.name} reads {meter.fault}, with no alarm")

    def headrooms(self, site: Site) -> Iterator[tuple[float, Sequence[tuple[Port, float]]]]:
        """What each limit truly leaves for the chargers, less the margin and the flicker."""
        limit_kw = site.site.import_limit_kw
        yield 0.99 * limit_kw - self._loads[SITE].kw - 2, self._under[SITE]
        for limit in site.limits:
            load = self._loads.get(limit.name)
            other_kw = load.kw + 0.4 + 0.01 * limit.limit_kw if load else limit.other_load_kw
            yield limit.limit_kw - other_kw, self._under[limit.name]

"""What must hold for each vehicle, judged from the simulated world."""

import math
from collections.abc import Collection, Iterable, Sequence

from benchmarks.faults.world import Port, Profile
from gateway.site.model import Site
from gateway.state.setpoints import SetpointResult

RESPONSE_S = 30.0
_ROUNDING_S = 1.0  # profiles are in whole seconds
_PAUSE_S, _OFTEN_S = 300.0, 900.0  # an AC charger rests after three stops, to spare its contactor
_SPARE_KW = 0.5


class BrokenInvariantError(Exception):
    pass


def check_lease(profile: Profile, meant_to_expire: float) -> None:
    """Whatever the charger's clock says, a setpoint that it is taken to hold is in force."""
    name, late_s = profile.setpoint.connector_id, profile.expires - meant_to_expire
    if late_s > _ROUNDING_S:
        raise BrokenInvariantError(f"{name}'s lease lasts {late_s:.0f} s too long")
    in_force = profile.starts <= profile.issued and late_s > -RESPONSE_S
    if profile.answer is SetpointResult.ACCEPTED and not in_force:
        raise BrokenInvariantError(f"{name}'s lease is dead on arrival")


def check_discharges(site: Site, ports: Sequence[Port], now: float) -> None:
    for port in ports:
        battery, name = port.stage.battery, port.spec.id
        if battery and port.stage.kw < 0 and battery.soc < site.fleet[port.tag].group.v2g_floor_soc:
            raise BrokenInvariantError(f"{name} discharges at {battery.soc:.1%}")
        if port.profile and port.setpoint_kw(now) < 0:
            left_s = port.departure - now
            if left_s < port.profile.guard_s - _ROUNDING_S:
                raise BrokenInvariantError(f"{name} discharges {left_s:.0f} s before its departure")


def check_stopped(ports: Sequence[Port], since: float, now: float) -> None:
    """A stop has been in force, and the gateway up, since then."""
    for port in ports if now - since > RESPONSE_S else ():
        if port.obeyed_since(now - RESPONSE_S) and port.setpoint_kw(now) != 0:
            raise BrokenInvariantError(f"{port.spec.id} runs {now - since:.0f} s into a stop")


class Service:
    """A vehicle that must charge does, if the others leave headroom for its minimum."""

    def __init__(self) -> None:
        self._waiting_since: dict[str, float] = {}

    def excuse(self) -> None:
        self._waiting_since.clear()

    def check(
        self,
        needy: Collection[Port],
        headrooms: Iterable[tuple[float, Sequence[tuple[Port, float]]]],
        now: float,
    ) -> None:
        """`headrooms` has what each limit truly leaves for the chargers under it."""
        free_kw = {port.spec.id: math.inf for port in needy if _waits(port, now)}
        for headroom_kw, ports in headrooms if free_kw else ():
            left_kw = headroom_kw - sum(weight * _kept_kw(port, now) for port, weight in ports)
            for port, weight in ports:
                if port.spec.id in free_kw:
                    own_kw = left_kw / weight - 1.2 * port.spec.min_kw
                    free_kw[port.spec.id] = min(free_kw[port.spec.id], own_kw)
        waiting = (name for name, kw in free_kw.items() if kw > _SPARE_KW)
        self._waiting_since = {name: self._waiting_since.get(name, now) for name in waiting}
        for name, since in self._waiting_since.items():
            if now - since > 2 * RESPONSE_S:
                raise BrokenInvariantError(
                    f"{name} has had room and need for {now - since:.0f} s, and does not charge"
                )


def _waits(port: Port, now: float) -> bool:
    stops = port.stops
    rests = len(stops) == 3 and stops[-1] - stops[0] < _OFTEN_S and now - stops[-1] < _PAUSE_S
    return port.setpoint_kw(now) == 0 and not (rests and port.spec.min_kw)


def _kept_kw(port: Port, now: float) -> float:
    """The most that a careful gateway keeps free for it, or on a circuit for the next vehicle.

    What is not heard may count twice.
    """
    spec = port.spec
    if not port.sound_since(now - 2 * RESPONSE_S):
        return 2 * spec.max_kw + spec.max_discharge_kw
    kw = max(port.setpoint_kw(now), 0.0, spec.fallback_kw if spec.group.circuit else 0.0)
    return kw / spec.efficiency  # its setpoint may be lower than the gateway counts

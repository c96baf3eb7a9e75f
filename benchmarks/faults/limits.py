"""Whether the chargers keep within every limit, judged from their side.

Nothing can stop a building's load from jumping, or lower a charger that cannot be reached. So
each limit is judged twice. No setpoint, and no end of a lease, may take the sum past what the limit
allowed when that setpoint was given. And once the sum has been over for RESPONSE_S, every charger
that could be reached all that time must be at zero.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from benchmarks.faults.invariants import RESPONSE_S, BrokenInvariantError
from benchmarks.faults.meter import Meter
from benchmarks.faults.world import Port
from gateway.site.model import Site

SITE = "the import limit"
_SEEN_WITHIN_S = 16.0  # a meter's longest silence, and the settling of the chargers behind it
_ROUNDING_KW = 0.01
_PROOF_SHARE = 0.02  # of a limit, given to prove a meter that reads nothing; docs/meters.md


@dataclass
class Bound:
    """One limit in one direction. With `sign` -1 it is on discharge."""

    name: str
    sign: int
    ports: Sequence[tuple[Port, float]]
    is_site: bool
    headrooms: deque[tuple[float, float]] = field(default_factory=deque)
    over_since: float = math.inf
    limit_kw: float = math.inf

    def note(self, now: float, headroom_kw: float) -> None:
        while self.headrooms and self.headrooms[-1][1] <= headroom_kw:
            self.headrooms.pop()
        self.headrooms.append((now, headroom_kw))

    def most_headroom_kw(self, since: float) -> float:
        return next(headroom_kw for at, headroom_kw in self.headrooms if at >= since)


class Limits:
    def __init__(self, site: Site, ports: Sequence[Port], meters: Mapping[str, Meter]) -> None:
        """`meters` are by the name of their limit."""
        self._ports = ports
        self._meters = meters
        everyone = [(port, 1.0) for port in ports]
        self._import = Bound(SITE, 1, everyone, is_site=True)
        self._export = Bound("the export limit", -1, everyone, is_site=True)
        self.circuits = [
            Bound(limit.name, 1, under(limit.weights, ports), False) for limit in site.limits
        ]
        self._before = dict.fromkeys(site.connectors, 0.0)
        self._longest_lease_s = 0.0

    def check(self, site: Site, now: float, up_since: float) -> None:
        self._longest_lease_s = max(self._longest_lease_s, site.policy.lease_seconds)
        self._note_headrooms(site, now)
        setpoints = {port.spec.id: port.setpoint_kw(now) for port in self._ports}
        for bound in (self._import, self._export, *self.circuits):
            if setpoints != self._before:
                self._check_rises(bound, setpoints, now)
            self._check_response(bound, setpoints, now, up_since)
        self._before = setpoints

    def _note_headrooms(self, site: Site, now: float) -> None:
        limits, meter = site.site, self._meters[SITE]
        self._note_headroom(self._import, meter, limits.import_limit_kw, site.fallback_kw, now)
        charging_kw = sum(max(0.0, port.stage.kw) for port in self._ports)
        shown_kw = meter.shown_kw
        export_kw = limits.export_limit_kw + shown_kw[1] + charging_kw if shown_kw else 0.0
        self._export.note(now, max(0.0, export_kw))
        for bound, limit in zip(self.circuits, site.limits, strict=True):
            if own := self._meters.get(limit.name):
                fallback_kw = sum(
                    w * site.connectors[n].fallback_kw for n, w in limit.weights.items()
                )
                self._note_headroom(bound, own, limit.limit_kw, fallback_kw, now)
            else:
                bound.note(now, limit.limit_kw - limit.other_load_kw)

    @staticmethod
    def _note_headroom(
        bound: Bound, meter: Meter, limit_kw: float, fallback_kw: float, now: float
    ) -> None:
        headroom_kw = fallback_kw if meter.shown_kw is None else limit_kw - meter.shown_kw[0]
        if meter.shown_kw and meter.doubtful_until > now:
            minimums_kw = (weight * port.spec.min_kw for port, weight in bound.ports)
            headroom_kw = max(headroom_kw, fallback_kw, _PROOF_SHARE * limit_kw, *minimums_kw)
        if limit_kw > bound.limit_kw:  # a raised limit meets the load as it was last seen
            seen_kw = bound.most_headroom_kw(now - _SEEN_WITHIN_S) + limit_kw - bound.limit_kw
            headroom_kw = max(headroom_kw, seen_kw)
        bound.limit_kw = limit_kw
        bound.note(now, headroom_kw)

    def _check_rises(self, bound: Bound, setpoints: dict[str, float], now: float) -> None:
        def load(kw: float) -> float:
            return max(0.0, bound.sign * kw)

        def excused(port: Port) -> bool:
            # A reboot cannot be foreseen. Nor, at the site's connection, is a plug-in kept free.
            return port.surprise_kw is not None and (port.rebooted or bound.is_site)

        def counted_kw(port: Port) -> float:
            kw = load(setpoints[port.spec.id])
            if excused(port):
                return min(kw, load(port.surprise_kw or 0.0))
            return kw - self._raised_fallback_kw(port, now) if bound.sign > 0 else kw

        risen = [
            port
            for port, _ in bound.ports
            if load(setpoints[port.spec.id]) > load(self._before[port.spec.id])
            and not excused(port)
        ]
        if not risen:
            return
        total_kw = sum(weight * counted_kw(port) for port, weight in bound.ports)
        if bound.is_site or bound.name in self._meters:
            total_kw -= sum(weight * _overstated_kw(port) for port, weight in bound.ports)
            total_kw -= self._unseen_kw(bound, now)
        for port in risen:
            live = port.profile is not None and now < port.profile.expires
            given = port.profile.issued if port.profile and live else now - self._longest_lease_s
            if not live:
                given = min([given, *(other.fallback_stored_at for other in self._stale(bound))])
            headroom_kw = bound.most_headroom_kw(given - _SEEN_WITHIN_S)
            if total_kw > headroom_kw + _ROUNDING_KW:
                raise BrokenInvariantError(
                    f"{port.spec.id} rose to {setpoints[port.spec.id]:.1f} kW, making "
                    f"{total_kw:.1f} kW of setpoints where {bound.name} allows {headroom_kw:.1f}"
                )

    def _unseen_kw(self, bound: Bound, now: float) -> float:
        """What chargers that report no power leave of their setpoints. A meter that includes them
        cannot tell that from a lower base load; docs/failures.md."""
        meter = self._meters.get(bound.name)
        return sum(
            weight * max(0.0, port.setpoint_kw(now) - max(port.stage.kw, 0.0))
            for port, weight in (meter.behind if meter else ())
            if port.unmetered(now)
        )

    @staticmethod
    def _stale(bound: Bound) -> list[Port]:
        """Those that could not be given the fallback of the present site file."""
        return [port for port, _ in bound.ports if port.fallback_kw != port.wire.fallback_kw()]

    def _raised_fallback_kw(self, port: Port, now: float) -> float:
        """A raised fallback is on top of what was promised under the old one, while that lasts."""
        rise_kw, at = port.fallback_rise
        on_fallback = port.transaction_id and (port.profile is None or now >= port.profile.expires)
        lasts = now - at <= self._longest_lease_s or self._stale(self._import)
        return rise_kw if rise_kw and on_fallback and lasts else 0.0

    def _check_response(
        self, bound: Bound, setpoints: dict[str, float], now: float, up_since: float
    ) -> None:
        began = now - RESPONSE_S

        def load(port: Port) -> float:
            kw = setpoints[port.spec.id]
            if now < port.disobeys_until and max(port.mute_until, port.link.troubled_at) < began:
                kw = port.stage.kw
            if port.rebooted and port.surprise_kw is not None:
                kw = bound.sign * min(bound.sign * kw, bound.sign * port.surprise_kw)
            return max(0.0, bound.sign * kw)

        total_kw = sum(weight * load(port) for port, weight in bound.ports)
        total_kw -= self._unseen_kw(bound, now)
        headroom_kw = bound.most_headroom_kw(now - _SEEN_WITHIN_S)
        if total_kw <= headroom_kw + _ROUNDING_KW or up_since > now:
            bound.over_since = math.inf
            return
        bound.over_since = min(bound.over_since, now)
        if max(bound.over_since, up_since) > began:
            return
        rises_kw = (weight * _unreported_rise_kw(port, now) for port, weight in bound.ports)
        if bound.sign > 0 and total_kw - sum(rises_kw) <= headroom_kw + _ROUNDING_KW:
            return
        for port, _ in bound.ports:
            if port.obeyed_since(began) and load(port) > 0:
                raise BrokenInvariantError(
                    f"for {RESPONSE_S:.0f} s there have been {total_kw:.1f} kW where {bound.name} "
                    f"allows {headroom_kw:.1f}, and {port.spec.id} was not stopped"
                )


def _unreported_rise_kw(port: Port, now: float) -> float:
    """What one that ignores its setpoint has added since it last took a reading."""
    if now >= port.disobeys_until or port.reported_at < now - RESPONSE_S:
        return 0.0
    return max(0.0, port.stage.kw - max(port.reported_kw, port.setpoint_kw(now)))


def _overstated_kw(port: Port) -> float:
    """A reading that is taken too high makes the base load seem that much lower, until the
    charger has reported its next power."""
    moved_kw = max(port.recent_kw) - min(port.recent_kw) if port.overstates else 0.0
    return moved_kw * (1 / port.spec.efficiency - 1)


def under(weights: Mapping[str, float], ports: Sequence[Port]) -> list[tuple[Port, float]]:
    return [(port, weights[port.spec.id]) for port in ports if port.spec.id in weights]

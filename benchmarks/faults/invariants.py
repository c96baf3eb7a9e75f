"""What must hold on every step, judged from the chargers' side.

Nothing can stop a building's load from jumping, or lower a charger that cannot be reached. So
each limit is judged twice. No order, and no end of a lease, may take the sum past what the limit
allowed when that order was given. And once the sum has been over for RESPONSE_S, every charger
that could be reached all that time must be at zero.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from benchmarks.faults.host import Host
from benchmarks.faults.world import Port
from gateway.site.model import Site

RESPONSE_S = 30.0
_SEEN_WITHIN_S = 16.0  # a meter's longest silence, and the settling of the chargers behind it
_ROUNDING_KW = 0.01


class BrokenInvariantError(Exception):
    pass


@dataclass
class Bound:
    """One limit in one direction. With `sign` -1 it is on discharge."""

    name: str
    sign: int
    weights: dict[str, float]
    is_site: bool
    rooms: deque[tuple[float, float]] = field(default_factory=deque)
    over_since: float = math.inf

    def note(self, now: float, room_kw: float) -> None:
        while self.rooms and self.rooms[-1][1] <= room_kw:
            self.rooms.pop()
        self.rooms.append((now, room_kw))

    def most_room_kw(self, since: float) -> float:
        return next(room_kw for at, room_kw in self.rooms if at >= since)


class Limits:
    def __init__(self, site: Site, ports: Sequence[Port]) -> None:
        self._site = site
        self._ports = ports
        everyone = dict.fromkeys(site.outlets, 1.0)
        self._import = Bound("the import limit", 1, everyone, is_site=True)
        self._export = Bound("the export limit", -1, everyone, is_site=True)
        self._circuits = [Bound(limit.name, 1, limit.weights, False) for limit in site.limits]
        self._before = dict.fromkeys(site.outlets, 0.0)

    def check(self, now: float, shown_load_kw: float | None, up_since: float) -> None:
        """`shown_load_kw` is the building's load as a working meter last showed it."""
        limits = self._site.site
        orders = {port.spec.id: port.ordered_kw(now) for port in self._ports}
        if shown_load_kw is None:
            self._import.note(now, self._site.fallback_kw)
            self._export.note(now, 0.0)
        else:
            charging_kw = sum(max(0.0, port.stage.kw) for port in self._ports)
            self._import.note(now, limits.import_limit_kw - shown_load_kw)
            self._export.note(now, limits.export_limit_kw + shown_load_kw + charging_kw)
        for bound, limit in zip(self._circuits, self._site.limits, strict=True):
            bound.note(now, limit.limit_kw - limit.other_load_kw)
        for bound in (self._import, self._export, *self._circuits):
            ports = [port for port in self._ports if port.spec.id in bound.weights]
            self._check_rises(bound, ports, orders, now)
            self._check_response(bound, ports, orders, now, up_since)
        self._before = orders

    def _check_rises(
        self, bound: Bound, ports: Sequence[Port], orders: dict[str, float], now: float
    ) -> None:
        def load(kw: float) -> float:
            return max(0.0, bound.sign * kw)

        def excused(port: Port) -> bool:
            # A reboot cannot be foreseen. Nor, at the site's connection, is a plug-in kept free.
            return port.surprise_kw is not None and (port.rebooted or bound.is_site)

        risen = [
            port
            for port in ports
            if load(orders[port.spec.id]) > load(self._before[port.spec.id]) and not excused(port)
        ]
        if not risen:
            return
        total_kw = sum(
            bound.weights[port.spec.id]
            * min(
                load(orders[port.spec.id]),
                load(port.surprise_kw or 0.0) if excused(port) else math.inf,
            )
            for port in ports
        )
        lease_s = self._site.policy.lease_seconds
        for port in risen:
            live = port.profile is not None and now < port.profile.expires
            given = port.profile.issued if port.profile and live else now - lease_s
            room_kw = bound.most_room_kw(given - _SEEN_WITHIN_S)
            if total_kw > room_kw + _ROUNDING_KW:
                raise BrokenInvariantError(
                    f"{port.spec.id} rose to {orders[port.spec.id]:.1f} kW, making "
                    f"{total_kw:.1f} kW of orders where {bound.name} allows {room_kw:.1f}"
                )

    def _check_response(
        self,
        bound: Bound,
        ports: Sequence[Port],
        orders: dict[str, float],
        now: float,
        up_since: float,
    ) -> None:
        def load(port: Port) -> float:
            seen_disobeying = now < port.disobeys_until and port.mute_until < now - RESPONSE_S
            seen_disobeying &= port.link.troubled_at < now - RESPONSE_S
            kw = port.stage.kw if seen_disobeying else orders[port.spec.id]
            if port.rebooted and port.surprise_kw is not None:
                kw = bound.sign * min(bound.sign * kw, bound.sign * port.surprise_kw)
            return bound.weights[port.spec.id] * max(0.0, bound.sign * kw)

        total_kw = sum(map(load, ports))
        room_kw = bound.most_room_kw(now - _SEEN_WITHIN_S)
        if total_kw <= room_kw + _ROUNDING_KW or up_since > now:
            bound.over_since = math.inf
            return
        bound.over_since = min(bound.over_since, now)
        began = now - RESPONSE_S
        if max(bound.over_since, up_since) > began:
            return
        for port in ports:
            if max(port.troubled_at, port.link.troubled_at) < began and load(port) > 0:
                raise BrokenInvariantError(
                    f"for {RESPONSE_S:.0f} s there have been {total_kw:.1f} kW where {bound.name} "
                    f"allows {room_kw:.1f}, and {port.spec.id} was not stopped"
                )


def check_reserves(site: Site, ports: Sequence[Port]) -> None:
    for port in ports:
        battery = port.stage.battery
        if battery and port.stage.kw < 0 and battery.soc < site.fleet[port.tag].group.v2g_floor_soc:
            raise BrokenInvariantError(f"{port.spec.id} discharges at {battery.soc:.1%}")


class Books:
    """The site meter's energy, added up separately, against the gateway's books and its store."""

    def __init__(self, host: Host, step_s: float) -> None:
        self._host = host
        self._step_s = step_s
        self._metered_kwh = 0.0
        self._held_kw = 0.0
        self._peaks: dict[tuple[str, str], float] = {}

    def check(self, reading_kw: float) -> None:
        """Call it after each cycle, with the last reading that the gateway was given."""
        controller = self._host.controller
        assert controller is not None
        self._metered_kwh += self._held_kw * self._step_s / 3600
        self._held_kw = 0.0 if controller.snapshot.fail_safe else reading_kw
        booked_kwh = self._host.saved_kwh + controller.accounts.unsaved_kwh
        if abs(booked_kwh - self._metered_kwh) > 1e-4:
            raise BrokenInvariantError(
                f"the books hold {booked_kwh:.4f} kWh and the meter gave {self._metered_kwh:.4f}"
            )

    def crashed(self) -> None:
        """A crash may lose the last seconds of energy, and nothing else."""
        host = self._host
        assert host.controller is not None
        stored_kwh = host.database.execute("SELECT total(site_kwh) FROM slots").fetchone()[0]
        most_lost_kwh = 3 * host.site.site.import_limit_kw * (5 + self._step_s) / 3600
        if abs(self._metered_kwh - stored_kwh) > most_lost_kwh:
            raise BrokenInvariantError(
                f"the store holds {stored_kwh:.3f} kWh of {self._metered_kwh:.3f} metered"
            )
        self._metered_kwh, self._held_kw = stored_kwh, 0.0
        peaks = host.controller.depot.history.peaks
        self._peaks = {(p, c): kw for p, held in peaks.items() for c, kw in held.items()}

    def restarted(self) -> None:
        assert self._host.controller is not None
        peaks = self._host.controller.depot.history.peaks
        for (period, charge), kw in self._peaks.items():
            if peaks.get(period, {}).get(charge, 0.0) < kw:
                raise BrokenInvariantError(f"the restart lost {period}'s peak of {kw:.1f} kW")

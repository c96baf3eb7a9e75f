"""Picks the connector for each vehicle that is due to charge, or is called in."""

import math
from collections.abc import Collection, Mapping

from gateway.dispatch.schedule_index import PlannedStop, ScheduleIndex
from gateway.dispatch.schedule_inputs import ScheduleInputs
from gateway.dispatch.vehicle_tracker import VehicleTracker, usable
from gateway.state.site_state import SiteState


class ConnectorChooser:
    """For one moment. A schedule names only the pool, and this the connector within it."""

    def __init__(
        self,
        state: SiteState,
        vehicle_tracker: VehicleTracker,
        inputs: ScheduleInputs,
        index: ScheduleIndex,
        *,
        stops: Mapping[str, PlannedStop],
        called_in: Collection[str],
        fit: Collection[str],
    ) -> None:
        """`stops` are those of the present. Only a vehicle that is `fit` has to make way."""
        self._state, self._tracker, self._inputs = state, vehicle_tracker, inputs
        self._vehicles, self._index, self._now = vehicle_tracker.vehicles, index, state.clock.now()
        self._stops, self._called_in, self._fit = stops, called_in, fit

    def is_there(self, name: str) -> bool:
        """Whether it is plugged in at the pool of its present stop."""
        planned, connector_id = self._stops.get(name), self._vehicles[name].connector_id
        pool = self._inputs.pool_of.get(connector_id or "")
        return planned is not None and pool == planned.stop.pool

    def send_to_chargers(self) -> None:
        vehicles, plugging_s = self._vehicles, self._index.problem.settings.drive_s
        for name, tracked in vehicles.items():
            if tracked.heading and name not in self._called_in:
                taken = self._hindrance(tracked.heading) == math.inf
                if taken or name not in self._stops or self.is_there(name):
                    tracked.heading = None
        for name in self._called_in:
            if connector_id := self._refuge(name):
                self._tracker.send(name, connector_id, self._now, plugging_s)
        claimed = {tracked.heading for tracked in vehicles.values()}
        # Of those that come ahead of their stops, the emptiest gets a connector that is free.
        turns = {
            n: (max(p.stop.start, self._now), vehicles[n].soc or 0.0)
            for n, p in self._stops.items()
        }
        for name, planned in sorted(self._stops.items(), key=lambda pair: turns[pair[0]]):
            tracked = vehicles[name]
            if self.is_there(name) or tracked.heading or self._now < tracked.left_alone_until:
                continue
            # One that went to another pool than it was told stays there, and is scheduled anew.
            if tracked.connector_id and self._index.planned_stops[name][0] is planned:
                continue
            pool = self._inputs.connectors[planned.stop.pool]
            choices = ((self._hindrance(each), each) for each in pool if each not in claimed)
            hindrance, connector_id = min(choices, default=(math.inf, ""))
            if hindrance < math.inf:
                self._tracker.send(name, connector_id, self._now, plugging_s)
                claimed.add(connector_id)

    def _refuge(self, name: str) -> str | None:
        """For a vehicle that is called in: the nearest connector that fits and is free, or else
        that of the fullest vehicle. None if it has one already, or there is none."""
        site, vehicles = self._state.site, self._vehicles
        bound = {tracked.heading: n for n, tracked in vehicles.items() if tracked.heading}
        vehicle, choices = site.fleet[name], {}
        for connector_id, connector in self._state.connectors.items():
            session, rival = connector.session, bound.get(connector_id)
            user = session.vehicle.id if session and session.vehicle else None
            may_go = (not session or user in self._fit) and connector.spec.fits(vehicle)
            if usable(connector) and may_go and (rival == name or rival not in self._called_in):
                km = self._tracker.drive(name, site.place_of(connector.spec)).km
                soc = (vehicles[user].soc or 0.0) if user else 1.0
                choices[connector_id] = (bool(user), km, -soc, bool(rival), -connector.spec.max_kw)
        if vehicles[name].heading in choices:
            return None
        vehicles[name].heading = None
        best = min(choices, key=choices.__getitem__, default=None)
        if best in bound:
            vehicles[bound[best]].heading = None
        return best

    def _hindrance(self, connector_id: str) -> float:
        """0 for a free connector, 1 for one whose vehicle's stop there is over, else infinite."""
        connector = self._state.connectors[connector_id]
        if not usable(connector) or not connector.session:
            return 0.0 if usable(connector) else math.inf
        name = connector.session.vehicle.id if connector.session.vehicle else ""
        finished = name in self._index.problem.index and not self.is_there(name)
        return 1.0 if finished else math.inf

"""A simulated fleet that matches a site file, and plays flights in real time."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice

import aiomqtt

from gateway.dispatch.filed_legs import flights_of, legs_with_rows
from gateway.files.flights import FlightRow
from gateway.site.model import Site
from gateway.site.wiring import Vehicle, seated
from gateway.studies.fleet.scenario import FleetScenario
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.legs import Leg
from simulators.chargers import SimulatedCharger
from simulators.fleet.peer import Bulletin, Peer
from simulators.fleet.traffic import TimeSpan
from simulators.physics import Battery

# As far as the day plan looks.
_PUBLISHED_AHEAD_S = 2 * 86400
# How long ahead a flight's true time is known. A judgement: time for an order to reach a driver.
_CALL_S = 10.0
# A judgement: it takes a few minutes to charge this much.
_BELOW_RESERVE_SOC = 0.03
# Of the connectors, when a fleet starts. A judgement: the rest are free for its first orders.
_TAKEN_SHARE = 0.5


def shifted(rows: Iterable[FlightRow], by_s: float) -> list[FlightRow]:
    """The flights at other times. One with no proper name, which a feed needs, is given one."""
    moved = []
    for place, row in enumerate(rows):
        named = row.carrier and re.fullmatch(r"\d{1,4}[A-Z]?", row.flight)
        moved.append(
            replace(
                row,
                carrier=row.carrier if named else "XX",
                flight=row.flight if named else str(place % 9999 + 1),
                scheduled_departure=row.scheduled_departure and row.scheduled_departure + by_s,
                actual_departure=row.actual_departure and row.actual_departure + by_s,
                scheduled_arrival=row.scheduled_arrival and row.scheduled_arrival + by_s,
                actual_arrival=row.actual_arrival and row.actual_arrival + by_s,
            )
        )
    return moved


def fleet_peer(
    site: Site,
    rows: Sequence[FlightRow],
    chargers: Iterable[SimulatedCharger],
    connect: Callable[[], aiomqtt.Client],
    now: float,
    *,
    duties: Sequence[Duty] = (),
    obedience: float = 1.0,
    seed: int = 0,
    step_s: float = 1.0,
) -> Peer:
    """Run it beside the chargers. Flights whose work is due before `now` are left out."""
    flights = flights_of(rows, site)
    named = {leg.id: row for leg, row in legs_with_rows(rows, site)}
    gone = {
        task.id.rpartition("/")[0] for task in FleetScenario(site, flights).tasks if task.due < now
    }
    coming = [leg for leg in flights if (leg.duties_under or leg.id) not in gone]
    scenario = FleetScenario(site, coming, duties, obedience=obedience, seed=seed)
    last = max((leg.time or now for leg in coming), default=now)
    ramp = scenario.ramp(_Sockets(site, chargers), TimeSpan(now, last))
    prefix = site.mqtt.prefix if site.mqtt else "depot"
    return Peer(ramp, list(_bulletins(scenario, named)), connect, prefix, step_s)


def urgent_soc(vehicle: Vehicle) -> float:
    """Below its reserve, but no emergency.

    It then charges at once, where a plan may rightly leave every other waiting for cheap hours.
    """
    group = vehicle.group
    return max(group.reserve_soc - _BELOW_RESERVE_SOC, (group.reserve_soc + group.call_in_soc) / 2)


def park_the_emptiest(site: Site, fleet: Peer) -> None:
    """Before it runs: some vehicles have just come back from work to the fastest chargers."""
    tugs = sorted(fleet.ramp.tugs.values(), key=lambda tug: tug.battery.soc)
    connectors = sorted(site.connectors.values(), key=lambda connector: -connector.max_kw)
    taken = max(1, round(_TAKEN_SHARE * min(len(connectors), len(tugs))))
    seats = seated((site.fleet[tug.id] for tug in tugs), connectors)
    for place, (vehicle, connector) in enumerate(islice(seats, taken)):
        tug, low_soc = fleet.ramp.tugs[vehicle.id], urgent_soc(vehicle)
        tug.battery.soc = low_soc + (tug.battery.soc - low_soc) * place / taken
        fleet.ramp.park(tug, connector.id)


def _bulletins(scenario: FleetScenario, rows: dict[str, FlightRow]) -> Iterator[Bulletin]:
    planned = {leg.id: leg for leg in scenario.schedule}

    def message(updates: Iterable[Leg]) -> dict[str, object]:
        lists: dict[str, list[dict[str, object]]] = {}
        for update in updates:
            key, item = _item(planned[update.id], update, rows[update.id])
            lists.setdefault(key, []).append({k: v for k, v in item.items() if v is not None})
        return dict(lists)

    for hour, legs in groupby(scenario.schedule, lambda leg: (leg.time or 0.0) // 3600):
        yield 3600 * hour - _PUBLISHED_AHEAD_S, message(legs)
    for estimate in scenario.news(_CALL_S):
        yield estimate.known_at, message([scenario.update(estimate)])


def _item(leg: Leg, update: Leg, row: FlightRow) -> tuple[str, dict[str, object]]:
    """The list of the JSON feed that takes this update, and the item for it."""
    item: dict[str, object] = {
        "carrier": row.carrier,
        "flight": row.flight,
        "aircraft": row.aircraft,
        "stand": row.stand,
        "SOBT": row.scheduled_departure,
        "SIBT": row.scheduled_arrival,
        "EIBT" if leg.arrives else "TOBT": update.estimated,
        "arrival_cancelled" if leg.unnamed else "cancelled": update.cancelled,
    }
    if row.scheduled_departure and (row.scheduled_arrival or not leg.arrival_listed):
        return "flights", item
    return "arrivals" if leg.arrives else "departures", item | {"registration": row.registration}


class _Sockets:
    """Lets the simulated drivers plug in to the simulated chargers."""

    def __init__(self, site: Site, chargers: Iterable[SimulatedCharger]) -> None:
        self._site = site
        self._chargers = {charger.model.id: charger for charger in chargers}

    def plug(self, charger: str, vehicle: str, battery: Battery) -> None:
        connector, tag = self._site.connectors[charger], self._site.fleet[vehicle].tags[0]
        self._chargers[connector.charger_id].plug(battery, tag, connector=connector.number)

    def unplug(self, charger: str) -> None:
        connector = self._site.connectors[charger]
        self._chargers[connector.charger_id].unplug(connector.number)

    def set_broken(self, charger: str, broken: bool) -> None:
        station = self._chargers[self._site.connectors[charger].charger_id]
        if broken:
            station.cut_network()
        else:
            station.restore_network()

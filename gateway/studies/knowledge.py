"""What the controller is told when a simulated session starts."""

from enum import StrEnum
from typing import NamedTuple

from gateway.files.sessions import SessionRow
from gateway.site.model import Site
from gateway.state.session import ChargingNeeds
from simulators.physics import Battery

_ROUNDING_KWH = 0.05  # of a file's figures


class Knows(StrEnum):
    """How much a vehicle says through its charger."""

    ALL = "all"
    STATED = "stated"
    NOTHING = "nothing"


TOLD = {
    Knows.ALL: "each vehicle's true departure and need, as it plugged in",
    Knows.STATED: "the departure and need that each driver stated, right or wrong",
    Knows.NOTHING: "no departure and no need: only the vehicle's id, and on DC its state of charge",
}
TOLD_WITH_DUTIES = "the schedule of work as it was published, and each vehicle's state of charge"


class PlugIn(NamedTuple):
    """A simulated vehicle as it arrives: its true battery, and what its charger reports."""

    battery: Battery
    id_tag: str | None
    needs: ChargingNeeds
    reports_soc: bool


def plug_in(site: Site, session: SessionRow, knows: Knows, step_s: float) -> PlugIn:
    """A vehicle whose state of charge is not reported stops by itself when it has its need. So
    does one whose driver asks for more, as that is what makes the statement wrong.

    Departures are told as they are played, which is at the start of their step.
    """
    vehicle = site.fleet.get(session.vehicle or "")
    departure, energy_kwh = {
        Knows.ALL: (session.departure, session.energy_kwh),
        Knows.STATED: (session.stated_departure, session.stated_kwh),
        Knows.NOTHING: (None, None),
    }[knows]
    departure = departure and departure // step_s * step_s
    id_tag = vehicle.tags[0] if vehicle else session.id_tag
    needs = ChargingNeeds(departure=departure, energy_kwh=energy_kwh)
    if vehicle is None or session.arrival_soc is None or session.target_soc is None:
        battery = Battery(max(session.energy_kwh or 0.0, 1e-9), 0.0, taper_soc=1.0)
        return PlugIn(battery, id_tag, needs, reports_soc=False)
    battery = Battery(vehicle.group.capacity_kwh, session.arrival_soc, vehicle.group.taper_soc)
    if knows is not Knows.ALL and site.connectors[session.charger].group.current == "ac":
        battery.stops_at_soc = session.target_soc
        return PlugIn(battery, id_tag, needs, reports_soc=False)
    if knows is Knows.STATED and (energy_kwh or 0.0) > session.need_kwh(site) + _ROUNDING_KWH:
        battery.stops_at_soc = session.target_soc
    target_soc = session.target_soc if knows is Knows.ALL else None
    needs = ChargingNeeds(True, departure, energy_kwh, session.arrival_soc, target_soc)
    return PlugIn(battery, id_tag, needs, reports_soc=True)

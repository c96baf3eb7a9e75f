"""The timeline: finds and orders the vehicles, and fills in one page of their rows."""

import math
import re
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response

from gateway.dispatch.facts import OperatorOutage, VehicleOutage
from gateway.dispatch.schedule_view import Flow, ListedDuty
from gateway.runtime.composition import Runtime
from gateway.web.expected_charge import bars, joined_flows, planned_flows, soc_line
from gateway.web.fleet import ramp_holds, shown_duty, shown_order, time_of
from gateway.web.reads import Cache
from gateway.web.schemas.timeline import Timeline, TimelineRow
from gateway.web.values import encoded, gently, rounded
from optimizer.durations import DAY_S

_MOST_ROWS = 200  # A judgement: four screens of rows. As many unassigned duties are listed.
# A judgement: the duties are listed afresh after this many times as long as that last took, so that
# any number of phones cost a tenth of a core. But they are never older than drivers' orders may be.
_REST_TIMES, _OLDEST_S = 10, 2.0
# The date in a flight's id. Without it, a search for flight 12 does not hit all of December.
_DATE = re.compile(r"-\d{4}-\d\d-\d\d")

router = APIRouter()


class Listing:
    """Every duty that is known, by vehicle. All requests share one for a moment."""

    def __init__(self, runtime: Runtime) -> None:
        began = time.monotonic()
        self.view = view = runtime.dispatcher.view()
        self.duties = view.duties(view.now + DAY_S)
        self.waiting = {assignment.duty.id for assignment in view.assignments}
        self.by_vehicle: dict[str | None, list[ListedDuty]] = defaultdict(list)
        for listed in self.duties:
            self.by_vehicle[listed.vehicle].append(listed)
        self._made_of = _sources(runtime)
        ended = time.monotonic()
        self._expires = ended + min(_REST_TIMES * (ended - began), _OLDEST_S)

    def is_current(self, runtime: Runtime) -> bool:
        return time.monotonic() < self._expires and self._made_of == _sources(runtime)


def _sources(runtime: Runtime) -> tuple[object, ...]:
    dispatcher = runtime.dispatcher
    return id(runtime.site), dispatcher.duty_registry.version, dispatcher.up_to_date


@router.get("/timeline", response_model=Timeline)
async def get_timeline(
    cache: Cache,
    request: Request,
    find: Annotated[
        str, Query(max_length=200, description="Part of a vehicle, flight, duty, stand or charger.")
    ] = "",
    vehicle: Annotated[str | None, Query(description="One vehicle's exact id.")] = None,
    offset: Annotated[int, Query(ge=0)] = 0,
    limit: Annotated[int, Query(ge=1, le=_MOST_ROWS)] = 50,
    hours: Annotated[float, Query(gt=0, le=24)] = 8,
) -> Response:
    """Each vehicle's order, duties, charging and expected charge. Those in trouble come first."""
    runtime, shared = cache.runtime, request.app.state
    listing: Listing | None = getattr(shared, "listing", None)
    if listing is None or not listing.is_current(runtime):
        listing = shared.listing = Listing(runtime)
    answer = await TimelineBuilder(runtime, listing, find, hours).page(vehicle, offset, limit)
    return Response(encoded(answer), media_type="application/json")


class TimelineBuilder:
    """Answers one request. Only the rows of its page are worked out."""

    def __init__(self, runtime: Runtime, listing: Listing, find: str, hours: float) -> None:
        self._runtime, self._listing, self._site = runtime, listing, runtime.site
        self._now = runtime.state.clock.now()
        self._end = self._now + 3600 * hours
        self._needle = _plain(find)
        self._hits: set[str] = set()
        """The ids of the duties that the search hits."""
        self._outlooks = runtime.readiness.current().vehicles
        self._outages = runtime.dispatcher.duty_registry.outages
        self._sessions = {each.connector.id: each for each in runtime.controller.snapshot.sessions}
        self._plugged = {
            session.vehicle.id if session.vehicle else name: connector
            for name, connector in runtime.state.connectors.items()
            if (session := connector.session)
        }

    async def page(self, vehicle: str | None, offset: int, limit: int) -> Timeline:
        listing, zone = self._listing, self._site.zone
        names = list(self._site.fleet.keys() | self._plugged.keys())
        unassigned = listing.by_vehicle.get(None, [])
        if vehicle is not None:
            if vehicle not in names:
                raise HTTPException(404, f"No vehicle has the id {vehicle!r}. Check the id.")
            names = [vehicle]
            unassigned = [each for each in unassigned if each.duty.vehicle == vehicle]
        if self._needle:
            hits = await self._search(listing.duties)
            self._hits = {each.duty.id for each in hits}
            workers = {each.vehicle or each.duty.vehicle for each in hits}
            names = [name for name in names if name in workers or self._is_hit(name)]
            unassigned = [
                each
                for each in unassigned
                if each.duty.id in self._hits or self._needle in _plain(each.duty.vehicle or "")
            ]
            if not (names or unassigned) and vehicle is None:
                unassigned = await self._search(listing.view.duties(math.inf))
                self._hits = {each.duty.id for each in unassigned}
        unassigned = self._shown(unassigned)
        names.sort(key=lambda name: (self._urgency(name), name))
        return {
            "time": time_of(self._now, zone),
            "start": time_of(self._now, zone),
            "end": time_of(self._end, zone),
            "total": len(names),
            "has_schedule": listing.view.made is not None,
            "scheduling": listing.view.pending,
            "kinds": sorted({group.kind for group in self._site.vehicles}),
            "holds": ramp_holds(self._runtime),
            "unassigned": [
                shown_duty(self._runtime, each, matches=each.duty.id in self._hits)
                for each in unassigned[:_MOST_ROWS]
            ],
            "unassigned_count": len(unassigned),
            "duty_count": sum(each.start < self._end for each in listing.duties),
            "rows": [
                self._row(name, for_driver=vehicle is not None)
                for name in names[offset : offset + limit]
            ],
        }

    async def _search(self, duties: Sequence[ListedDuty]) -> list[ListedDuty]:
        return [each async for each in gently(duties) if self._hits_duty(each)]

    def _hits_duty(self, listed: ListedDuty) -> bool:
        duty = listed.duty
        words = _DATE.sub("", f"{duty.id}\n{duty.flight or ''}\n{duty.stand or ''}")
        return self._needle in _plain(words) or _plain(duty.id).startswith(self._needle)

    def _is_hit(self, name: str) -> bool:
        vehicle, connector = self._site.fleet.get(name), self._plugged.get(name)
        order = self._runtime.dispatcher.orders.get(name)
        words = (
            name,
            vehicle.group.kind if vehicle else None,
            connector.spec.id if connector else None,
            order.charger if order else None,
        )
        return self._needle in _plain("\n".join(filter(None, words)))

    def _shown(self, duties: Sequence[ListedDuty]) -> list[ListedDuty]:
        return [each for each in duties if each.start < self._end or each.duty.id in self._hits]

    def _urgency(self, name: str) -> int:
        """The lowest comes first."""
        outlook = self._outlooks.get(name)
        if outlook and outlook.concern:
            return 0 if outlook.outlook == "at_risk" else 1
        return 2 if name in self._outages else 3

    def _row(self, name: str, *, for_driver: bool) -> TimelineRow:
        runtime, zone, now = self._runtime, self._site.zone, self._now
        vehicle, connector = self._site.fleet.get(name), self._plugged.get(name)
        duties, flows = self._listing.by_vehicle.get(name, []), self._flows(name)
        session = self._sessions.get(connector.spec.id) if connector else None
        soc = session.soc if session else None
        if soc is None:
            soc = runtime.state.vehicles.telemetry(name).soc
        believed_soc = self._listing.view.soc(name) if soc is None else soc
        capacity_kwh = session.capacity_kwh if session else None
        if tracked := self._listing.view.vehicles.get(name):
            capacity_kwh = tracked.capacity_kwh
        line = []
        if believed_soc is not None and capacity_kwh:
            top_soc = vehicle.group.max_soc if vehicle else 1.0
            line = soc_line(believed_soc, capacity_kwh, top_soc, flows, duties, (now, self._end))
        order, outlook = runtime.dispatcher.orders.get(name), self._outlooks.get(name)
        note = outlook.note if outlook else None
        if order and not runtime.loop.healthy:
            order, note = None, "The gateway has stalled, so it has no order. Ask the shift lead."
        elif order and for_driver and self._site.policy.mode == "shadow":
            order, note = None, "In shadow mode drivers are given no orders."
        outage = self._outages.get(name)
        return {
            "id": name,
            "kind": vehicle.group.kind if vehicle else "",
            "soc": rounded(soc),
            "charger": connector.spec.id if connector else None,
            "kw": rounded(connector.kw(runtime.state.clock.monotonic())) if connector else None,
            "in_service": outage is None,
            "out_reason": _out_reason(outage) if outage else None,
            "outlook": outlook.outlook if outlook else None,
            "note": note,
            "order": shown_order(runtime, order) if order else None,
            "duties": [
                shown_duty(runtime, each, matches=each.duty.id in self._hits)
                for each in self._shown(duties)
            ],
            "charging": [
                {
                    "start": time_of(bar.start, zone),
                    "end": time_of(bar.end, zone),
                    "charger": bar.connector_id,
                    "kw": round(bar.kw, 1),
                }
                for bar in bars(flows, now, self._end)
            ],
            "expected_soc": [{"time": time_of(at, zone), "soc": round(s, 3)} for at, s in line],
        }

    def _flows(self, name: str) -> list[Flow]:
        """The power plan's for the session in progress, and after that the fleet schedule's."""
        view, connector = self._listing.view, self._plugged.get(name)
        planned = planned_flows(self._runtime.policy.current, connector) if connector else []
        stops = view.stops_of(name, self._listing.waiting)
        present = [flow for stop in stops if stop.connector_id for flow in view.flows(stop)]
        later = [flow for stop in stops if not stop.connector_id for flow in view.flows(stop)]
        return joined_flows(planned, present, later)


def _plain(text: str) -> str:
    """So that "ua 9" finds UA9, and "belt loader" a belt_loader."""
    return text.casefold().replace(" ", "").replace("_", "")


def _out_reason(outage: VehicleOutage) -> str:
    if not isinstance(outage, OperatorOutage):
        return "It reported a fault."
    return outage.reason or f"Taken out by {outage.by}."

"""The route that takes a feed, and the description of its body."""

from typing import Any

from fastapi import APIRouter, Request

from gateway.adapters.feeds.silence import POSTED_FEED, note_message
from gateway.web.mutations import Acting
from gateway.web.schemas.changes import FeedReceipt
from optimizer.dispatch.energy import RESERVE_FACTORS
from protocols.flights.news import MOST_ITEMS
from protocols.flights.plain import ARRIVAL_MILESTONES, DEPARTURE_MILESTONES, MILESTONES

Schema = dict[str, Any]


def _field(json_type: str | list[str], description: str, **more: object) -> Schema:
    """Null is the same as absent, but in an arrival or a departure it clears what was known."""
    types = [json_type] if isinstance(json_type, str) else json_type
    return {"type": [*types, "null"], "description": description, **more}


def _time(description: str) -> Schema:
    return _field(["string", "number"], f"{description} ISO 8601 with an offset, or Unix seconds.")


def _times(milestones: dict[str, str]) -> dict[str, Schema]:
    return {name: _time(f"A-CDM's {meaning}.") for name, meaning in milestones.items()}


def _object(required: list[str], **properties: Schema) -> Schema:
    return {"type": "object", "required": required, "properties": properties}


def _list(items: Schema) -> Schema:
    return {"type": "array", "items": items, "maxItems": MOST_ITEMS}


# The body is not a model, because one bad item must not cost the others, and AIDX comes the same
# way. A test holds these keys to those that `protocols.flights.plain` reads.
_NAME = {
    "flight": _field(["string", "integer"], "As UA1545, or the number alone beside `carrier`."),
    "carrier": _field("string", "As UA."),
    "date": _field("string", "The local date of its schedule. With no date, the nearest flight."),
}
_FULL_NAME = _NAME | {
    "origin_date": _field("string", "The UTC date on which the flight's first leg was to leave."),
    "origin": _field("string", "The airport's code."),
    "destination": _field("string", "The airport's code."),
    "repeat": _field("integer", "Which attempt to leave it is: 2 after one return to the stand."),
}
_FACTS = {
    "aircraft": _field("string", "Its type by code or by name, which tells a wide-body."),
    "stand": _field("string", "Where its work is done."),
    "cancelled": _field("boolean", "True withdraws its duties, and false brings them back."),
}
_LEG = _FULL_NAME | _FACTS
_LEG["registration"] = _field("string", "Of the aircraft.")
_LEG["linked"] = _field(
    ["string", "object"], "The aircraft's other leg here, as UA15 or whole.", properties=_FULL_NAME
)
_FLIGHT = _object(
    ["flight"],
    **_NAME,
    **_FACTS,
    arrival_cancelled=_field("boolean", "The same for the aircraft's way in."),
    **_times(MILESTONES),
)
_ARRIVAL = _object(
    ["flight"],
    **_LEG,
    diverted=_field("boolean", "True if it goes to another airport."),
    **_times(ARRIVAL_MILESTONES),
)
_DEPARTURE = _object(["flight"], **_LEG, **_times(DEPARTURE_MILESTONES))
_DUTY = _object(
    ["id"],
    id=_field("string", "A known id is replaced."),
    start=_time("Required, unless it is cancelled."),
    minutes=_field("number", "Required, unless it is cancelled."),
    earliest=_time("It may start from then."),
    latest=_time("It is not late until then."),
    kind=_field("string", "Any vehicle of this kind may take it."),
    vehicle=_field("string", "Only this vehicle may take it."),
    energy_kwh=_field("number", "Give this or `distance_km`."),
    distance_km=_field("number", "From which the energy is worked out."),
    payload_kg=_field("number", "Carried over `distance_km`."),
    miss_cost=_field("number", "It is dropped at this cost instead of being done late."),
    stand=_field("string", "Where it is done."),
    after=_field("array", "The ids of the duties that must end first.", items={"type": "string"}),
    cancelled=_field("boolean", "True withdraws it."),
)
_DEMAND = _object(
    ["kind", "start", "counts", "energy_kwh"],
    kind=_field("string", "Of vehicle."),
    start=_time("On a quarter hour."),
    counts=_field("array", "The vehicles needed in each quarter hour.", items={"type": "integer"}),
    energy_kwh=_field("number", "What each uses in a quarter hour."),
    miss_cost=_field("number", "What each one missing costs."),
)
_HOLD = _object(
    [],
    start=_time("By default now."),
    end=_time("By default it lasts until it is released."),
    released=_field("boolean", "True ends the feed's hold, but not an operator's."),
)
_WEATHER = _object(
    ["condition"],
    condition={"type": "string", "enum": list(RESERVE_FACTORS)},
    temperature_c=_field("number", "On the ramp."),
)
_MESSAGE = _object(
    [],
    time=_time("When it was sent. The newest word on each subject stands."),
    flights=_list(_FLIGHT),
    arrivals=_list(_ARRIVAL),
    departures=_list(_DEPARTURE),
    duties=_list(_DUTY),
    demand=_list(_DEMAND),
    hold=_HOLD,
    weather=_WEATHER,
) | {"additionalProperties": False}
_BODY = {
    "required": True,
    "content": {
        "application/json": {"schema": {"anyOf": [_MESSAGE, _FLIGHT, _list(_FLIGHT)]}},
        "application/xml": {
            "schema": {"type": "string", "description": "An AIDX FlightLegNotifRQ or FlightLegRS."}
        },
    },
}

router = APIRouter()


@router.post("/feed", openapi_extra={"requestBody": _BODY})
async def take_feed(request: Request, operator: Acting) -> FeedReceipt:
    """Flights, duties, head counts, holds and weather as JSON, or flights as AIDX.

    Of what a feed's token sends, all but the flights is refused.
    """
    result = await operator.runtime.feed.take(
        await request.body(), flights_only=request.state.holder.role == "feed"
    )
    note_message(operator.runtime.state, POSTED_FEED, result)
    taken, stale, refused, ignored = result
    operator.did("feed", f"Sent a feed: {taken} taken, {stale} stale, {len(refused)} refused.")
    return {"taken": taken, "stale": stale, "refused": refused, "ignored": ignored}

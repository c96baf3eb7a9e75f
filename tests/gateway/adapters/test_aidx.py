"""AIDX messages, through the feed and the duty registry to the duties."""

import json
from datetime import UTC, datetime
from xml.sax.saxutils import escape

import pytest

from gateway.common.errors import InputError
from tests.gateway.adapters.aidx_messages import at, iso, leg, link, message, stand, tag
from tests.gateway.adapters.support import SmallDepot

OUT, IN = "QX 15 EWR IAH", "QX 700 ORD EWR"
WIDE = tag("AircraftType", "77W")


def depot_at(folder, **dispatch):
    """A push starts at off-block, and an unloading at in-block. A wide-body needs a loader too."""
    work = {"minutes": 10, "energy_kwh": 2}
    duties = [
        {"kind": "push", "starts_minutes_before_departure": 0, **work},
        {"kind": "unload", "starts_minutes_after_arrival": 0, **work},
        {"kind": "loader", "starts_minutes_after_arrival": 0, "aircraft": "wide", **work},
    ]
    vehicles = [{"ids": [d["kind"]], "capacity_kwh": 60, "kind": d["kind"]} for d in duties]
    site = {"timezone": "America/New_York"}
    return SmallDepot(folder, site=site, vehicles=vehicles, duties=duties, dispatch=dispatch)


@pytest.fixture
def depot(tmp_path):
    return depot_at(tmp_path, airport="EWR")


async def send(depot, text):
    return await depot.feed.take(text.encode())


def duties(depot):
    found = depot.fleet.duty_registry.duties(at("13 00:00"), at("17 00:00"))
    return sorted(found, key=lambda duty: (duty.start, duty.kind))


def work(depot):
    """A departure whose arrival is not known brings an unloading an hour ahead."""
    starts = ((duty.kind, datetime.fromtimestamp(duty.start, UTC)) for duty in duties(depot))
    return ", ".join(f"{kind} {start:%d %H:%M}".replace(" 14 ", " ") for kind, start in starts)


PLANNED, TURN = leg(OUT, OFB_SCT="10:00"), "unload 09:00, push 10:00"
DUE = leg(IN, ONB_SCT="08:00")
GONE = leg(OUT, OFB_SCT="08:00", OFB_ACT="08:17", more=link(IN, sequence="upline"))
LANDED = leg(IN, ONB_SCT="07:00", more=link(OUT, sequence="downline"))
ELSEWHERE = "QX 9 ORD JFK"
EARLIER = "QX 699 EWR ORD"
# The legs, each sent as a message of its own, and the duties that stand after the last.
STORIES = {
    "a night stop, before tomorrow's flight is known": (
        [leg(IN, ONB_SCT="21:00", more=link(OUT, 15, "downline"))],
        "unload 21:00",
    ),
    "a night stop, beside this morning's flight": (
        [
            PLANNED,
            leg(IN, ONB_SCT="21:00", more=link(OUT, 15, "downline")),
            leg(OUT, 15, OFB_SCT="15 10:00"),
        ],
        f"{TURN}, unload 21:00, push 15 10:00",
    ),
    "the upline leg is listed first": (
        [
            leg(EARLIER, OFB_SCT="06:00"),
            leg(OUT, OFB_SCT="14:00"),
            leg(IN, ONB_SCT="12:00", more=link(EARLIER, 14, "upline") + link(OUT, 14, "downline")),
        ],
        "unload 05:00, push 06:00, unload 12:00, push 14:00",
    ),
    "two links that are not marked": (
        [
            leg(EARLIER, OFB_SCT="06:00"),
            leg(IN, ONB_SCT="12:00", more=link(EARLIER) + link(OUT)),
            leg(OUT, OFB_SCT="14:00"),
        ],
        "unload 05:00, push 06:00, unload 12:00, push 14:00",
    ),
    "the second leg of a through flight is cancelled with no times": (
        [
            leg(OUT, 13, OFB_SCT="10:00"),
            leg(OUT, 14, OFB_SCT="15 10:00"),
            leg(OUT, 14, status="DX"),
        ],
        TURN,
    ),
    "a return to the stand, as a second attempt": (
        [LANDED, GONE, leg(OUT, repeat=2, OFB_SCT="08:00", OFB_EST="12:00")],
        "unload 07:00, push 08:17, push 12:00",
    ),
    "a return to the stand, as a nil AOBT": (
        [LANDED, GONE, leg(OUT, OFB_ACT=None, OFB_EST="12:00")],
        "unload 07:00, push 12:00",
    ),
    "a return to the stand, as a status": (
        [LANDED, GONE, leg(OUT, status="GRT"), leg(OUT, OFB_EST="12:00")],
        "unload 07:00, push 12:00",
    ),
    "an attempt that another has replaced": (
        [leg(IN, repeat=tag("RepeatNumber", 1, CurrentInd="false"), ONB_SCT="08:00")],
        "",
    ),
    "a departure that is not operating": ([leg(OUT, status="NOP", OFB_SCT="10:00")], ""),
    "and then operates": ([leg(OUT, status="NOP", OFB_SCT="10:00"), leg(OUT, status="OP")], TURN),
    "a cancelled arrival": ([LANDED, PLANNED, leg(IN, status="DX")], "push 10:00"),
    "an arrival that is diverted away": (
        [LANDED, PLANNED, leg(IN, status="DV", bound="EWR PHL", ONB_EST="07:30")],
        "push 10:00",
    ),
    "by its status alone": ([DUE, leg(IN, status="DV", bound="EWR")], ""),
    "by its airports alone": ([DUE, leg(IN, status="OP", bound="PHL")], ""),
    "and comes after all": (
        [DUE, leg(IN, bound="PHL"), leg(IN, status="DV", bound="PHL EWR", ONB_EST="11:00")],
        "unload 11:00",
    ),
    "a departure that is diverted did leave": ([PLANNED, leg(OUT, status="DV", bound="DFW")], TURN),
    "a departure that turns back in the air": (
        [PLANNED, leg(OUT, status="FR", bound="IAH EWR", ONB_EST="11:00")],
        f"{TURN}, unload 11:00",
    ),
    "SCH and OP do not reinstate": (
        [PLANNED, leg(OUT, status="DX"), leg(OUT, status="SCH OP", OFB_SCT="10:00")],
        "",
    ),
    "SQ reinstates": ([PLANNED, leg(OUT, status="DX"), leg(OUT, status="SQ")], TURN),
    "a public cancellation": ([PLANNED, leg(OUT, more=tag("PublicStatus", "SO"))], ""),
    "a cancellation of the far end alone": (
        [PLANNED, leg(OUT, more=tag("OperationalStatus", "DX", FlightLegScope="Arrival"))],
        TURN,
    ),
    "a deleted leg": ([PLANNED, leg(OUT, action="Delete"), leg(OUT, OFB_EST="10:30")], ""),
    "that is made again": ([PLANNED, leg(OUT, action="Delete"), PLANNED], TURN),
    "a hidden leg": ([leg(OUT, action="DoNotDisplay", OFB_SCT="10:00")], TURN),
    "TSAT outlasts a later EOBT": (
        [leg(OUT, OFB_SCT="10:00", SRT_TAR="11:20"), leg(OUT, OFB_EST="10:15")],
        "unload 10:20, push 11:20",
    ),
    "TSAT as SAT/TAR": (
        [leg(OUT, OFB_SCT="10:00", SRT_TAR=None, SAT_TAR="11:20")],
        "unload 10:20, push 11:20",
    ),
    "a nil estimate": ([leg(OUT, OFB_SCT="10:00", OFB_EST="11:00"), leg(OUT, OFB_EST=None)], TURN),
    "the older form of times": ([leg(IN, SCA="08:00", EB="08:20")], "unload 08:20"),
    "the other airport's times": (
        [leg(IN, OFB_SCT="05:00", OFB_ACT="05:30", ONB_SCT="08:00", TDN_ACT="08:12")],
        "unload 08:20",
    ),
    "an arrival with no linked flight": ([DUE], "unload 08:00"),
    "a link that is withdrawn": (
        [leg(OUT, OFB_SCT="10:00", info=WIDE), LANDED, leg(IN, more=link(None))],
        "unload 07:00, push 10:00",
    ),
    "a diversion to here": (
        [leg(ELSEWHERE, status="DV", bound="JFK EWR", ONB_EST="09:00")],
        "unload 09:00",
    ),
    "whose update does not say so again": (
        [
            leg(ELSEWHERE, bound="EWR", ONB_EST="09:00"),
            leg(ELSEWHERE, status="DV", ONB_ACT="09:30"),
        ],
        "unload 09:30",
    ),
    "and that turns away again": (
        [leg(ELSEWHERE, bound="EWR", ONB_EST="09:00"), leg(ELSEWHERE, bound="JFK")],
        "",
    ),
    "the same flight's leg between other airports": (
        [DUE, leg("QX 700 SEA ORD", status="DX", ONB_SCT="04:00")],
        "unload 08:00",
    ),
    "ICAO airport codes": ([leg("QX 15 KEWR KIAH", OFB_SCT="10:00")], TURN),
    "ICAO and IATA codes for one leg": (
        [PLANNED, leg("QXE 015 KEWR KIAH", OFB_SCT="10:00", OFB_EST="11:00")],
        "unload 10:00, push 11:00",
    ),
    "a nil subtype leaves the type": (
        [leg(IN, ONB_SCT="08:00", info=WIDE), leg(IN, info=tag("AircraftSubType", None))],
        "loader 08:00, unload 08:00",
    ),
}


@pytest.mark.parametrize("story", STORIES)
async def test_the_duties_follow_the_legs(depot, story):
    legs, expected = STORIES[story]
    for each in legs:
        assert (await send(depot, message(each))).refused == []
    assert work(depot) == expected


def reply(*parts):
    return message(*parts, root="FlightLegRS")


GENERAL = tag("Airline", "GN") + tag("GeneralAviationIdentifier", "N12345", Category="Registration")
GENERAL += tag("DepartureAirport", "EWR") + tag("PlannedDepartureDateTime", iso("10:00"))
UNCHANGING = [
    (message(PLANNED, Target="Test"), "ignored", "Target is Test"),
    (message(PLANNED, TransactionStatusCode="Rollback"), "ignored", "Rollback"),
    (reply(tag("Errors", tag("Error", "Bad\n login", Code="17"))), "refused", "(17 Bad login)"),
    (reply("<Success/>", tag("Warnings", tag("Warning", "Too soon"))), "ignored", "Too soon"),
    (reply("<Success/>"), "ignored", "no FlightLeg"),
    (message(root="FlightLegRQ"), "ignored", "FlightLegRQ tells nothing"),
    (message(leg(ELSEWHERE, ONB_SCT="08:00")), "ignored", "ORD to JFK, and this airport is EWR"),
    (message(leg("QX 9 EGLL EHAM", OFB_SCT="08:00")), "refused", "airport_icao"),
    (message(leg(OUT, BST_ACT="09:30")), "ignored", "BST/ACT is ignored, as it is about the pass"),
    (message(leg(OUT, OFB_SCL="09:30")), "ignored", "local time"),
    (message(leg(OUT, ONB_SCT="13:00")), "ignored", "ONB/SCT is a time at the other airport"),
    (message(leg(OUT, CMA_CAL="09:30")), "ignored", "no such time"),
    (message(leg(OUT, status="SCH")), "ignored", "only SQ reinstates"),
    (message(leg(OUT, status="DV")), "ignored", "DV is about the other end"),
    (message(leg(OUT, status="CX")), "ignored", "'CX' is unknown"),
    (message(leg(OUT, action="LockDown")), "ignored", "hides a flight"),
    (
        message(tag("FlightLeg", tag("GeneralAviationLegIdentifier", GENERAL) + "<LegData/>")),
        "ignored",
        "general aviation",
    ),
    (message(PLANNED.replace("T10:00:00Z", "")), "refused", "the time of day"),
]


@pytest.mark.parametrize(("text", "listed", "said"), UNCHANGING, ids=[u[2] for u in UNCHANGING])
async def test_a_message_that_changes_nothing_says_why(depot, text, listed, said):
    result = await send(depot, text)
    assert work(depot) == ""
    assert said in " ".join(getattr(result, listed))


async def test_one_bad_leg_does_not_cost_the_next(depot):
    bad = ("<FlightLeg/>", leg(OUT, repeat=tag("RepeatNumber", "two")), leg(OUT, OFB_SCT="soon"))
    result = await send(depot, message(*bad, DUE))
    assert [text[:11] for text in result.refused] == [f"FlightLeg {n}" for n in (1, 2, 3)]
    assert work(depot) == "unload 08:00"


async def test_each_end_has_its_own_stand_and_the_actual_one_outranks_the_planned(depot):
    stands = (
        stand("E4", "Arrival") + stand("C71", "Departure") + stand("C7", "Departure", "Planned")
    )
    await send(depot, message(leg(IN, ONB_SCT="08:00", more=link(OUT) + stands)))
    await send(depot, message(leg(OUT, OFB_SCT="10:00", more=stands)))
    await send(depot, json.dumps({"flight": "QX15", "TOBT": iso("10:10")}))
    assert [duty.stand for duty in duties(depot)] == ["E4", "C71"]
    await send(depot, message(leg(IN, more=stand(None, "Arrival"))))
    assert duties(depot)[0].stand == "C71"


@pytest.mark.parametrize("carried", [str, escape])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
async def test_a_reply_in_an_envelope_and_another_namespace(depot, encoding, carried):
    body = reply("<Success/>", PLANNED).replace("IATA/2007/00", "IATA/2015/00/2022.1")
    await depot.feed.take(tag("Envelope", tag("Body", carried(body))).encode(encoding))
    assert work(depot) == TURN


async def test_a_soap_fault_is_quoted(depot):
    with pytest.raises(InputError, match=r"SOAP fault \(No such user\)"):
        await send(depot, tag("Envelope", tag("Fault", tag("faultstring", "No such user"))))


async def test_the_site_file_gives_the_airports_icao_code(tmp_path):
    depot = depot_at(tmp_path, airport="LHR", airport_icao="EGLL")
    legs = leg("BAW 2 KJFK EGLL", ONB_SCT="08:00"), leg("BA 2 JFK LHR", ONB_EST="08:30")
    await send(depot, message(*legs))
    assert work(depot) == "unload 08:30"


async def test_with_no_airport_a_leg_departs_and_an_arrival_is_refused(tmp_path):
    depot = depot_at(tmp_path)
    result = await send(depot, message(PLANNED, DUE))
    assert work(depot) == TURN
    assert "set airport" in result.refused[0]

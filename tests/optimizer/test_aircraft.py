"""Aircraft types, as schedules, feeds and people write them."""

import pytest

from optimizer.dispatch.aircraft import Body, aircraft_body

NAMES = {
    Body.WIDE: """
        AB6, ABY, 310, 313, 31Y, 332, 333, 339, 33X, 343, 346, 351, 359, 388, 744, 74H, 74Y, 763,
        76W, 772, 77W, 77X, 779, 781, 788, 789, D1F, M11, M1F, L15, ILW, I93,
        A306, A30B, A310, A332, A339, A346, A359, A35K, A388, B744, B748, B763, B77L, B77W, B78X,
        DC10, MD11, L101, IL96, B763F, A332F, B77F,
        B777-300ER, A330-300, Boeing 787-9, b 787, 777-200LR, 777F, 747-8F, 767-323ER, Boeing777,
        Airbus A350-1000, Airbus 330-200, A330neo, A330-321, A300-600F, A300B4, A-340, MD-11F,
        Airbus Industrie A380-800, McDonnell Douglas DC-10-30, Lockheed L-1011, Ilyushin Il-96,
        Boeing 767-300 Freighter, Freighter B747, Dreamliner, B777\u2013300, B77W/H,
        wide, widebody, Wide-body, wide body freighter, twin-aisle""",
    Body.NARROW: """
        221, 223, 318, 319, 31N, 320, 321, 32A, 32N, 32Q, 717, 722, 733, 738, 73H, 73J, 7M8, 7M9,
        7MJ, 752, 75F, 75W, M88, D95, E70, E75, E7W, E90, E95, 295, ER4, CR2, CR9, CRK, DH4, AT7,
        100, 146, AR8, SF3, SU9,
        BCS3, A318, A319, A19N, A20N, A21N, B712, B722, B738, B38M, B39M, B3XM, B752, B753, MD88,
        E170, E75L, E75S, E190, E295, E145, E45X, CRJ2, CRJ9, CRJX, DH8D, AT72, AT76, F100, B463,
        RJ1H, SF34, B190, B350, C208, C919,
        B717, B757, Boeing 757-300, 757-200PF, 737 MAX 8, B737-800BCF, 737-330, 737-76N, 737MAX,
        A320neo, A321XLR, A321-231, A321P2F, Airbus A220-300, E175, E195-E2, Embraer 190, ERJ-145,
        CRJ-900, Bombardier CRJ700, Dash 8, Dash 8-300, DHC-8-400, Q400, ATR 72-600, MD-80, DC-9,
        Saab 340, Shorts 330, King Air 350, Cessna 310, Fokker 100,
        narrow, narrowbody, Narrow-body, single aisle, regional jet""",
    Body.UNKNOWN: """
        , ?, TBA, ZZZZ, Boeing, Airbus, freighter, heavy, 797, 7, 3400, 340B, N787AA, A400, BUS,
        Zeppelin 330, A3ST, A337, A300-600ST, Airbus A330 Beluga XL, BLCF, A124, widget""",
}


@pytest.mark.parametrize("body", NAMES)
def test_a_type_is_known_by_its_iata_code_its_icao_code_or_its_name(body):
    names = [name.strip() for name in NAMES[body].split(",")]
    assert [name for name in names if aircraft_body(name) is not body] == []


def test_no_type_is_an_unknown_one():
    assert aircraft_body(None) is Body.UNKNOWN

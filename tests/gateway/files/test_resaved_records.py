"""Sessions and flights, saved again in many ways at once, give the clean file's result."""

import csv
import io
import random
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from gateway.files.flights import read_flights
from gateway.files.sessions import read_sessions
from tests.sites import make_site

ZONE = ZoneInfo("Europe/Oslo")
SPELLINGS = (
    *("%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M %p", "%d/%m/%y %H:%M"),
    *("%d %b %Y %H:%M", "%Y-%m-%dT%H:%M%z"),
)
# The days from the 25th on settle the order of day and month, and the clocks change on the 28th.
STARTS = [datetime(2027, 3, 25, 7, 5, tzinfo=ZONE) + timedelta(hours=13 * n) for n in range(9)]
STAYS = [("Bay Ø", at, at + timedelta(minutes=95), 7.25 + n) for n, at in enumerate(STARTS)]
LEGS = [
    ("QX", f"{n + 1}", at, at + timedelta(minutes=12) if n % 4 else None)
    for n, at in enumerate(STARTS)
]
TABLES = {
    "typed": [("charger", "arrival", "departure", "energy_kwh"), *STAYS],
    "log": [("Charge Box ID", "Start Date", "End Date", "Energy (kWh)"), *STAYS],
    "flights": [("carrier", "flight", "scheduled_departure", "actual_departure"), *LEGS],
}


def saved(table, spelling=SPELLINGS[0], mark=".", encoding="utf-8", titles=(), **dialect):
    def cell(value):
        if isinstance(value, datetime):
            return value.strftime(spelling)
        return str(value).replace(".", mark) if isinstance(value, float) else value

    text = io.StringIO()
    csv.writer(text, **dialect).writerows([*titles, *(map(cell, row) for row in table)])
    return text.getvalue().encode(encoding)


@pytest.mark.parametrize("kind", TABLES)
def test_a_resaved_file_gives_the_same_result(tmp_path, kind):
    chargers = [{"ids": ["Bay Ø"], "current": "dc", "max_kw": 50}]
    site, path = make_site(tmp_path, {"timezone": ZONE.key}, chargers=chargers), tmp_path / "file"

    def read(data):
        path.write_bytes(data)
        return read_flights(path, ZONE) if kind == "flights" else read_sessions(path, site)

    clean, chance = read(saved(TABLES[kind])), random.Random(kind)
    assert len(clean) == len(STARTS)
    for _ in range(15):
        order = chance.sample(range(4), 4)
        header, *rows = ([row[place] for place in order] for row in TABLES[kind])
        way = {
            "spelling": chance.choice(SPELLINGS),
            "mark": chance.choice(".,"),
            "encoding": chance.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
            "titles": chance.choice([[], [["Depot report"], [], ["Made by", "the portal"]]]),
            "delimiter": chance.choice(",;\t|"),
            "lineterminator": chance.choice(["\n", "\r\n"]),
            "quoting": chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        }
        assert read(saved([header, *chance.sample(rows, len(rows))], **way)) == clean, way

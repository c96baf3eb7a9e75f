"""Small sites for tests."""

from datetime import UTC, datetime

from benchmarks.live.files import write_tables, write_tariff
from gateway.site.reader import parse_site

NOON = datetime(2027, 1, 13, 12, tzinfo=UTC).timestamp()
METER = {
    "protocol": "modbus",
    "host": "127.0.0.1",
    "power": {"address": 3059, "type": "float32", "unit": "kW"},
}


def site_tables(site=None, **sections):
    """Two 50 kW bidirectional chargers behind a meter. A section given as None is left out."""
    tables = {
        "site": {
            "name": "Test depot",
            "timezone": "UTC",
            "tariff": "tariff.json",
            "import_limit_kw": 200,
            "fallback_kw": 20,
            "margin_kw": 0,
        }
        | (site or {}),
        "meter": METER,
        "chargers": [{"ids": ["A", "B"], "current": "dc", "max_kw": 50, "max_discharge_kw": 20}],
        "vehicles": [{"ids": ["TUG1", "TUG2", "TUG3"], "capacity_kwh": 60}],
    } | sections
    tables["site"] = {key: value for key, value in tables["site"].items() if value is not None}
    return {name: table for name, table in tables.items() if table is not None}


def make_site(folder, site=None, **sections):
    if not (folder / "tariff.json").exists():
        write_tariff(folder)
    return parse_site(site_tables(site, **sections), folder / "site.toml")


def write_site(folder, site=None, **sections):
    return write_tables(folder, site_tables(site, **sections))

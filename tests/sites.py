"""Small sites for tests."""

import json
from datetime import UTC, datetime

from gateway.site.reader import parse_site

NOON = datetime(2027, 1, 13, 12, tzinfo=UTC).timestamp()
METER = {
    "protocol": "modbus",
    "host": "127.0.0.1",
    "power": {"address": 3059, "type": "float32", "unit": "kW"},
}


def write_tariff(folder, **fields):
    """One energy price and one demand charge, as a URDB record."""
    record = {
        "name": "Flat",
        "energyratestructure": [[{"rate": 0.1}]],
        "energyweekdayschedule": [[0] * 24] * 12,
        "energyweekendschedule": [[0] * 24] * 12,
        "flatdemandstructure": [[{"rate": 15}]],
        "flatdemandmonths": [0] * 12,
    }
    (folder / "tariff.json").write_text(json.dumps(record | fields))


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
    if not (folder / "tariff.json").exists():
        write_tariff(folder)
    tables = site_tables(site, **sections)
    path = folder / "site.toml"
    path.write_text("".join(f"{name} = {_toml(table)}\n" for name, table in tables.items()))
    return path


def _toml(value):
    if isinstance(value, dict):
        pairs = (f"{json.dumps(key)} = {_toml(inner)}" for key, inner in value.items())
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value)

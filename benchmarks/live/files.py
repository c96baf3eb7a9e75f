"""Site files and tariffs, written from tables."""

import json
from collections.abc import Mapping
from pathlib import Path


def write_tariff(folder: Path, **fields: object) -> None:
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


def write_tables(folder: Path, tables: Mapping[str, object]) -> Path:
    """The site file, and a tariff unless there is one."""
    if not (folder / "tariff.json").exists():
        write_tariff(folder)
    path = folder / "site.toml"
    path.write_text("".join(f"{name} = {_toml(table)}\n" for name, table in tables.items()))
    return path


def _toml(value: object) -> str:
    if isinstance(value, dict):
        pairs = (f"{json.dumps(key)} = {_toml(inner)}" for key, inner in value.items())
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value)

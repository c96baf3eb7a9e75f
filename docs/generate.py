"""Writes the parts of the manual that follow from the code. Run it with `make docs`."""

import ast
import inspect
import json
import re
from collections import deque
from itertools import pairwise
from pathlib import Path
from typing import Any

from gateway.adapters.ems.points import POINTS
from gateway.common.alarm_kinds import KINDS, rank_of
from gateway.site.base import Section
from gateway.site.model import Site

Schema = dict[str, Any]

FOLDER = Path(__file__).parent
_BOUNDS = {
    "minimum": "≥",
    "exclusiveMinimum": ">",
    "maximum": "≤",
    "exclusiveMaximum": "<",
}
_TYPE_NAMES = {"string": "text", "boolean": "`true` or `false`", "integer": "whole number"}
_INTRODUCTION = """\
# The site file

<!-- Generated from gateway/site by `make docs`. -->

One TOML file describes a depot. `depot-gateway init DIR` writes a commented one, and
`depot-gateway check SITE` validates it. Only `[site]` and `[[chargers]]` are required. An unknown
key is refused.

Paths are relative to the file. Import is positive, power is on the grid side, state of charge runs
from 0 to 1, and costs are in the tariff's currency. [Operations](operations.md#reload) says which
changes need a restart.
"""


class _Reference:
    """A section for each table, and then one for each kind of table that is used inside them."""

    def __init__(self) -> None:
        self._site = Site.model_json_schema()
        self._meanings = _meanings(Section, {})
        self._headings: dict[str, str] = {}
        self._due: deque[str] = deque()

    def page(self) -> str:
        for key, field in self._site["properties"].items():
            model = _referred(field)
            heading = f"`[[{key}]]`" if field.get("type") == "array" else f"`[{key}]`"
            if model in self._headings:
                self._headings[model] += f" and {heading}"
            else:
                self._link(model, heading)
        sections = [_INTRODUCTION]
        while self._due:
            sections.append(self._section(self._due.popleft()))
        return "\n".join(sections)

    def _link(self, model: str, heading: str) -> str:
        if model not in self._headings:
            self._headings[model] = heading
            self._due.append(model)
        heading = self._headings[model]
        anchor = re.sub(r"[^\w ]", "", heading).lower().replace(" ", "-")
        return f"[{anchor.split('-and-')[0].replace('-', ' ')}](#{anchor})"

    def _section(self, model: str) -> str:
        table = self._site["$defs"][model]
        required = table.get("required", ())
        lines = [f"## {self._headings[model]}", "", table["description"], ""]
        lines += ["| Key | Value | Default | Meaning |", "|---|---|---|---|"]
        for key, field in sorted(table["properties"].items(), key=lambda f: f[0] not in required):
            default = "required" if key in required else _default(field)
            meaning = " ".join(self._meanings[model][key].split())
            lines.append(f"| `{key}` | {self._kind(field)} | {default} | {meaning} |")
        return "\n".join(lines) + "\n"

    def _kind(self, field: Schema) -> str:
        if "$ref" in field:
            model = _referred(field)
            words = re.sub(r"(?<=.)([A-Z])", r" \1", model.removesuffix("Settings"))
            return self._link(model, words.capitalize())
        if "anyOf" in field:
            return " or ".join(self._kind(one) for one in field["anyOf"] if one != {"type": "null"})
        if "enum" in field:
            return ", ".join(f"`{json.dumps(value)}`" for value in field["enum"])
        if "prefixItems" in field:
            return f"list of {len(field['prefixItems'])}: {self._kind(field['prefixItems'][-1])}"
        if field["type"] == "array":
            return f"list: {self._kind(field['items'])}"
        if field["type"] == "object":
            return f"table: {self._kind(field['additionalProperties'])}"
        if field.get("title") == "host:port":
            return '`"host:port"`'
        name = field["format"] if field.get("format") in ("path", "date") else field["type"]
        bounds = [f"{sign} {field[key]:.10g}" for key, sign in _BOUNDS.items() if key in field]
        return f"{_TYPE_NAMES.get(name, name)} {', '.join(bounds)}".strip()


def _meanings(section: type[Section], inherited: dict[str, str]) -> dict[str, dict[str, str]]:
    """The docstring under each field, for this class and all that derive from it, by name.

    pydantic could collect them, but every command would then read the source as it starts.
    """
    body = ast.iter_child_nodes(ast.parse(inspect.getsource(section)).body[0])
    own = inherited | {
        ast.unparse(field.target): ast.literal_eval(text.value)
        for field, text in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }
    found = {section.__name__: own}
    for derived in section.__subclasses__():
        found |= _meanings(derived, own)
    return found


def _referred(field: Schema) -> str:
    return str(re.findall(r"#/\$defs/(\w+)", json.dumps(field))[0])


def _default(field: Schema) -> str:
    value = field.get("default")
    if value in (None, [], {}):
        return ""
    if field.get("title") == "host:port":
        value = "{}:{}".format(*value)
    return f"`{json.dumps(value)}`"


def _point_table() -> str:
    rows = [
        "| Point | Modbus address | BACnet object | Unit | Access | Meaning |",
        "|---|---|---|---|---|---|",
    ]
    for point in POINTS:
        unit = "" if point.unit in ("flag", "count") else point.unit
        access = "read" if point.idle is None else "read, write"
        cells = (f"`{point.name}`", 2 * point.number, f"analog-value,{point.number}", unit, access)
        rows.append(f"| {' | '.join(map(str, cells))} | {point.description} |")
    return "\n".join(rows)


def _alarm_table() -> str:
    rows = ["| Kind | Severity | Subject | Cause | What to do |", "|---|---|---|---|---|"]
    for name in sorted(KINDS, key=lambda name: (rank_of(name), name)):
        rows.append(f"| `{name}` | {' | '.join(KINDS[name])} |")
    return "\n".join(rows)


def _with_table(path: Path, table: str) -> str:
    """The page, with this table in place of the one that has the same heading."""
    heading = table.partition("\n")[0]
    before, _, rest = path.read_text(encoding="utf-8").partition(heading)
    after = rest.partition("\n\n")[2]
    return f"{before}{table}\n\n{after}"


def pages() -> dict[Path, str]:
    ems, alarms = FOLDER / "ems.md", FOLDER / "alarms.md"
    return {
        FOLDER / "site-file.md": _Reference().page(),
        ems: _with_table(ems, _point_table()),
        alarms: _with_table(alarms, _alarm_table()),
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")

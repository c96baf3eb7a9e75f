"""Turns the records in a JSON file, as airports, markets and networks serve them, into a table."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gateway.common.errors import InputError

# A judgement: more than any feed's fields, so that records with odd keys cannot fill the memory.
_MOST_FIELDS = 200
# Judgements: so many records show what a list holds, and so many titles say what a file is about.
_SAMPLE, _MOST_TITLES = 50, 20
# A date, a time of day, or Unix time in seconds or milliseconds.
_TIME = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}|\d:\d\d|^1\d{9}(\d{3})?$")
_DATE_ALONE = re.compile(r"[\d./-]{8,10}([T ]00:00.*)?")

_Object = dict[str, Any]


class _Record(NamedTuple):
    own: _Object
    inherited: dict[str, str]
    """The fields of the groups that it stands in, such as a day."""


class JsonTable(NamedTuple):
    """The records of a file, with a column for each field."""

    titles: list[str]
    """What the file says outside its records, such as a name or a unit."""
    headings: list[str]
    rows: list[list[str]]


def json_table(text: str, path: Path, most_cells: int) -> JsonTable:
    try:
        document = json.loads(text)
        top = document if isinstance(document, dict) else {"": document}
        found = _records([_Record(top, {})], inherit=False)
        names: dict[str, None] = {}
        records = []
        for record in found:
            records.append(record.inherited | dict(_fields(record.own)))
            names |= dict.fromkeys(records[-1])
            if len(names) > _MOST_FIELDS or len(names) * len(found) > most_cells:
                names = {}
                break
        titles = [
            f"{name.rpartition('.')[2]}: {value:.200}"
            for name, value in (_fields(top) if _is_timed(found) else ())
            if value[:1].isalpha() and not _TIME.search(value)
        ]
    except (ValueError, RecursionError):
        raise InputError(f"{path}: this is not valid JSON. Download it again.") from None
    if not names:
        raise InputError(
            f"{path}: it holds no list of records with up to {_MOST_FIELDS} fields and "
            f"{most_cells:,} values in all. Save the table as CSV or .xlsx."
        )
    rows = [[record.get(name, "") for name in names] for record in records]
    return JsonTable(titles[:_MOST_TITLES], list(names), rows)


def _records(groups: list[_Record], inherit: bool = True) -> list[_Record]:
    """The longest list in these groups that tells times, joined by the lists that are like it."""
    lists: dict[str, list[_Record]] = {}
    for group in groups:
        fields = group.inherited | dict(_fields(group.own)) if inherit else {}
        if len(fields) <= _MOST_FIELDS:
            for name, members in _lists(group.own):
                lists.setdefault(name, []).extend(_Record(each, fields) for each in members)
    lists = {name: _opened(records) for name, records in lists.items()}
    best = max(lists.values(), key=lambda each: (_is_timed(each), len(each)), default=[])
    keys = set(best[0].own if best else ())
    alike = {
        name: records
        for name, records in lists.items()
        if records is best or 2 * len(keys & records[0].own.keys()) > len(keys)
        if _is_timed(records)
    }
    if len(alike) < 2:
        return best
    return [
        record._replace(inherited=record.inherited | {"list": name.rpartition(".")[2]})
        for name, records in alike.items()
        for record in records
    ]


def _opened(records: list[_Record]) -> list[_Record]:
    """Records with times of day of their own are the rows. Others may only group the rows."""
    clocks: dict[str, set[str]] = {}
    for record in records[:_SAMPLE]:
        for name, value in _fields(record.own):
            if _TIME.search(value) and not _DATE_ALONE.fullmatch(value):
                clocks.setdefault(name, set()).add(value)
    if any(len(values) > 1 for values in clocks.values()):
        return records
    inner = _records(records)
    return inner if _is_timed(inner) and len(inner) >= len(records) + len(clocks) else records


def _is_timed(records: list[_Record]) -> bool:
    return any(_tells_time(record.own) for record in records[:_SAMPLE])


def _tells_time(record: _Object) -> bool:
    return any(
        _tells_time(value) if isinstance(value, dict) else _TIME.search(str(value))
        for value in record.values()
        if not isinstance(value, list)
    )


def _lists(node: _Object, prefix: str = "") -> Iterator[tuple[str, list[_Object]]]:
    """Lists of values that are equally long are the columns of one list of records."""
    columns: dict[int, _Object] = {}
    for key, value in node.items():
        if isinstance(value, dict):
            yield from _lists(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value:
            if all(isinstance(each, dict) for each in value):
                yield prefix + key, value
            elif not isinstance(value[0], list):
                columns.setdefault(len(value), {})[key] = value
    for named in columns.values():
        if len(named) > 1:
            rows = zip(*named.values(), strict=True)
            yield prefix + min(named), [dict(zip(named, row, strict=True)) for row in rows]


def _fields(record: _Object, prefix: str = "") -> Iterator[tuple[str, str]]:
    """A list gives its first, as a flight's own number comes before those of its code shares.

    A list that tells times is a history, of which the first says little.
    """
    for key, given in record.items():
        value: Any = next(iter(given), {}) if isinstance(given, list) else given
        if isinstance(value, dict):
            if value is given or not _tells_time(value):
                yield from _fields(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            yield prefix + key, "" if value is None else str(value).strip()

"""The options that settle what a user's file leaves open, shared by the commands that read one."""

import functools
import inspect
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any

import typer

from gateway.cli.output import warn
from gateway.common.errors import InputError
from gateway.files.options import READERS, ROLES, FileOptions
from gateway.files.shared_options import SharedZoneCheck

_COLUMN_NAMES = (
    *("time", "date", "kw", "export", "price", "charger", "connector", "arrival", "departure"),
    *("energy_kwh", "vehicle", "arrival_soc", "target_soc", "carrier", "flight", "aircraft"),
    *("scheduled_departure", "actual_departure", "scheduled_arrival", "actual_arrival", "stand"),
    *("stated_departure", "stated_kwh", "signal"),
    *("metered_kwh", "meter_start", "meter_stop", "duration", "duration_h", "duration_min"),
    *("duration_s", "zone", "origin", "destination", "direction", "status", "cancelled"),
)
_Given = list[str] | None


def _choice(option: str, given: str | None, *allowed: str) -> str | None:
    if given is not None and given.lower() not in map(str.lower, allowed):
        raise InputError(f"{option}: {given!r} is not known. Use one of {', '.join(allowed)}.")
    return given and given.lower()


def _repeatable(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def _options(
    date_order: Annotated[
        _Given, _repeatable("dmy|mdy|ymd", "How to read a date like 01/02/26.")
    ] = None,
    decimal: Annotated[
        _Given, _repeatable("point|comma", "How to read a number like 1,234.")
    ] = None,
    unit: Annotated[
        _Given, _repeatable("kW|kWh|...", "The load's unit: kW, W, MW, kWh, Wh or MWh.")
    ] = None,
    stamps: Annotated[
        _Given, _repeatable("start|end", "Which end of its interval a load's time marks.")
    ] = None,
    file_timezone: Annotated[
        _Given,
        _repeatable(
            "ZONE",
            "The clock of times with no offset, if not the site's. Like each file option, it may "
            "name one file: prices=Europe/Berlin.",
        ),
    ] = None,
    column: Annotated[
        _Given, _repeatable("NAME=HEADING", "Which column to use, such as load.kw='Main meter'.")
    ] = None,
    rows: Annotated[
        _Given, _repeatable("HEADING=VALUE", "Which rows to use, such as prices.Zone=WEST.")
    ] = None,
    sheet: Annotated[_Given, _repeatable("NAME", "Which sheet of a workbook to read.")] = None,
    encoding: Annotated[
        _Given, _repeatable("NAME", "The code page of text that is not UTF, such as cp1251.")
    ] = None,
) -> FileOptions:
    from gateway.files.zones import zone_named

    def settled(role: str | None) -> FileOptions:
        def last(given: _Given) -> str | None:
            return next(reversed(_said_of(role, given, "=")), None)

        zone = last(file_timezone)
        columns = _pairs("--column", _said_of(role, column, "."), "NAME=HEADING, such as kw=Demand")
        return FileOptions(
            date_order=_choice("--date-order", last(date_order), "dmy", "mdy", "ymd"),
            decimal=_choice("--decimal", last(decimal), "point", "comma"),
            encoding=last(encoding),
            zone=zone_named(zone, "--file-timezone") if zone else None,
            unit=_choice("--unit", last(unit), "kW", "W", "MW", "kWh", "Wh", "MWh", "ct/kWh"),
            stamps=_choice("--stamps", last(stamps), "start", "end"),
            columns={_choice("--column", n, *_COLUMN_NAMES) or "": text for n, text in columns},
            sheet=last(sheet),
            rows=_pairs("--rows", _said_of(role, rows, "."), "HEADING=VALUE, such as Zone=WEST"),
        )

    by_role = {role: own for role in ROLES if (own := settled(role)) != FileOptions()}
    return replace(settled(None), by_role=by_role)


def _said_of(role: str | None, given: _Given, joint: str) -> list[str]:
    """The values that start with this role, or with none."""
    said = []
    for text in given or []:
        first, found, rest = text.partition(joint)
        named = first.lower() if found and first.lower() in ROLES else None
        if named == role:
            said.append(rest if named else text)
    return said


def _pairs(option: str, given: list[str], form: str) -> tuple[tuple[str, str], ...]:
    parts = [text.partition("=") for text in given]
    for name, sign, value in parts:
        if not name.strip() or not value:
            raise InputError(f"{option}: write {form}, not {name + sign + value!r}.")
    return tuple((name.strip(), value) for name, _, value in parts)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


def with_file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replaces the command's parameter `files` with the options, and prints readers' warnings."""
    shared = inspect.signature(_options).parameters
    own = inspect.signature(command, eval_str=True).parameters.values()
    parameters = [p for p in own if p.name != "files"] + list(shared.values())

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        files = _options(**{name: given.pop(name, None) for name in shared})
        files = replace(files, listener=SharedZoneCheck(files))
        readers, handler = list(map(logging.getLogger, READERS)), _Warnings(logging.WARNING)
        for reader in readers:
            reader.addHandler(handler)
            reader.propagate = False
        try:
            command(**given, files=files)
            for heading in sorted(dict(files.rows).keys() - files.rows_met):
                warn(f"--rows: no file has a column {heading!r}, so all rows were used.")
        finally:
            for reader in readers:
                reader.removeHandler(handler)
                reader.propagate = True

    keywords = [p.replace(kind=inspect.Parameter.KEYWORD_ONLY) for p in parameters]
    wrapper.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper

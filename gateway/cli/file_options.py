"""The options that settle what a user's file leaves open, shared by the commands that read one."""

import functools
import inspect
import logging
from collections.abc import Callable
from typing import Annotated, Any

import typer

from gateway.cli.output import warn
from gateway.common.errors import InputError
from gateway.files.options import READERS, FileOptions

_COLUMN_NAMES = (
    *("time", "date", "kw", "price", "charger", "connector", "arrival", "departure"),
    *("energy_kwh", "vehicle", "arrival_soc", "target_soc", "carrier", "flight", "aircraft"),
    *("scheduled_departure", "actual_departure", "scheduled_arrival"),
)


def _choice(option: str, given: str | None, *allowed: str) -> str | None:
    if given is not None and given.lower() not in map(str.lower, allowed):
        raise InputError(f"{option}: {given!r} is not known. Use one of {', '.join(allowed)}.")
    return given and given.lower()


def _options(
    date_order: Annotated[
        str | None, typer.Option(metavar="dmy|mdy|ymd", help="How to read a date like 01/02/26.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="point|comma", help="How to read a number like 1,234.")
    ] = None,
    unit: Annotated[
        str | None,
        typer.Option(metavar="kW|kWh|...", help="The load's unit: kW, W, MW, kWh, Wh or MWh."),
    ] = None,
    stamps: Annotated[
        str | None,
        typer.Option(metavar="start|end", help="Which end of its interval a load's time marks."),
    ] = None,
    file_timezone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="The clock of times with no offset, if not the site's."),
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=HEADING", help="Which column to use, such as kw='Main meter'."),
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which sheet of a workbook to read.")
    ] = None,
    encoding: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The code page of text that is not UTF, such as cp1251."),
    ] = None,
) -> FileOptions:
    from gateway.files.zones import zone_named

    columns = {}
    for pair in column or []:
        name, _, heading = pair.partition("=")
        if not heading:
            raise InputError(f"--column: write NAME=HEADING, such as kw=Demand, not {pair!r}.")
        columns[_choice("--column", name.strip(), *_COLUMN_NAMES) or ""] = heading
    return FileOptions(
        date_order=_choice("--date-order", date_order, "dmy", "mdy", "ymd"),
        decimal=_choice("--decimal", decimal, "point", "comma"),
        encoding=encoding,
        zone=zone_named(file_timezone, "--file-timezone") if file_timezone else None,
        unit=_choice("--unit", unit, "kW", "W", "MW", "kWh", "Wh", "MWh"),
        stamps=_choice("--stamps", stamps, "start", "end"),
        columns=columns,
        sheet=sheet,
    )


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
        readers, handler = list(map(logging.getLogger, READERS)), _Warnings(logging.WARNING)
        for reader in readers:
            reader.addHandler(handler)
            reader.propagate = False
        try:
            command(**given, files=files)
        finally:
            for reader in readers:
                reader.removeHandler(handler)
                reader.propagate = True

    keywords = [p.replace(kind=inspect.Parameter.KEYWORD_ONLY) for p in parameters]
    wrapper.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper

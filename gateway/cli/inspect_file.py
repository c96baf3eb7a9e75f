"""`depot-gateway inspect`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gateway.cli.file_options import with_file_options
from gateway.cli.output import JsonFlag, print_json
from gateway.common.errors import InputError
from gateway.common.plain_text import printable
from gateway.files.options import FileOptions

if TYPE_CHECKING:
    from gateway.files.inspection import Inspection

_ZONE_SOURCES = {
    "offsets": "by the offsets in its times",
    "heading": "as a heading says",
    "column": "as a column says",
    "title": "as its title says",
    "format": "as this format prescribes",
    "option": "from --file-timezone",
    "site": "the site's, since the file states none",
    "none": "not stated. A command takes the site's, and --timezone sets it here",
}
_UNIT_WORDS = {"kwh": "kWh", "kw": "kW"}


class Kind(StrEnum):
    """What a file may hold."""

    LOAD = "load"
    SOLAR = "solar"
    PRICES = "prices"
    SESSIONS = "sessions"
    FLIGHTS = "flights"
    TARIFF = "tariff"


@with_file_options
def inspect(
    file: Annotated[
        Path, typer.Argument(help="Load, solar, prices, sessions, flights or a tariff.")
    ],
    kind: Annotated[
        Kind | None, typer.Option("--as", help="What it holds. Default: what it looks like.")
    ] = None,
    site: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A site file to check it against.")
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The site's zone, with no site file.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write it again here, in the clean form.")
    ] = None,
    as_json: JsonFlag = False,
    *,
    files: FileOptions,
) -> None:
    """Show how a file is understood, and write its clean form."""
    from gateway.files.inspection import inspect_file
    from gateway.files.kinds import kind_of_file
    from gateway.files.zones import zone_named
    from gateway.site.reader import load_site
    from gateway.studies.report.sources import readers_warnings

    depot = load_site(site) if site else None
    zone = zone_named(timezone, "--timezone") if timezone else depot.zone if depot else None
    held = kind.value if kind else kind_of_file(file, files)
    with readers_warnings() as warnings:
        try:
            found = inspect_file(file, held, zone, depot, files)
        except InputError as error:
            if kind:
                raise
            raise InputError(f"{error} It was read as {held}; --as names another kind.") from None
    if out:
        _write(found, out)
    reading = found.reading
    account = {
        "file": str(file),
        "kind": held,
        "layout": reading.layout,
        "columns": dict(reading.columns),
        "unit": reading.unit,
        "zone": str(reading.zone) if reading.zone else None,
        "zone_source": reading.zone_source,
        "stamps": reading.stamps,
        **found.figures,
        "notes": list(reading.notes),
        "warnings": warnings,
        "written": str(out) if out else None,
    }
    if as_json:
        print_json(account)
    else:
        _show(account, guessed=kind is None)


def _write(found: "Inspection", out: Path) -> None:
    if out.exists() and out.samefile(found.reading.path):
        raise InputError(f"{out}: this is the file that is being read. Give --out another name.")
    if out.suffix.lower() != found.suffix:
        raise InputError(f"{out}: the clean form is a {found.suffix} file. End --out in that.")
    text = found.clean_form()
    # Excel takes a CSV file for UTF-8 only by its byte order mark.
    marked = found.suffix == ".csv" and not text.isascii()
    try:
        out.write_text(text, encoding="utf-8-sig" if marked else "utf-8")
    except OSError as error:
        raise InputError(f"{out}: cannot write it ({error.strerror}). Change --out.") from None


def _show(account: dict[str, Any], guessed: bool) -> None:
    """The warnings have been printed as they arose, and are only counted."""
    zone, source = account["zone"], account["zone_source"]
    shown = account | {
        "kind": account["kind"] + (" (by its looks; --as names another)" if guessed else ""),
        "columns": [f"{heading!r}: {part}" for heading, part in account["columns"].items()],
        "zone": _ZONE_SOURCES[source]
        if source == "none"
        else f"{zone or 'several'}, {_ZONE_SOURCES[source]}",
        "zone_source": None,
        "stamps": account["stamps"] and f"the {account['stamps']} of each interval",
        "gaps": [f"{gap['start']} to {gap['end']}" for gap in account.get("gaps", ())],
        "warnings": f"{len(account['warnings'])}, above" if account["warnings"] else "none",
    }
    for key, value in shown.items():
        lines = value if isinstance(value, list) else [] if value is None else [value]
        for number, line in enumerate(lines):
            print(printable(f"{'' if number else _label(key):<20}{_text(line)}"))


def _label(key: str) -> str:
    return " ".join(_UNIT_WORDS.get(word, word) for word in key.split("_"))


def _text(value: object) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{_label(key)} {_text(inner)}" for key, inner in value.items())
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,.10g}" if isinstance(value, int | float) else str(value)

"""Turns a saved AIDX message into the table of a flights file."""

import logging
from pathlib import Path

from gateway.common.errors import InputError
from gateway.files.grid import CellGrid, CellRow
from protocols.document import DocumentError
from protocols.flights.aidx import read_legs

log = logging.getLogger(__name__)

_HEADINGS = ("carrier", "flight", "origin", "destination", "aircraft", "stand", "cancelled")
_TIMES = ("SOBT", "AOBT", "SIBT")


def is_aidx(data: bytes) -> bool:
    return data[:200].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<") and b"IATA_AIDX_" in data


def aidx_grid(data: bytes, path: Path) -> CellGrid:
    """A row for each leg, in which a later notice of it replaces what an earlier one said."""
    try:
        legs, refused = read_legs(data)
    except DocumentError as error:
        raise InputError(f"{path}: {error}.") from None
    if refused:
        log.warning("%s, %s. Such legs are left out (%d).", path, refused[0], len(refused))
    known: dict[object, tuple[int, dict[str, str]]] = {}
    for number, origin, destination, news in legs:
        flag = news.status and str(news.status == "cancelled")
        carrier, flight = news.name.carrier, news.name.number + news.name.suffix
        names = (carrier, flight, origin, destination, news.aircraft, news.stand, flag)
        said = {heading: cell for heading, cell in zip(_HEADINGS, names, strict=True) if cell}
        key = (carrier, flight, origin, news.name.origin_date or number)
        _, cells = known.setdefault(key, (number, {"cancelled": "False"}))
        cells |= said | {name: time.isoformat() for name, time in news.times.items() if time}
    rows = [CellRow(0, [*_HEADINGS, *_TIMES])]
    for number, cells in known.values():
        if "SOBT" in cells:  # its arrival is then at the other airport
            cells.pop("SIBT", None)
        rows.append(CellRow(number, [cells.get(heading, "") for heading in rows[0].cells]))
    return CellGrid(rows, sheet="legs")

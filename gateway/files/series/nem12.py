"""NEM12, the Australian market's file of interval meter data (AEMO's MDFF specification)."""

import math
from collections import defaultdict
from collections.abc import Iterator
from datetime import timedelta, timezone

from gateway.common.errors import InputError
from gateway.files.grid import CellGrid
from gateway.files.intervals import Series
from gateway.files.series.account import Account
from gateway.files.series.flows import Flow, Interval, net_of
from gateway.files.series.words import UNITS, Part, unit_text
from gateway.files.table import listed

# The specification keeps Eastern Standard Time in every state, all year.
_MARKET_TIME = timezone(timedelta(hours=10))
# A stream's first letter, by AEMO's NMI procedure. Check meters and reactive energy have others.
_PARTS = {"E": Part.IMPORT, "B": Part.EXPORT, "N": Part.NET}
_FEWEST_VALUES = 24  # in a day's record, which no other record is as long as
_NULL, _ESTIMATED = "N", ("E", "S", "F")


def is_nem12(grid: CellGrid) -> bool:
    widths = {row.cells[0]: len(row.cells) for row in grid.rows[:20]}
    named = any(row.cells[1:2] == ["NEM12"] for row in grid.rows[:20])
    return named or 0 < widths.get("200", 0) < _FEWEST_VALUES < widths.get("300", 0)


def read_nem12(grid: CellGrid, account: Account) -> Series:
    from aemo_mdff_reader import parse, parse_events

    line = 0

    def records() -> Iterator[list[str]]:
        nonlocal line
        for line, cells in grid.rows:  # noqa: B007
            # The library would take an empty value for zero, and stop at the first of two files.
            if cells[0] == "300":
                flag = next((i for i, c in enumerate(cells) if c[:1].isalpha()), len(cells))
                values = [cell.replace(",", ".") or "nan" for cell in cells[2:flag]]
                yield [*cells[:2], *values, *cells[flag : flag + 1]]
            elif cells[0] in ("200", "400"):
                yield cells[:9]
            elif len(cells) > _FEWEST_VALUES:
                raise ValueError("a day's record starts with 300")

    streams: dict[tuple[str, str], dict[float, Interval]] = defaultdict(dict)
    left_out, estimated, repeated = set(), 0, 0
    try:
        qualities = {
            (event.nmi, event.register_id, event.interval_date, index): event.quality_method
            for event in parse_events(records())
            for index in range(event.start_interval, min(event.end_interval, 1440) + 1)
        }
        for read in parse(records()):
            unit, suffix = read.uom.lower(), read.nmi_suffix.upper()
            if unit not in UNITS or suffix[:1] not in _PARTS:
                left_out.add(f"{suffix} ({read.uom})")
                continue
            quality = read.quality_method
            if quality[:1].isdecimal():
                raise ValueError("it has more values than the day has intervals")
            if quality == "V":
                key = read.nmi, read.register_id, read.interval_date, read.interval_index
                quality = qualities.get(key, "")
            estimated += quality.startswith(_ESTIMATED)
            start = read.interval_start.replace(tzinfo=_MARKET_TIME).timestamp()
            kw = read.value * UNITS[unit] * (60 / read.interval_length if "h" in unit else 1)
            kw = kw if quality != _NULL and math.isfinite(kw) else math.nan
            repeated += start in streams[read.nmi, suffix]
            streams[read.nmi, suffix][start] = Interval(start, 60 * read.interval_length, kw, line)
            if account.reading.unit is None:
                account.record(unit=unit_text(unit))
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{account.path}, line {line}: this is not valid NEM12: {error!s:.120}. Download it "
            "again."
        ) from None
    if not streams:
        raise InputError(f"{account.path}: this NEM12 file has no stream of energy, such as E1.")
    if left_out:
        account.note(f"The streams {listed(sorted(left_out))} are left out.")
    if estimated:
        account.warn(f"{estimated} values are estimated or substituted. They are used.")
    if repeated:
        account.warn(f"{repeated} intervals come again. The later value is read.")
    account.record(layout="NEM12", zone=_MARKET_TIME, zone_source="format", stamps="start")
    flows = [Flow(nmi, _PARTS[s[0]], list(held.values())) for (nmi, s), held in streams.items()]
    return net_of(flows, "NMI", account.zone or _MARKET_TIME, account)

"""The gateway's own `intervals.csv`, which holds all that its bill is worked out from."""

import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import TypeAdapter, ValidationError

from gateway.files.table import Table
from gateway.site.base import NonNegative
from gateway.site.billing import Month
from optimizer.arrays import Floats, Ints
from optimizer.durations import QUARTER_S
from optimizer.tariff.metered import SLOT_S, Metering
from optimizer.tariff.model import Peaks

# Each five minutes of the quarter hour, by the minute at which they start.
SLOT_KWH = ("site_kwh_00", "site_kwh_05", "site_kwh_10")
SLOT_SECONDS = ("metered_s_00", "metered_s_05", "metered_s_10")
# Every release has written these.
_FIRST_COLUMNS = ("time", "site_kw", "other_kw", "charged_kwh", "discharged_kwh", "metered_share")
COLUMNS = (
    *(*_FIRST_COLUMNS, "estimated_share", "site_kwh", *SLOT_KWH, *SLOT_SECONDS),
    *("event_price_cost", "known_peaks_kw", "billing_day"),
)
# A judgement: a month's rounding comes to far less than a cent, and a window that ends up on the
# other side of its threshold does so in the gateway's own bill too, which is rounded alike.
DECIMALS = 6
_EDITED_KWH = 1e-3  # well above what rounding site_kw to a watt leaves in a quarter hour
_PEAKS = TypeAdapter(dict[Month, dict[str, NonNegative]])


class ExportedMetering(NamedTuple):
    """What `metered_bills` takes, and the day on which the site's billing periods start."""

    metering: Metering
    price_costs: Floats
    known_peaks: Peaks
    billing_day: int | None


def is_export(table: Table) -> bool:
    return set(_FIRST_COLUMNS) <= set(table.headings)


def peaks_cell(peaks: Peaks) -> str | None:
    return json.dumps(peaks, sort_keys=True) if peaks else None


def exported_metering(table: Table, rows: Ints, starts: Floats, column: str) -> ExportedMetering:
    """`rows` are those to read, and `starts` their times. `column` is site_kw or other_kw.

    Without the five-minute columns, as in an earlier release's file, a quarter hour's energy and
    its metered time are spread evenly over it.
    """
    table = replace(table, columns={heading: place for place, heading in enumerate(table.headings)})

    def numbers(name: str) -> Floats:
        return table.numbers(name)[rows]

    if (crooked := np.flatnonzero(starts % QUARTER_S)).size:
        message = "its time is not the start of a quarter hour. Correct it, or export it again."
        raise table.error(int(rows[crooked[0]]), message)
    whole = column == "site_kw"
    seconds = np.repeat(numbers("metered_share")[:, None] * SLOT_S, len(SLOT_KWH), axis=1)
    if detailed := all(name in table for name in (*SLOT_KWH, *SLOT_SECONDS)):
        seconds = np.column_stack([numbers(name) for name in SLOT_SECONDS])
    kw = numbers(column)[:, None]
    kwh = kw * seconds / 3600
    if detailed and whole:
        slots_kwh = np.column_stack([numbers(name) for name in SLOT_KWH])
        # Whoever edits site_kw, to see what a lower peak would have cost, means it to count.
        edited = np.abs(np.nansum(slots_kwh - kwh, axis=1)) > _EDITED_KWH
        kwh = np.where(edited[:, None] | np.isnan(kw), kwh, slots_kwh)
    metered = ~np.isnan(kwh) & (seconds > 0)
    if not metered.any():
        raise table.error(0, "no row has metered power. Export a time in which the meter was read.")
    costs = np.zeros_like(kwh)
    if whole:
        first_metered = np.arange(len(kwh)), metered.argmax(axis=1)
        costs[first_metered] = np.nan_to_num(numbers("event_price_cost"))
    slot_starts = starts[:, None] + np.arange(0, QUARTER_S, SLOT_S)
    metering = Metering(slot_starts[metered], kwh[metered], seconds[metered])
    peaks = _known_peaks(table) if whole else {}
    return ExportedMetering(metering, costs[metered], peaks, _billing_day(table))


def _billing_day(table: Table) -> int | None:
    days = table.numbers("billing_day")
    given = np.flatnonzero(~np.isnan(days))
    if given.size and days[given[0]] not in range(1, 32):
        raise table.error(int(given[0]), "billing_day is not from 1 to 31. Empty that cell.")
    return int(days[given[0]]) if given.size else None


def _known_peaks(table: Table) -> Peaks:
    peaks: dict[str, dict[str, float]] = {}
    for row, cell in enumerate(table.cells("known_peaks_kw")):
        try:
            given = _PEAKS.validate_json(cell) if cell else {}
        except ValidationError:
            message = 'known_peaks_kw is not like {"2026-08": {"any time": 640}}. Empty that cell.'
            raise table.error(row, message) from None
        for label, by_charge in given.items():
            held = peaks.setdefault(label, {})
            held |= {name: max(kw, held.get(name, 0.0)) for name, kw in by_charge.items()}
    return peaks

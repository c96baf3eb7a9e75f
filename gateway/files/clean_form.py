"""Writes what was read from a file in the plain columns that the manual gives for its kind."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, tzinfo

import numpy as np

from gateway.common.plain_text import spreadsheet_text
from gateway.files.flights import FlightRow
from gateway.files.intervals import Series
from gateway.files.records import names_in
from gateway.files.session_log import SessionLog


def iso_time(at: float, zone: tzinfo | None) -> str:
    """With no zone, the time as it was written, which any site will take on its own clock."""
    moment = datetime.fromtimestamp(at, zone or UTC)
    return (moment if zone else moment.replace(tzinfo=None)).isoformat()


def clean_series(series: Series, heading: str, zone: tzinfo | None) -> str:
    """A gap keeps its rows, empty, so that the interval stays plain."""
    places = np.round((series.starts - series.start) / series.step_s).astype(np.int64)
    values = np.full(places[-1] + 1, np.nan)
    values[places] = series.values
    starts = series.start + series.step_s * np.arange(len(values))
    return _csv({"time": _times(starts, zone), heading: _numbers(values)})


def clean_sessions(filed: SessionLog, zone: tzinfo | None) -> str:
    table = filed.table
    columns = {
        "charger": _texts(names_in(table, "charger")),
        "connector": _texts(names_in(table, "connector")),
        "arrival": _times(filed.arrivals, zone),
        "departure": _times(filed.departures, zone),
        "metered_kwh" if filed.metered else "energy_kwh": _numbers(filed.energies_kwh),
        "vehicle": _texts(names_in(table, "vehicle")),
        "arrival_soc": _numbers(filed.arrival_socs),
        "target_soc": _numbers(filed.target_socs),
        "stated_departure": _times(filed.stated_departures, zone),
        "stated_kwh": _numbers(filed.stated_kwh),
    }
    order = np.argsort(filed.arrivals, kind="stable").tolist()
    return _csv({name: [cells[row] for row in order] for name, cells in columns.items()})


def clean_flights(flights: Sequence[FlightRow], zone: tzinfo | None) -> str:
    return _csv(
        {
            "carrier": _texts(flight.carrier for flight in flights),
            "flight": _texts(flight.flight for flight in flights),
            "scheduled_departure": _times((f.scheduled_departure for f in flights), zone),
            "actual_departure": _times((f.actual_departure for f in flights), zone),
            "cancelled": [_flag(f.scheduled_departure, f.cancelled) for f in flights],
            "aircraft": _texts(flight.aircraft for flight in flights),
            "stand": _texts(flight.stand for flight in flights),
            "scheduled_arrival": _times((f.scheduled_arrival for f in flights), zone),
            "actual_arrival": _times((f.actual_arrival for f in flights), zone),
            "arrival_cancelled": [_flag(f.scheduled_arrival, f.arrival_cancelled) for f in flights],
            "registration": _texts(flight.registration for flight in flights),
        }
    )


def _flag(scheduled: float | None, cancelled: bool) -> str:
    return "" if scheduled is None else "yes" if cancelled else "no"


def _times(moments: Iterable[float | None], zone: tzinfo | None) -> list[str]:
    return ["" if at is None or math.isnan(at) else iso_time(at, zone) for at in moments]


def _numbers(values: Iterable[float]) -> list[str]:
    return ["" if math.isnan(value) else f"{value:.12g}" for value in values]


def _texts(cells: Iterable[str | None]) -> list[str]:
    return [spreadsheet_text(cell or "") for cell in cells]


def _csv(columns: Mapping[str, Sequence[str]]) -> str:
    """Without the columns that are empty."""
    filled = {name: cells for name, cells in columns.items() if any(cells)}
    # A bare semicolon or bar in most rows would be taken for the separator.
    marked = any(";" in cell or "|" in cell for cells in filled.values() for cell in cells)
    text = io.StringIO()
    writer = csv.writer(
        text, lineterminator="\n", quoting=csv.QUOTE_ALL if marked else csv.QUOTE_MINIMAL
    )
    writer.writerow(filled)
    writer.writerows(zip(*filled.values(), strict=True))
    return text.getvalue()

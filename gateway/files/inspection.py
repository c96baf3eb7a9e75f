"""Reads a file of any kind as the commands do, and gives an account of it."""

import json
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any

import numpy as np

from gateway.common.text_files import read_json, read_text
from gateway.files.clean_form import clean_flights, clean_series, clean_sessions, iso_time
from gateway.files.flights import name_unknown_aircraft, read_flights
from gateway.files.intervals import Series
from gateway.files.options import FileOptions
from gateway.files.reading import Reading
from gateway.files.series import read_load, read_prices, read_solar
from gateway.files.session_log import SessionLog, read_session_log
from gateway.files.sessions import at_site
from gateway.files.tariff import read_tariff, tariff_form
from gateway.files.urdb_csv import read_row
from gateway.site.model import Site
from optimizer.arrays import Floats
from optimizer.durations import DAY_S

log = logging.getLogger(__name__)

Figures = dict[str, Any]
_VALUE_HEADINGS = {"load": "kw", "solar": "solar_kw", "prices": "price_per_kwh"}
_TARIFF_LAYOUTS = {
    "typed": "a typed tariff",
    "json": "a URDB record",
    "table": "a row of URDB's CSV",
}
# A judgement: enough gaps to show their pattern. All are counted.
_MOST_GAPS_LISTED = 10
# A judgement: a depot may rest for a night, but a whole day with no record may be lost data.
_QUIET_S = DAY_S


@dataclass(frozen=True, slots=True)
class Inspection:
    """How a file was understood, and what it comes to."""

    reading: Reading
    figures: Figures
    clean_form: Callable[[], str]
    suffix: str = ".csv"
    """Of the clean form."""


def inspect_file(
    path: Path, kind: str, zone: tzinfo | None, site: Site | None, options: FileOptions
) -> Inspection:
    """With no zone from anywhere, times are given as the file writes them."""
    if kind == "tariff":
        return _tariff(path, zone, site, options)
    told: list[Reading] = []
    options = replace(options.of(kind), listener=told.append)

    def account() -> tuple[Reading, tzinfo | None]:
        reading = told[-1]
        if zone is None and reading.zone_source in ("site", "none"):
            return replace(reading, zone=None, zone_source="none"), None
        return reading, zone or reading.zone or UTC

    if kind == "flights":
        flights = read_flights(path, zone, options, *(site.dispatch.airport_codes if site else ()))
        name_unknown_aircraft(path, flights, site.dispatch.aircraft_types if site else ())
        reading, clock = account()
        scheduled = np.array([flight.scheduled for flight in flights])
        figures = _span(scheduled[0], scheduled[-1], clock) | {
            "flights": len(flights),
            "arrivals": sum(flight.scheduled_arrival is not None for flight in flights),
            "departures": sum(flight.scheduled_departure is not None for flight in flights),
            "cancelled": sum(flight.cancelled or flight.arrival_cancelled for flight in flights),
            "with_actual_time": sum(bool(f.actual_departure or f.actual_arrival) for f in flights),
            "most_in_an_hour": _most_at_once(scheduled, scheduled + 3600),
            **_gaps(scheduled, scheduled, _QUIET_S, clock),
        }
        return Inspection(reading, figures, lambda: clean_flights(flights, clock))
    if kind == "sessions":
        filed = read_session_log(path, zone, options)
        reading, clock = account()
        return Inspection(
            reading, _session_figures(filed, site, clock), lambda: clean_sessions(filed, clock)
        )
    if kind == "load":
        series = read_load(path, zone, options, site.site.import_limit_kw if site else None)
    else:
        series = (read_solar if kind == "solar" else read_prices)(path, zone or UTC, options)
    reading, clock = account()
    figures = _series_figures(series, reading, clock)
    heading = _VALUE_HEADINGS[kind]
    if kind == "prices":
        figures["currency"] = reading.currency
        heading += f" ({reading.currency})" if reading.currency else ""
    return Inspection(reading, figures, lambda: clean_series(series, heading, clock))


def _span(start: float, end: float, clock: tzinfo | None) -> Figures:
    return {"start": iso_time(start, clock), "end": iso_time(end, clock)}


def _gaps(starts: Floats, ends: Floats, over_s: float, clock: tzinfo | None) -> Figures:
    order = np.argsort(starts)
    opens, closes = np.maximum.accumulate(ends[order])[:-1], starts[order][1:]
    found = np.flatnonzero(closes - opens > over_s)
    return {
        "gap_count": len(found),
        "gap_hours": round(float((closes - opens)[found].sum()) / 3600, 2),
        "gaps": [_span(opens[n], closes[n], clock) for n in found[:_MOST_GAPS_LISTED]],
    }


def _most_at_once(starts: Floats, ends: Floats) -> int:
    ended = np.searchsorted(np.sort(ends), np.sort(starts), side="right")
    return int((np.arange(1, len(starts) + 1) - ended).max())


def _series_figures(series: Series, reading: Reading, clock: tzinfo | None) -> Figures:
    values, hours = series.values, series.step_s / 3600
    interval_s = reading.interval_s or series.step_s
    figures = _span(series.start, series.end, clock) | {
        "interval_minutes": round(interval_s / 60, 3),
        "intervals": round(len(values) * series.step_s / interval_s),
    }
    if reading.kind == "prices":
        amounts = {"mean": values.mean(), "lowest": values.min(), "peak": values.max()}
        figures |= {f"{name}_per_kwh": round(float(price), 6) for name, price in amounts.items()}
    else:
        amounts = {
            "kwh": values.clip(0).sum() * hours,
            "exported_kwh": (-values).clip(0).sum() * hours,
            "mean_kw": values.mean(),
            "peak_kw": values.max(),
        }
        figures |= {name: round(float(amount), 3) for name, amount in amounts.items()}
    figures["peak_at"] = iso_time(series.starts[values.argmax()], clock)
    return figures | _gaps(series.starts, series.starts + series.step_s, 1, clock)


def _session_figures(filed: SessionLog, site: Site | None, clock: tzinfo | None) -> Figures:
    kwh = np.nan_to_num(filed.energies_kwh)
    figures = _span(filed.arrivals.min(), filed.departures.max(), clock) | {
        "sessions": len(kwh),
        "chargers": len(set(filed.table.cells("charger")) - {""}),
        "kwh": round(float(kwh.sum()), 3),
        "largest_kwh": round(float(kwh.max()), 3),
        "energy_at": "charger" if filed.metered else "battery",
        "with_zero_energy": int((filed.energies_kwh == 0).sum()),
        "by_state_of_charge": int(np.isnan(filed.energies_kwh).sum()),
        "most_at_once": _most_at_once(filed.arrivals, filed.departures),
        "left_out": filed.left_out,
        "left_out_kwh": round(filed.left_out_kwh, 3),
    }
    if site:
        figures["battery_kwh"] = round(sum(s.need_kwh(site) for s in at_site(filed, site)), 3)
    elif "charger" not in filed.table:
        log.warning(
            "%s: no column names the charger. A study needs one: pass --column charger=HEADING.",
            filed.table.path,
        )
    return figures | _gaps(filed.arrivals, filed.departures, _QUIET_S, clock)


def _tariff(path: Path, zone: tzinfo | None, site: Site | None, options: FileOptions) -> Inspection:
    billing = site.billing.model_copy(update={"prices": None}) if site else None
    tariff, form = read_tariff(path, zone or UTC, billing, options), tariff_form(path)
    for warning in tariff.warnings:
        log.warning("%s", warning)
    figures = {
        "name": tariff.name,
        "currency": tariff.currency,
        "energy_per_kwh": sorted({t.rate for tiers in tariff.energy_rates for t in tiers}),
        "demand": [
            {
                "name": charge.name,
                "per_kw": [tier.rate for tier in charge.tiers],
                "each": "year" if charge.yearly else "day" if charge.daily else "month",
                "window_minutes": charge.window_s / 60,
                "ratchet": charge.ratchet is not None and not charge.yearly,
            }
            for charge in tariff.demand
        ],
        "coincident_peaks": [charge.name for charge in tariff.coincident],
        "taxes": [tax.name for tax in tariff.taxes],
        "fixed_per_month": tariff.fixed_per_month,
        "fixed_per_day": tariff.fixed_per_day,
        "minimum_per_month": tariff.minimum_per_month,
        "net_metering": tariff.net_metering,
    }

    def clean_form() -> str:
        if form == "typed":
            return read_text(path)
        label = billing.tariff_label if billing else None
        record = read_json(path) if form == "json" else read_row(path, label)[1]
        return json.dumps(record, indent=2) + "\n"

    reading = Reading(
        path, "tariff", _TARIFF_LAYOUTS[form], zone=zone, zone_source="site" if zone else "none"
    )
    return Inspection(reading, figures, clean_form, ".toml" if form == "typed" else ".json")

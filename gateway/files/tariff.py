"""Reads a tariff file, and joins it to the account's own terms."""

import difflib
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gateway.errors import InputError
from gateway.files import rate_sheet
from gateway.files.holidays import holiday_days
from gateway.files.options import FileOptions
from gateway.files.text import read_json, read_text, read_toml
from gateway.files.urdb import RecordError, from_urdb
from gateway.site.billing import BillingCalendar, BillingSettings
from gateway.site.model import Site
from optimizer.tariff import Calendar, PriceSeries, Tariff
from optimizer.tariff.model import ANY_CHARGE

Model = TypeVar("Model", bound=BaseModel)

_FORMS: dict[tuple[str, ...], type[BaseModel]] = {
    ("energy",): rate_sheet.EnergyRate,
    ("energy", "tiers"): rate_sheet.EnergyTier,
    ("demand",): rate_sheet.DemandRate,
    ("demand", "tiers"): rate_sheet.DemandTier,
    ("demand", "ratchet"): rate_sheet.RatchetRule,
}


def site_tariff(site: Site, options: FileOptions | None = None) -> Tariff:
    return read_tariff(site.site.tariff, site.zone, site.billing, options)


def read_tariff(
    path: Path,
    zone: tzinfo,
    billing: BillingSettings | None = None,
    options: FileOptions | None = None,
) -> Tariff:
    """The caller shows `warnings`: each names a field that is not modelled."""
    billing = billing or BillingSettings()
    if _is_json(path):
        try:
            tariff = from_urdb(read_json(path), _calendar(zone, billing, BillingCalendar()))
        except RecordError as error:
            raise InputError(f"{path}: {error}.") from None
    else:
        sheet = validated(rate_sheet.RateSheet, read_toml(path), path)
        tariff = sheet.tariff(_calendar(zone, billing, sheet))
    demand = tuple(
        replace(
            charge,
            window_s=60 * billing.window_minutes if billing.window_minutes else charge.window_s,
            moving=billing.window == "moving" if billing.window else charge.moving,
        )
        for charge in tariff.demand
    )
    return replace(
        tariff,
        demand=demand,
        earlier_peaks=_earlier_peaks(billing, tariff, path),
        series=_series(billing, zone, options),
        warnings=tuple(f"{path}: {warning}" for warning in tariff.warnings),
    )


def _is_json(path: Path) -> bool:
    if path.suffix.lower() in (".json", ".toml"):
        return path.suffix.lower() == ".json"
    return read_text(path).lstrip().startswith("{")  # Notepad adds .txt


def _calendar(zone: tzinfo, billing: BillingCalendar, sheet: BillingCalendar) -> Calendar:
    rules = sheet.holidays if billing.holidays is None else billing.holidays
    move = billing.holidays_move or sheet.holidays_move or "never"
    day = billing.billing_day or sheet.billing_day or 1
    return Calendar(zone, day, holiday_days(rules or [], move))


def _earlier_peaks(
    billing: BillingSettings, tariff: Tariff, path: Path
) -> dict[str, dict[str, float]]:
    names = list(dict.fromkeys(charge.name for charge in tariff.demand))
    peaks = {}
    for month, given in billing.earlier_peaks_kw.items():
        peaks[month] = given if isinstance(given, dict) else {ANY_CHARGE: given}
        if strangers := sorted(peaks[month].keys() - {ANY_CHARGE, *names}):
            raise InputError(
                f"[billing] earlier_peaks_kw, {month}: {path} has no demand charge called "
                f"{strangers[0]!r}. Use one of: {', '.join(names) or 'none'}."
            )
    return peaks


def _series(
    billing: BillingSettings, zone: tzinfo, options: FileOptions | None
) -> PriceSeries | None:
    if billing.prices is None:
        return None
    from gateway.files.series import read_prices

    prices = read_prices(billing.prices, zone, options)
    return PriceSeries(
        prices.starts,
        prices.starts + prices.step_s,
        prices.values,
        adds=billing.prices_add_to_tariff,
        pays_export=billing.prices_pay_export,
    )


def validated(form: type[Model], tables: object, source: Path | str) -> Model:
    folder = source.absolute().parent if isinstance(source, Path) else Path()
    try:
        return form.model_validate(tables, context={"folder": folder})
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        lines = dict.fromkeys(f"{source}: {_explain(fault, form)}" for fault in faults[:10])
        raise InputError("\n".join(lines)) from None


def _explain(fault: ErrorDetails, form: type[BaseModel]) -> str:
    keys = [key for key in fault["loc"] if "[" not in str(key) and "-float" not in str(key)]
    words = [f"number {key + 1}" if isinstance(key, int) else key for key in keys]
    if words and words[0] in ("energy", "demand"):
        words[0] = f"[[{words[0]}]]"
    place = f"{' '.join(words)}: " if words else ""
    if fault["type"] == "extra_forbidden":
        known = _FORMS.get(tuple(k for k in keys[:-1] if isinstance(k, str)), form).model_fields
        if keys[-1] in form.model_fields:
            return f"{place}this key is for the whole tariff. Move it above the first table."
        close = difflib.get_close_matches(str(keys[-1]).lower(), known, n=1)
        remedy = f"Did you mean {close[0]}?" if close else f"Use one of: {', '.join(known)}."
        return f"{place}unknown key. {remedy}"
    if fault["type"] == "missing":
        return f"{place}this is required. Add it."
    if fault["type"] == "value_error":
        return f"{place}{fault['msg'].removeprefix('Value error, ')}."
    if fault["type"] == "float_type":
        return f"{place}should be a number, with no quotes and no unit. Correct it."
    if fault["type"] == "list_type" and isinstance(fault["input"], dict):
        return f"{place}should be a list. Head each table with double brackets."
    return f"{place}{fault['msg'].removeprefix('Input ')}, not {fault['input']!r:.40}. Correct it."

"""Reads a tariff file, and joins it to the account's own terms."""

import re
from dataclasses import replace
from datetime import datetime, tzinfo
from pathlib import Path

from gateway.common.errors import InputError
from gateway.common.text_files import read_json, read_text, read_toml
from gateway.common.validation import validated
from gateway.files import rate_sheet
from gateway.files.options import FileOptions
from gateway.files.tariff_checks import rates_like_cents
from gateway.files.urdb import from_urdb
from gateway.files.urdb_csv import TIER_HEADING, read_row
from gateway.files.urdb_records import RecordError
from gateway.site.billing import BillingCalendar, BillingSettings
from gateway.site.holidays import holiday_days
from gateway.site.model import Site
from optimizer.tariff import PriceSeries, Tariff, TariffCalendar
from optimizer.tariff.model import ANY_CHARGE

_FORMS = {".toml": "typed", ".json": "json", ".csv": "table", ".tsv": "table", ".xlsx": "table"}


def site_tariff(site: Site, options: FileOptions | None = None) -> Tariff:
    path = site.site.tariff
    tariff = read_tariff(path, site.zone, site.billing, options)
    doubts = tariff.eligibility.site_doubts(site.site.import_limit_kw)
    return replace(tariff, warnings=(*tariff.warnings, *(f"{path}: {doubt}" for doubt in doubts)))


def read_tariff(
    path: Path,
    zone: tzinfo,
    billing: BillingSettings | None = None,
    options: FileOptions | None = None,
) -> Tariff:
    """The caller shows `warnings`: each names a field that is not modelled, or is in doubt."""
    billing = billing or BillingSettings()
    power_factor = billing.power_factor
    if (form := tariff_form(path)) != "typed":
        tariff = _record(path, form, _calendar(zone, billing, BillingCalendar()), billing)
    else:
        sheet = validated(
            rate_sheet.RateSheet, read_toml(path), path, {"folder": path.absolute().parent}
        )
        tariff = sheet.tariff(_calendar(zone, billing, sheet))
        power_factor = power_factor or sheet.power_factor
    warnings = [*tariff.warnings, *rates_like_cents(tariff)]
    if billing.coincident_hours and (form == "typed" or not tariff.coincident):
        warnings.append("coincident_hours is not used: it is for a URDB record's coincident rates.")
    if form == "typed" and power_factor is None and any(charge.kva for charge in tariff.demand):
        warnings.append(
            "demand in kVA is billed at a power factor of 1, which is the least that it can cost. "
            "Set power_factor in [billing] or in a typed tariff, or pass --power-factor to bill."
        )
    demand = tuple(
        replace(
            charge.at_power_factor(power_factor or 1.0),
            window_s=60 * billing.window_minutes if billing.window_minutes else charge.window_s,
            moving=billing.window == "moving" if billing.window else charge.moving,
        )
        for charge in tariff.demand
    )
    return replace(
        tariff,
        demand=demand,
        earlier_peaks=_earlier_peaks(billing, tariff, path),
        series=_series(billing, zone, options, tariff.currency),
        warnings=tuple(f"{path}: {warning}" for warning in warnings),
    )


def tariff_form(path: Path) -> str:
    if form := _FORMS.get(path.suffix.lower()):
        return form
    text = read_text(path)  # Notepad adds .txt
    if re.match(r"\s*(\[\s*)?\{", text):
        return "json"
    return "table" if TIER_HEADING.search(text) else "typed"


def _record(path: Path, form: str, calendar: TariffCalendar, billing: BillingSettings) -> Tariff:
    place = str(path)
    try:
        if form == "json":
            tariff = from_urdb(read_json(path), calendar, billing)
        else:
            line, fields = read_row(path, billing.tariff_label)
            place = f"{path}, line {line}"
            tariff = from_urdb(fields, calendar, billing)
    except RecordError as error:
        raise InputError(f"{place}: {error}.") from None
    ended = tariff.eligibility.date_doubts(datetime.now(calendar.zone).date())
    return replace(tariff, warnings=(*tariff.warnings, *ended))


def _calendar(zone: tzinfo, billing: BillingCalendar, sheet: BillingCalendar) -> TariffCalendar:
    rules = sheet.holidays if billing.holidays is None else billing.holidays
    move = billing.holidays_move or sheet.holidays_move or "never"
    day = billing.billing_day or sheet.billing_day or 1
    return TariffCalendar(zone, day, holiday_days(rules or [], move))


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
    billing: BillingSettings, zone: tzinfo, options: FileOptions | None, currency: str
) -> PriceSeries | None:
    if billing.prices is None:
        return None
    from gateway.files.series import read_prices

    prices = read_prices(billing.prices, zone, options, currency)
    return PriceSeries(
        prices.starts,
        prices.starts + prices.step_s,
        prices.values,
        adds=billing.prices_add_to_tariff,
        pays_export=billing.prices_pay_export,
    )

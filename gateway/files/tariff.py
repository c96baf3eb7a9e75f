"""Reads a tariff file, and joins it to the account's own terms."""

from dataclasses import replace
from datetime import tzinfo
from pathlib import Path

from gateway.common.errors import InputError
from gateway.common.text_files import read_json, read_text, read_toml
from gateway.common.validation import validated
from gateway.files import rate_sheet
from gateway.files.options import FileOptions
from gateway.files.urdb import RecordError, from_urdb
from gateway.site.billing import BillingCalendar, BillingSettings
from gateway.site.holidays import holiday_days
from gateway.site.model import Site
from optimizer.tariff import PriceSeries, Tariff, TariffCalendar
from optimizer.tariff.model import ANY_CHARGE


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
        sheet = validated(
            rate_sheet.RateSheet, read_toml(path), path, {"folder": path.absolute().parent}
        )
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

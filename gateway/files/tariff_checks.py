"""Doubts about a tariff: rates that look like cents, and peaks that a bill could not know."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from optimizer.arrays import Floats
from optimizer.tariff import MonthBill, Tariff
from optimizer.tariff.model import Peaks

# About how many of each currency's units buy a US dollar, rounded from the exchange rates of 2025.
# They only tell a rate from a hundred times that rate, so being off by half does no harm.
# A currency that is not here is not checked.
_UNITS_A_DOLLAR = {
    code: units
    for units, codes in (
        (1, "USD EUR GBP CHF $ € £"),
        (1.5, "CAD AUD NZD SGD"),
        (4, "PLN RON AED SAR QAR ILS MYR"),
        (7, "DKK CNY HKD BRL"),
        (10, "SEK NOK"),
        (20, "CZK MXN ZAR"),
        (35, "THB TWD TRY"),
        (80, "INR PHP"),
        (150, "JPY ISK KES"),
        (350, "HUF"),
        (1300, "KRW CLP"),
    )
    for code in codes.split()
}
# Judgements, in dollars. A critical peak price reaches about 2 a kWh, but no tariff is above 1 at
# all times. Levies are a few cents, and demand rates stay well under 150 a kW and month.
_DEAREST_KWH, _DEAREST_ALL_DAY_KWH, _DEAREST_LEVY, _DEAREST_KW_MONTH = 3.0, 1.0, 0.3, 150.0
_DAYS_A_MONTH = 30


def rates_like_cents(tariff: Tariff) -> Iterator[str]:
    """One warning for each kind of rate, which names its highest."""
    currency = tariff.currency
    if (units := _UNITS_A_DOLLAR.get(currency.upper())) is None:
        return
    tiers = [tier for rate in tariff.energy_rates for tier in rate]
    rates = [tier.rate for tier in tiers]
    always_dear = min(filter(None, rates), default=0.0) > _DEAREST_ALL_DAY_KWH * units
    exports = [] if tariff.net_metering else [tier.export for tier in tiers]
    kinds = [
        ("the energy rate", rates, "kWh", _DEAREST_ALL_DAY_KWH if always_dear else _DEAREST_KWH),
        ("the export rate", exports, "kWh", _DEAREST_KWH),
        ("the tax", [tax.per_kwh for tax in tariff.taxes], "kWh", _DEAREST_LEVY),
    ]
    for daily, unit, days in ((False, "kW a month", 1), (True, "kW a day", _DAYS_A_MONTH)):
        given = [t.rate for charge in tariff.demand if charge.daily == daily for t in charge.tiers]
        kinds.append(("the demand rate", given, unit, _DEAREST_KW_MONTH / days))
    for kind, given, unit, most in kinds:
        if (rate := max(given, default=0.0)) > most * units:
            yearly = ' If it is for a year, add per = "year".' if unit == "kW a month" else ""
            yield (
                f"{kind} of {rate:g} {currency} per {unit} looks like cents, and is billed as it "
                f"stands. If it is in cents, write {rate / 100:g}. If it is in another currency, "
                f"set currency.{yearly}"
            )


def unknown_peaks(
    tariff: Tariff, months: Sequence[MonthBill], known: Peaks | None = None
) -> Iterator[str]:
    """Where those bills rest on peaks of the year, or of the grid, that nobody has stated."""
    first, last = months[0].period, months[-1].period
    for charge in tariff.demand_charges(first):
        if charge.ratchet and charge.yearly:
            before = charge.ratchet.reach(first)
            if (counted := tariff.months_caught_up(charge, first, known or {})) < before:
                year, month = divmod(12 * int(first.label[:4]) + first.month - 1 - before, 12)
                yield (
                    f"The yearly peak {charge.name!r} leaves out the year's first "
                    f"{before - counted} month(s), as none of their peaks is known. If the site "
                    f"was supplied then, give each month's peak from {year}-{month + 1:02d} on, in "
                    "[billing] earlier_peaks_kw or to bill as --earlier-peak."
                )
            if (left := 11 - charge.ratchet.reach(last)) > 0:
                yield (
                    f"The yearly peak {charge.name!r} is billed a twelfth a month up to "
                    f"{last.label}. It will be billed for {left} more month(s) of that year."
                )
    for coincident in tariff.coincident:
        if unsure := [
            month.period.label
            for month in months
            if coincident.name in month.coincident
            and any(
                len(each.known) < coincident.count and each.peaks.any()
                for each in coincident.rounds(month.period.start, month.period.end - 1)
            )
        ]:
            yield (
                f"The coincident charge {coincident.name!r} is an estimate in {', '.join(unsure)}, "
                "from the load in the hours when the grid may peak. A typed tariff takes the "
                "peaks as known, once they are published."
            )


def unmetered_peaks(
    tariff: Tariff, months: Sequence[MonthBill], starts: Floats, step_s: float
) -> Iterator[str]:
    """The grid's known peaks within those bills that data with these intervals does not show."""
    for charge in tariff.coincident:
        for start, end, _ in charge.known:
            if not any(month.period.start <= start < month.period.end for month in months):
                continue
            metered_s = ((starts + step_s).clip(start, end) - starts.clip(start, end)).sum()
            local = datetime.fromtimestamp(start, tariff.zone)
            peak = f"the peak of {charge.name!r} at {local:%Y-%m-%d %H:%M}"
            if metered_s < end - start:
                yield f"The data lacks some or all of {peak}, so that charge is too low."
            elif step_s > end - start:
                yield f"The data's steps are longer than {peak}, so the load then may differ."

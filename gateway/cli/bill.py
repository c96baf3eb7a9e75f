"""`depot-gateway bill`."""

from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.file_options import with_file_options
from gateway.cli.output import JsonFlag, print_json, print_table, warn
from gateway.common.errors import InputError
from gateway.files.options import FileOptions

if TYPE_CHECKING:
    from gateway.files.intervals import Series
    from gateway.files.intervals_export import ExportedMetering
    from optimizer.tariff import MonthBill, Tariff
    from optimizer.tariff.model import Peaks


@with_file_options
def bill(
    *,
    tariff: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A URDB record, or a typed tariff.")
    ] = None,
    tariff_label: Annotated[
        str | None, typer.Option(metavar="LABEL", help="Which rate, if a URDB file has several.")
    ] = None,
    load: Annotated[
        Path, typer.Option(metavar="FILE", help="Interval data: CSV, .xlsx or Green Button XML.")
    ],
    timezone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="The zone of the tariff's hours. Default: the file's."),
    ] = None,
    site: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Take the tariff, zone and [billing] from a site file."),
    ] = None,
    billing_day: Annotated[
        int | None,
        typer.Option(metavar="DAY", min=1, max=31, help="The day on which a period starts."),
    ] = None,
    earlier_peak: Annotated[
        list[str] | None,
        typer.Option(metavar="MONTH=KW", help="For a ratchet or a yearly peak: 2025-08=640."),
    ] = None,
    power_factor: Annotated[
        float | None,
        typer.Option(metavar="KW/KVA", help="For demand in kVA: 0.95."),
    ] = None,
    coincident_hours: Annotated[
        str | None,
        typer.Option(metavar="HOURS", help="For a URDB record's coincident rates: 16:00-19:00."),
    ] = None,
    prices: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Energy prices in place of the tariff's.")
    ] = None,
    as_json: JsonFlag = False,
    files: FileOptions,
) -> None:
    """Work out the utility's bill for interval data."""
    from gateway.common.validation import validated
    from gateway.files.intervals_export import ExportedMetering
    from gateway.files.series import read_billed_load
    from gateway.files.tariff import read_tariff
    from gateway.files.zones import zone_named
    from gateway.site.billing import BillingSettings
    from gateway.site.reader import load_site

    known = load_site(site) if site else None
    tariff = tariff or (known.site.tariff if known else None)
    if tariff is None:
        raise InputError("No tariff is given. Pass --tariff FILE, or --site FILE.")
    terms = dict(known.billing if known else BillingSettings())
    terms["earlier_peaks_kw"] = terms["earlier_peaks_kw"] | dict(map(_peak, earlier_peak or []))
    terms["billing_day"] = billing_day or terms["billing_day"]
    terms["tariff_label"] = tariff_label or terms["tariff_label"]
    if power_factor is not None:
        given = validated(BillingSettings, {"power_factor": power_factor}, "--power-factor")
        terms["power_factor"] = given.power_factor
    terms["coincident_hours"] = coincident_hours or terms["coincident_hours"]
    terms["prices"] = prices or terms["prices"]
    billing = validated(BillingSettings, terms, "--earlier-peak")
    zone = zone_named(timezone, "--timezone") if timezone else known.zone if known else None
    limit_kw = known.site.import_limit_kw if known else None
    data, clock = read_billed_load(load, zone, files.of("load"), limit_kw)
    if isinstance(data, ExportedMetering) and not (known or billing.billing_day):
        billing = billing.model_copy(update={"billing_day": data.billing_day})
    rates = read_tariff(tariff, clock, billing, files.of("prices"))
    months, doubts = _billed(rates, data)
    warnings = [*rates.warnings, *doubts]
    if zone is None and files.zone is None:
        warnings.append(
            f"The tariff's hours are taken on the file's own clock ({_clock(clock)}). If the "
            "site keeps another, pass --timezone."
        )
    for warning in warnings:
        warn(warning)
    if as_json:
        print_json(_as_json(rates, months, warnings))
    else:
        _show(rates, months)


def _peak(text: str) -> tuple[str, float]:
    month, _, kw = text.partition("=")
    try:
        return month.strip(), float(kw)
    except ValueError:
        raise InputError(f"--earlier-peak: write it as 2025-08=640, not {text!r}.") from None


def _clock(zone: tzinfo) -> str:
    return "times as written, or UTC" if str(zone) == "UTC" else str(zone)


def _billed(
    tariff: "Tariff", data: "Series | ExportedMetering"
) -> "tuple[list[MonthBill], list[str]]":
    """The bills, and what may be doubted about them."""
    from gateway.files.intervals import Series
    from optimizer import tariff as model
    from optimizer.tariff.metered import SLOT_S, in_cents, metered_bills

    if isinstance(data, Series):
        months = model.bill(tariff, data.starts, data.step_s, data.values)
        months = [in_cents(tariff, month) for month in months]
        return months, _doubts(tariff, data, months, {})
    months = metered_bills(tariff, data.metering, data.price_costs, data.known_peaks)
    starts, kwh, _ = data.metering
    doubts = _doubts(tariff, Series(starts, SLOT_S, kwh * 3600 / SLOT_S), months, data.known_peaks)
    if cost := round(float(data.price_costs.sum()), 2):
        doubts.append(
            f"The energy includes {cost:,.2f} for the prices that events sent, as the gateway "
            "worked that out under its own tariff (the column event_price_cost)."
        )
    if any(
        kw > month.peaks_kw.get(name, kw) + 0.05
        for month in months
        for name, kw in data.known_peaks.get(month.period.label, {}).items()
    ):
        doubts.append(
            "A peak that the gateway knows of is billed, as it is higher than any in these rows "
            "(the column known_peaks_kw)."
        )
    return months, doubts


def _doubts(
    tariff: "Tariff", load: "Series", months: "list[MonthBill]", known_peaks: "Peaks"
) -> list[str]:
    """Why the utility's own bill may differ."""
    import numpy as np

    from gateway.files.tariff_checks import unknown_peaks, unmetered_peaks

    doubts = list(
        tariff.eligibility.load_doubts(
            max((month.peak_kw for month in months), default=0.0),
            max((month.kwh for month in months), default=0.0),
            max((month.kwh / month.covered for month in months if month.covered), default=0.0),
        )
    )
    if partial := [month.period.label for month in months if month.covered < 0.999]:
        doubts.append(
            f"The data covers only part of {', '.join(partial)}. Time with no data adds no "
            "energy; demand and fixed charges are in full."
        )
    window_s = min((charge.window_s for charge in tariff.demand), default=load.step_s)
    if load.step_s > window_s:
        doubts.append(
            f"The data has steps of {load.step_s / 60:g} minutes and the demand window is "
            f"{window_s / 60:g}, so the real peaks may be higher."
        )
    doubts += unknown_peaks(tariff, months, known_peaks)
    doubts += unmetered_peaks(tariff, months, load.starts[~np.isnan(load.values)], load.step_s)
    earlier = tariff.earlier_peaks or any(label < months[0].period.label for label in known_peaks)
    if any(charge.ratchet and not charge.yearly for charge in tariff.demand) and not earlier:
        doubts.append(
            f"The tariff has a ratchet, and no peak before {months[0].period.label} is known. "
            'Pass --earlier-peak. A price on the peak of a whole year is typed as per = "year".'
        )
    if tariff.series and (unpriced := int(np.isnan(tariff.series.at(load.starts)).sum())):
        doubts.append(
            f"The price file lacks {unpriced * load.step_s / 3600:g} hours of the load; the "
            "tariff's own rates apply to them."
        )
    if tariff.net_metering and any(month.export_kwh > month.kwh for month in months):
        doubts.append("A month's surplus is credited in that month; the utility may carry it over.")
    return doubts


def _demand_lines(month: "MonthBill") -> list[tuple[str, float, float, float]]:
    """Each charge's name, peak kW, billed kW and cost."""
    return [
        *((n, month.peaks_kw[n], month.billed_kw[n], c) for n, c in month.demand_costs.items()),
        *((name, kw, kw, cost) for name, (kw, cost) in month.coincident.items()),
    ]


def _as_json(tariff: "Tariff", months: "list[MonthBill]", warnings: list[str]) -> object:
    from datetime import datetime

    def one(month: "MonthBill") -> dict[str, object]:
        amounts = ("energy", "demand", "fixed", "minimum_topup", "tax", "total")
        power_factors = {c.name: c.power_factor for c in tariff.demand if c.kva}
        return {
            "month": month.period.label,
            "start": datetime.fromtimestamp(month.period.start, tariff.zone).isoformat(),
            "end": datetime.fromtimestamp(month.period.end, tariff.zone).isoformat(),
            **{key: round(getattr(month, key), 3) for key in ("kwh", "export_kwh", "peak_kw")},
            **{key: round(getattr(month, key), 2) + 0.0 for key in amounts},
            "coincident": round(month.coincident_cost, 2),
            "demand_charges": [
                {
                    "name": name,
                    "peak_kw": round(peak_kw, 3),
                    "billed_kw": round(billed_kw, 3),
                    "cost": round(cost, 2),
                }
                | (
                    {"billed_kva": round(billed_kw / power_factors[name], 3)}
                    if name in power_factors
                    else {}
                )
                for name, peak_kw, billed_kw, cost in _demand_lines(month)
            ],
            "taxes": [{"name": name, "cost": round(cost, 2)} for name, cost in month.taxes.items()],
        }

    return {
        "tariff": tariff.name,
        "currency": tariff.currency,
        "timezone": str(tariff.zone),
        "months": [one(month) for month in months],
        "total": round(sum(month.total for month in months), 2),
        "warnings": warnings,
    }


def _show(tariff: "Tariff", months: "list[MonthBill]") -> None:
    columns = {"kWh": "kwh", "Export kWh": "export_kwh", "Peak kW": "peak_kw", "Energy": "energy"}
    columns |= {"Demand": "demand", "Fixed": "fixed", "To minimum": "minimum_topup", "Tax": "tax"}
    for title in ("Export kWh", "To minimum", "Tax"):
        if not any(getattr(month, columns[title]) for month in months):
            del columns[title]
    columns["Total"] = "total"

    def cells(some: "list[MonthBill]") -> list[str]:
        values = {key: [getattr(month, key) for month in some] for key in columns.values()}
        return [
            f"{max(v):,.1f}" if key == "peak_kw" else f"{sum(v):,.{0 if 'kwh' in key else 2}f}"
            for key, v in values.items()
        ]

    rows = [[month.period.label, *cells([month])] for month in months]
    rows += [["All", *cells(months)]] if len(months) > 1 else []
    print_table(f"{tariff.name}, in {tariff.currency}", ["Month", *columns], rows)
    if any(len(m.billed_kw) > 1 or m.billed_kw != m.peaks_kw or m.coincident for m in months):
        lines = [
            [m.period.label, name, f"{peak_kw:,.1f}", f"{kw:,.1f}", f"{cost:,.2f}"]
            for m in months
            for name, peak_kw, kw, cost in _demand_lines(m)
        ]
        print_table("Demand charges", ["Month", "Charge", "Peak kW", "Billed kW", "Cost"], lines)
    if len(tariff.taxes) > 1:
        lines = [[m.period.label, *(f"{cost:,.2f}" for cost in m.taxes.values())] for m in months]
        print_table("Taxes", ["Month", *(tax.name for tax in tariff.taxes)], lines)

"""`depot-gateway savings`."""

import time
from datetime import date, datetime, timedelta, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gateway.cli.backup import StoreOption
from gateway.cli.output import FURTHER_LINES, JsonFlag, print_json, print_table, warn
from gateway.common.errors import InputError

if TYPE_CHECKING:
    from gateway.site.model import Site

_ROWS = {
    "bill": "Bill",
    "energy": "  energy",
    "demand": "  demand",
    **FURTHER_LINES,
    "evened_cost": "Moved out of the metered time",
    "shortfall_cost": "Undelivered at departure",
    "wear": "Battery wear",
    "cost": "In all",
    "peak_kw": "Peak, kW",
    "kwh": "Site energy, kWh",
    "evened_kwh": "Moved out of the metered time, kWh",
    "shortfall_kwh": "Undelivered at departure, kWh",
}
_LEFT_OUT = {
    "unknown_charger": "at connectors that the site file does not list",
    "too_short": "too short to replay",
    "discharged": "with a discharge",
}


def savings(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    first_day: Annotated[
        str | None,
        typer.Option("--from", metavar="DATE", help="The first day. By default the first metered."),
    ] = None,
    last_day: Annotated[
        str | None, typer.Option("--to", metavar="DATE", help="The last day. By default today.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="A folder to write the power in.")] = None,
    store: StoreOption = None,
    as_json: JsonFlag = False,
) -> None:
    """What control would have saved in a trial in shadow mode."""
    from gateway.cli import study
    from gateway.files.options import FileOptions
    from gateway.site.reader import store_path
    from gateway.store import trial_saving
    from gateway.store.trial_records import read_trial
    from gateway.studies.harness import quiet_controller_log
    from gateway.studies.trial.inputs import trial_of
    from gateway.studies.trial.replay import replay

    depot, tariff, _ = study.read_site(site, None, FileOptions())
    start = _midnight("--from", first_day, depot.zone) if first_day else None
    end = _midnight("--to", last_day, depot.zone, days_on=1) if last_day else time.time()
    if start and start >= end:
        raise InputError(f"--from: {first_day} is after the last day. Give an earlier one.")
    source = store or store_path(depot, site)
    records = read_trial(source, start, end)
    try:
        trial = trial_of(depot, tariff, records)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if depot.policy.mode != "shadow":
        warn(f"{site} is not in shadow mode. Days that were controlled have little left to save.")
    if out:
        study.make_folder(out)
    quiet_controller_log()
    result = replay(trial, study.progress_bar)
    written = [result.optimal.write_power(out), result.write_site_power(out)] if out else []
    if not last_day:  # a look at earlier days must not take the place of the dashboard's figure
        try:
            trial_saving.save(source, result.last_month())
        except OSError as error:
            warn(
                f"{trial_saving.path_beside(source)}: cannot write it ({error.strerror}), so the "
                "dashboard will not show this result. Run this as root or as the service's user."
            )
    figures = result.figures()
    if as_json:
        print_json(figures)
        return
    _print_costs(depot, figures)
    _print_basis(figures)
    if written:
        print(f"Wrote {' and '.join(map(str, written))}")


def _midnight(option: str, text: str, zone: tzinfo, days_on: int = 0) -> float:
    try:
        day = date.fromisoformat(text) + timedelta(days=days_on)
        return datetime(day.year, day.month, day.day, tzinfo=zone).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"{option}: {text!r} is not a date. Write it like 2027-01-13.") from None


def _print_costs(site: "Site", figures: dict[str, Any]) -> None:
    currency, months = figures["currency"], figures["months"]
    start, end = (figures[key][:16].replace("T", " ") for key in ("start", "end"))
    sides = [figures[key] for key in ("metered", "replay", "best_fixed_cap")]
    print_table(
        f"{site.site.name}, {start} to {end} ({currency})",
        ["", "as metered", "with control", f"best fixed cap, {figures['best_fixed_cap_kw']:,g} kW"],
        (
            [label, *(f"{side[key]:,.2f}" for side in sides)]
            for key, label in _ROWS.items()
            if key != "wear" or len({side[key] for side in sides}) > 1
            if key not in FURTHER_LINES or any(side[key] for side in sides)
        ),
    )
    saving, over_cap, replay = figures["saving"], figures["saving_over_fixed_cap"], sides[1]
    verdict = "saved {:,.2f} {}" if saving >= 0 else "cost {:,.2f} {} more"
    print(f"Control would have {verdict.format(abs(saving), currency)}.")
    if replay["shortfall_kwh"]:
        print(
            f"That is after {replay['shortfall_cost']:,.2f} {currency} for the "
            f"{replay['shortfall_kwh']:,.1f} kWh that vehicles would have left without."
        )
    print(
        f"It costs {abs(over_cap):,.2f} {currency} {'less' if over_cap >= 0 else 'more'} than the "
        "best fixed cap, which is chosen in hindsight."
    )
    for month in months:
        print(
            f"{month['month']}: a saving of {month['saving']:,.2f} {currency}, on records of "
            f"{month['covered_share']:.0%} of the billing period."
        )
    if any(month["covered_share"] < 1 and month["metered"]["demand"] for month in months):
        print(
            "Each billing period has its full demand charge on both sides, at the peak of these "
            "days alone. Do not scale that part up to a month: other days may raise either peak."
        )


def _print_basis(figures: dict[str, Any]) -> None:
    print(
        f"{figures['metered_share']:.1%} of the time was metered, and only that is billed. "
        f"{figures['replayed_share']:.1%} of the chargers' energy was replayed, in "
        f"{figures['sessions']:,} sessions; any other stays as it was metered."
    )
    for why, count in figures["sessions_left_out"].items():
        print(f"Sessions {_LEFT_OUT[why]}: {count:,}.")
    if count := figures["sessions_unfinished"]:
        print(f"Vehicles still plugged in at the end, which do not count as short: {count:,}.")
    told = "what vehicles stated" if figures["knows"] == "stated" else "no departure and no need"
    print(
        f"The controller was told {told}, and the state of charge in "
        f"{figures['sessions_with_soc']:,} sessions."
    )
    if figures["chargers_only"]:
        print("The records hold no other load, as with no [meter]: the bills are the chargers'.")
    print(
        f"As a check, a replay with no control saves {figures['saving_with_no_control']:,.2f} "
        f"{figures['currency']}. If vehicles charged at once, that is the error of the replay."
    )

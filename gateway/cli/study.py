"""What `plan` and `simulate` share: their inputs, and how they report."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from gateway.cli.output import FURTHER_LINES, print_table, warn
from gateway.common.errors import InputError
from gateway.common.plain_text import printable
from gateway.files.options import FileOptions
from gateway.files.series import Series, read_load
from gateway.files.sessions import SessionRow, read_sessions
from gateway.files.tariff import site_tariff
from gateway.site.conflicts import unplugged_kinds
from gateway.site.model import Site
from gateway.site.reader import load_site
from gateway.studies.inputs import StudyInputs, building_over_limit
from gateway.studies.result import StudyResult, figure_label
from optimizer.durations import QUARTER_S
from optimizer.tariff import Tariff

if TYPE_CHECKING:  # `plan` has no need of the simulator
    from gateway.studies.comparison import CapSaving

_PACK_LABELS = ("Years to 80% health", "Cost of packs a year")
_LISTED_ROWS = 50  # A judgement: about a screen.


def read_site(
    path: Path, load: Path | None, files: FileOptions
) -> tuple[Site, Tariff, Series | None]:
    site = load_site(path)
    tariff = site_tariff(site, files.only("prices"))
    for warning in (*tariff.warnings, *unplugged_kinds(site)):
        warn(warning)
    limit_kw = site.site.import_limit_kw
    return site, tariff, read_load(load, site.zone, files.of("load"), limit_kw) if load else None


def read_inputs(
    site: Site,
    tariff: Tariff,
    load: Series | None,
    path: Path,
    files: FileOptions,
    *,
    need_statements: bool = False,
) -> tuple[StudyInputs, list[SessionRow]]:
    sessions = read_sessions(path, site, files, need_statements=need_statements)
    if not sessions:
        raise InputError(f"{path}: it holds no session. Add a row for each one.")
    first, last = min(s.arrival for s in sessions), max(s.departure for s in sessions)
    try:
        return StudyInputs.around(site, tariff, first, last, load), sessions
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def warn_of_building(inputs: StudyInputs) -> None:
    """Before a run that may take minutes, since a wrong limit or unit spoils it."""
    for caution in building_over_limit(inputs.site, inputs.base_load_kw(QUARTER_S)):
        warn(caution)


def warn_of_minimum(result: StudyResult) -> list[str]:
    """Returns what it has warned of."""
    if not (months := [month.period.label for month in result.months if month.minimum_topup > 0]):
        return []
    warn(
        caution := f"The tariff's minimum bill sets {', '.join(months)}, so nothing can be saved "
        "there. Plans do not allow for it, and may leave a vehicle short to spare a peak. Check "
        "that this is the account's rate, and that the study covers the whole month."
    )
    return [caution]


def make_folder(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{out}: cannot make this folder ({error.strerror}). Change --out."
        ) from None


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress
    from rich.text import Text

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(Text(title).markup, total=1.0)
        yield lambda share: bar.update(task, completed=share)


def print_results(site: Site, results: Sequence[tuple[str, StudyResult]]) -> None:
    """One column for each result."""
    figures = [result.figures() for _, result in results]
    labels = {
        "bill": "Bill",
        "energy": "  energy",
        "demand": "  demand",
        **{key: label for key, label in FURTHER_LINES.items() if any(f[key] for f in figures)},
        "wear": "Battery wear",
        "event_income": "Event income",
        "peak_kw": "Peak, kW",
        "charged_kwh": "Charged, kWh",
        "discharged_kwh": "Discharged, kWh",
        "shortfall_kwh": "Short at departure, kWh",
    }
    for _, result in results:
        numbers = (key for key, value in result.extras.items() if isinstance(value, int | float))
        labels |= {key: figure_label(key) for key in numbers}
    for own in figures:
        for pack in own["packs"]:
            years, cost = (f"{label}: {pack['kind']}" for label in _PACK_LABELS)
            own |= {years: pack["years_to_80_percent"], cost: pack["cost_a_year"]}
            labels |= {years: years, cost: cost}
    print_table(
        f"{site.site.name} ({figures[0]['currency']})",
        ["", *(name for name, _ in results)],
        ([label, *(_cell(own.get(key)) for own in figures)] for key, label in labels.items()),
    )


def print_fleet(name: str, result: StudyResult) -> None:
    for table in (table for table in result.fleet_tables if table.rows):
        headings, *rows = table.for_people()
        print_table(f"{table.title}, {name}", headings, rows[:_LISTED_ROWS])
        if len(rows) > _LISTED_ROWS:
            print(f"{table.file} has these and {len(rows) - _LISTED_ROWS:,} more.")


def print_events(result: StudyResult) -> None:
    for event in result.events:
        print(printable(f"Event {event['id']}: {event['reason']}"))
    for each in result.nominations:
        kw = "" if each["kw"] is None else f"Nominate {each['kw']:g} kW. "
        print(printable(f"{each['program']}, {each['month']}: {kw}{each['method']}"))


def print_verdict(told: str, policy: str, over_cap: "CapSaving | None", currency: str) -> None:
    print(f"The controller was told {told}.")
    if over_cap is None:
        return
    print(
        f"Counting wear and what vehicles lack, {policy} costs {abs(over_cap.saving):,.2f} "
        f"{currency} {'less' if over_cap.saving >= 0 else 'more'} than the best fixed cap, which "
        f"in hindsight is {over_cap.cap_kw:,g} kW."
    )


def _cell(value: float | None) -> str:
    return "" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:,.2f}"

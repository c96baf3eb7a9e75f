"""`depot-gateway size`."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gateway.cli.file_options import with_file_options
from gateway.cli.output import JsonFlag, print_json, print_table, warn
from gateway.common.errors import InputError
from gateway.common.plain_text import printable
from gateway.files.options import FileOptions

if TYPE_CHECKING:
    from gateway.studies.size.design import Prices


class Question(StrEnum):
    """The choices of --ask: what a sizing study can answer."""

    VEHICLES = "vehicles"
    CHARGERS = "chargers"
    CONNECTION = "connection"
    SOLAR = "solar"
    V2G = "v2g"


@with_file_options
def size(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    out: Annotated[Path, typer.Option(help="The folder for the report and the site file.")],
    flights: Annotated[Path | None, typer.Option(help="Flights, with their real delays.")] = None,
    duties: Annotated[Path | None, typer.Option(help="A dispatcher's duties.")] = None,
    sessions: Annotated[Path | None, typer.Option(help="Sessions at the chargers.")] = None,
    load: Annotated[Path | None, typer.Option(help="The site's load without the chargers.")] = None,
    solar: Annotated[Path | None, typer.Option(help="What any nearby array generated.")] = None,
    ask: Annotated[
        list[Question] | None, typer.Option(help="One question; repeat it. Default: all.")
    ] = None,
    price: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=AMOUNT",
            help="A year of a kW of charger, v2g, solar or connection, or of a vehicle[.KIND].",
        ),
    ] = None,
    late_percent: Annotated[
        float | None,
        typer.Option(min=0, max=100, help="The share of work that may be late or short."),
    ] = None,
    spares: Annotated[
        int, typer.Option(min=0, max=100, help="Spares of each kind of vehicle and charger.")
    ] = 0,
    days: Annotated[int, typer.Option(min=1, max=31, help="The busiest days of each month.")] = 3,
    months: Annotated[int, typer.Option(min=1, max=12, help="The most months to sample.")] = 3,
    seeds: Annotated[int, typer.Option(min=1, max=100, help="Runs of each month's days.")] = 2,
    workers: Annotated[
        int | None, typer.Option(min=1, max=256, help="Local processes. Default: one a core.")
    ] = None,
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    as_json: JsonFlag = False,
    *,
    files: FileOptions,
) -> None:
    """Say what to buy: vehicles, chargers, connection, solar and V2G, as one checked design."""
    from gateway.cli import study
    from gateway.files.series import read_solar
    from gateway.studies.comparison import SessionStudy
    from gateway.studies.fleet.inputs import fleet_study
    from gateway.studies.report import write_sizing
    from gateway.studies.report.sources import Sources, readers_warnings
    from gateway.studies.size.depot import without_secrets
    from gateway.studies.size.design import kinds_of
    from gateway.studies.size.evaluator import DesignEvaluator
    from gateway.studies.size.pool import cluster_pool, local_pool
    from gateway.studies.size.samples import Subject, busiest_week, samples_of
    from gateway.studies.size.site_file import SiteFile
    from gateway.studies.size.study import sizing
    from gateway.studies.size.summary import summary

    if bool(sessions) == bool(flights or duties):
        raise InputError("Give either --sessions, or --flights or --duties.")
    if cluster and workers:
        raise InputError("--workers counts local processes, and --cluster uses none. Drop one.")
    if sessions and Question.VEHICLES in (ask or ()):
        raise InputError("--ask vehicles needs their work. Give --flights or --duties.")
    asked = ask or [q for q in Question if not (sessions and q is Question.VEHICLES)]
    with readers_warnings() as doubts:
        given, tariff, base_load = study.read_site(site, load, files)
        prices, depot = _prices(price or [], kinds_of(given)), without_secrets(given)
        whole: Subject
        if sessions:
            whole = SessionStudy(*study.read_inputs(depot, tariff, base_load, sessions, files))
        else:
            whole = fleet_study(depot, tariff, base_load, flights, duties, files=files)
        array = read_solar(solar, depot.zone, files.of("solar")) if solar else None
    samples = samples_of(whole, days=days, months=months, seeds=seeds, array=array)
    study.make_folder(out)
    site_file = SiteFile(site, given, out)
    late_share = None if late_percent is None else late_percent / 100
    with _counter() as count, cluster_pool(cluster) if cluster else local_pool(workers) as pool:
        evaluator = DesignEvaluator(whole, samples, pool, prices, late_share, count)
        found = sizing(evaluator, asked, busiest_week(whole), spares)
        result = summary(evaluator, found, invented_sun=not solar)
    design = found.combined.design
    result["warnings"] += site_file.write(evaluator.depot.changes(design), design.solar_kw)
    result["site_file"] = str(site_file.path)
    paths = {"Site": site, "Tariff": depot.site.tariff, "Load": load, "Solar": solar}
    paths |= {"Flights": flights, "Duties": duties, "Sessions": sessions}
    sources = Sources.of(paths, [*tariff.warnings, *doubts])
    write_sizing(out / "sizing.html", result, sources, site_file.path.name)
    for warning in result["warnings"]:
        warn(warning)
    if as_json:
        print_json(result)
    else:
        _show(result)
        print(f"Wrote {out / 'sizing.html'} and {site_file.path}")


def _prices(pairs: list[str], kinds: Sequence[str]) -> "Prices":
    from gateway.studies.size.design import Prices

    prices, by_kind = Prices().named(), {}
    kind_named = {f"vehicle.{kind}".lower(): kind for kind in kinds}
    for pair in pairs:
        name, _, text = (part.strip().lower() for part in pair.rpartition("="))
        try:
            amount = float(text)
        except ValueError:
            amount = math.nan
        if name not in (*prices, *kind_named) or not 0 <= amount <= 1e9:
            raise InputError(
                f"--price: cannot read {pair!r}. Write it like solar=120, with one of "
                f"{', '.join([*prices, *kind_named])}."
            )
        if name in prices:
            prices[name] = amount
        else:
            by_kind[kind_named[name]] = amount
    return Prices(**prices, by_kind=by_kind)


@contextmanager
def _counter() -> Iterator[Callable[[], None]]:
    """A search does not know how many runs it will need, so there is no bar."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = SpinnerColumn(), "{task.completed} simulations done", TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda: bar.advance(task)


def _show(result: dict[str, Any]) -> None:
    measure = result["measure"]
    missed = "Late duties" if measure == "late_duties" else "Short, kWh"
    rows = (
        [
            ", ".join(design["roles"]),
            str(sum(design["vehicles"])),
            *map(str, design["chargers"]),
            f"{design['limit_kw']:,g}",
            f"{design['solar_kw']:,g}",
            str(sum(design["two_way"])),
            f"{design[measure]:,g}",
            f"{design['yearly_cost']:,.0f}",
        ]
        for design in result["designs"]
        if design["roles"]
    )
    columns = ["", "Vehicles", *result["kinds"], "Limit, kW", "Solar, kW", "V2G", missed]
    columns.append("Cost a year")
    print_table(f"{result['site']} ({result['currency']})", columns, rows)
    for answer in result["answers"].values():
        print(printable(answer["sentence"]))
    combined, week = result["combined"], result["bad_week"]
    if combined["repairs"]:
        print(printable(f"Together they needed a change: {'; '.join(combined['repairs'])}."))
    if combined["spares"]:
        print(f"The combined design includes spares: {combined['spares']} of each kind.")
    income = -combined["costs"]["events"]
    print(
        f"The combined design costs {combined['yearly_cost']:,.0f} a year"
        + (f" with {income:,.0f} from events, which the table leaves out" if income else "")
        + f". The site as written costs {result['as_written']['yearly_cost']:,.0f}."
    )
    if week:
        print(f"On the whole file: {_service(combined['check'])}.")
        print(f"In a bad week: {_service(week)}.")
    else:
        print(f"On the whole file: {combined['check'][measure]:,g} kWh short.")


def _service(run: dict[str, Any]) -> str:
    kwh = run["drawn_down_kwh"]
    return (
        f"late duties {run['late_duties']:,g}, reserve breaches {run['reserve_breaches']:,g}, "
        f"and the batteries end {abs(kwh):,g} kWh {'emptier' if kwh > 0 else 'fuller'}"
    )

"""`depot-gateway simulate`."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.file_options import with_file_options
from gateway.cli.output import JsonFlag, print_json, warn
from gateway.common.bundled import CONFIG_DIR
from gateway.common.errors import InputError
from gateway.files.options import FileOptions

_GAPS_FILLED = "its short gaps are bridged, and each long one is a copy of a nearby week or day."


class PolicyName(StrEnum):
    """The choices of --policy."""

    OPTIMAL = "optimal"
    UNCONTROLLED = "uncontrolled"
    THRESHOLD = "threshold"
    LEAST_LAXITY = "least-laxity"
    FIXED_CAP = "fixed-cap"


class KnowsName(StrEnum):
    """The choices of --knows."""

    ALL = "all"
    STATED = "stated"
    NOTHING = "nothing"


@with_file_options
def simulate(
    site: Annotated[Path | None, typer.Argument(help="The site file.")] = None,
    sessions: Annotated[Path | None, typer.Option(help="Sessions at the chargers.")] = None,
    flights: Annotated[Path | None, typer.Option(help="Flights, with their real delays.")] = None,
    duties: Annotated[Path | None, typer.Option(help="A dispatcher's duties.")] = None,
    load: Annotated[Path | None, typer.Option(help="The site's load without the chargers.")] = None,
    out: Annotated[
        Path, typer.Option(help="The folder for power.csv, tables and the report.")
    ] = Path("results"),
    policy: Annotated[PolicyName, typer.Option(help="Who decides.")] = PolicyName.OPTIMAL,
    cap_kw: Annotated[
        float | None, typer.Option(help="The limit on the whole site, for --policy fixed-cap.")
    ] = None,
    knows: Annotated[
        KnowsName,
        typer.Option(help="What a session's start tells. OCPP 1.6 chargers tell nothing."),
    ] = KnowsName.ALL,
    compare: Annotated[
        bool, typer.Option("--compare", help="Run every policy, and write report.html.")
    ] = False,
    example: Annotated[
        bool, typer.Option("--example", help="Fill in any missing site, load or sessions.")
    ] = False,
    events: Annotated[Path | None, typer.Option(help="Scripted utility events.")] = None,
    regulation: Annotated[
        bool, typer.Option("--regulation", help="Follow a generated regulation signal.")
    ] = False,
    regulation_signal: Annotated[
        Path | None, typer.Option(help="Follow this regulation signal instead.")
    ] = None,
    forecast: Annotated[Path | None, typer.Option(help="A load forecast from outside.")] = None,
    flicker: Annotated[
        float, typer.Option(min=0, max=0.5, help="Random noise on the load, as a share of it.")
    ] = 0.0,
    hold: Annotated[
        list[str] | None, typer.Option(metavar="START/END", help="A weather hold; repeat it.")
    ] = None,
    fail: Annotated[
        list[str] | None,
        typer.Option(metavar="ID[@START[/END]]", help="A charger that fails; repeat it."),
    ] = None,
    obedience: Annotated[
        float, typer.Option(min=0, max=1, help="The share of drivers who follow orders.")
    ] = 1.0,
    seed: Annotated[int, typer.Option(help="The same seed gives the same result.")] = 0,
    workers: Annotated[
        int | None,
        typer.Option(min=1, help="Processes for --compare. By default one for each core."),
    ] = None,
    as_json: JsonFlag = False,
    *,
    files: FileOptions,
) -> None:
    """The live controller on simulated time, knowing only the past."""
    from gateway.cli import study
    from gateway.files.series import read_load
    from gateway.studies.comparison import (
        SessionStudy,
        Study,
        contenders,
        over_best_cap,
        pays_to_share,
        side_by_side,
    )
    from gateway.studies.event_script import read_script
    from gateway.studies.example import CAUTION, sessions_for_load
    from gateway.studies.fleet.days import not_counted
    from gateway.studies.fleet.inputs import Disruptions, fleet_study
    from gateway.studies.fleet.study import FleetStudy
    from gateway.studies.inputs import StudyInputs
    from gateway.studies.knowledge import TOLD, TOLD_WITH_DUTIES, Knows
    from gateway.studies.regulation import generated_signal, read_signal
    from gateway.studies.report.sources import Sources, readers_warnings
    from gateway.studies.simulation import SimulationSettings
    from gateway.studies.size.pool import local_pool

    invents = example and not (sessions or flights or duties) and bool(site or load)
    if example:
        folder = CONFIG_DIR / "example"
        site, load = site or folder / "site.toml", load or folder / "load.csv"
        sessions = sessions or (None if flights or duties else folder / "sessions.csv")
    if site is None or bool(sessions) == bool(flights or duties):
        raise InputError(
            "Give a site file and either --sessions, or --flights or --duties. "
            "With no record of your fleet's work, add --example for invented sessions."
        )
    if sessions and (hold or fail or obedience != 1):
        raise InputError("--hold, --fail and --obedience go with --flights or --duties. Drop them.")
    if knows is KnowsName.STATED and (invents or not sessions):
        raise InputError(
            "--knows stated reads what a file of --sessions states. Give one, or drop it."
        )
    _check_cap(policy, cap_kw)
    with readers_warnings() as doubts:
        depot, tariff, base_load = study.read_site(site, load, files)
        signal = read_signal(regulation_signal, files) if regulation_signal else None
        if regulation or signal:
            if policy is not PolicyName.OPTIMAL:
                raise InputError("Only --policy optimal offers regulation. Use that, or drop it.")
            if depot.regulation is None:
                raise InputError(f"{site}: regulation needs a price. Add a [regulation] section.")
            signal = signal or generated_signal(depot.regulation.mean_signal, seed)
        subject: Study
        if invents and base_load:
            warn(CAUTION)
            rows = sessions_for_load(depot, tariff, base_load, seed)
            last = max(session.departure for session in rows)
            subject = SessionStudy(
                StudyInputs.around(depot, tariff, rows[0].arrival, last, base_load), rows
            )
        elif sessions:
            stated = knows is KnowsName.STATED
            subject = SessionStudy(
                *study.read_inputs(
                    depot, tariff, base_load, sessions, files, need_statements=stated
                )
            )
        else:
            disruptions = Disruptions(hold or (), fail or (), obedience)
            subject = fleet_study(depot, tariff, base_load, flights, duties, disruptions, files)
        forecast_kw = (
            read_load(forecast, depot.zone, files.of("load")).by_quarter() if forecast else {}
        )
    if base_load and len(base_load.filled().starts) > len(base_load.starts):
        doubts.append(f"{load}: {_GAPS_FILLED}")
        warn(doubts[-1])
    gaps = subject.gaps if isinstance(subject, FleetStudy) else ()
    for caution in not_counted(subject.inputs, gaps) if isinstance(subject, FleetStudy) else ():
        doubts.append(caution)
        warn(caution)
    study.warn_of_building(subject.inputs)
    outside = [(-math.inf, subject.inputs.start), *gaps, (subject.inputs.end, math.inf)]
    for _, event in read_script(events, depot) if events else ():
        if event.start and any(start <= event.start.timestamp() < end for start, end in outside):
            doubts.append(f"{events}: event {event.id!r} starts outside the study. Check its date.")
            warn(doubts[-1])
    study.make_folder(out)
    # The alarms of a simulated depot are part of its result, not news for whoever runs it.
    from gateway.studies.harness import quiet_controller_log

    quiet_controller_log()
    settings = SimulationSettings(
        policy.value,
        seed,
        events,
        forecast_kw,
        flicker,
        knows=Knows(knows),
        cap_kw=math.inf if cap_kw is None else cap_kw,
        regulation=signal,
    )
    runs, results = contenders(subject, settings, compare), {}
    if compare and (workers > 1 if workers else pays_to_share(subject)):
        with local_pool(workers) as pool, study.progress_bar("every policy") as progress:
            results = side_by_side(runs, pool, progress)
    else:
        for name, run in runs.items():
            with study.progress_bar(name) as progress:
                results[name] = run(progress)
    chosen = results[policy.value]
    doubts += study.warn_of_minimum(chosen)
    written = [chosen.write_power(out), *chosen.write_fleet(out), *chosen.write_statements(out)]
    told = TOLD[settings.knows] if isinstance(subject, SessionStudy) else TOLD_WITH_DUTIES
    over_cap = over_best_cap(depot, results, policy.value)
    figures = chosen.figures() | {
        "warnings": doubts,
        "knows": knows.value if isinstance(subject, SessionStudy) else "schedule",
        "best_fixed_cap_kw": over_cap.cap_kw if over_cap else None,
        "saving_over_fixed_cap": round(over_cap.saving, 2) if over_cap else None,
    }
    headline = "Add --compare for the saving, and a report."
    if compare:
        from gateway.studies.report import write_report
        from gateway.studies.report.findings import Findings

        paths = {
            "Site": site,
            "Tariff": depot.site.tariff,
            "Prices": depot.billing.prices,
            "Load": load,
            "Sessions": None if invents else sessions,
            "Flights": flights,
            "Duties": duties,
            "Events": events,
            "Forecast": forecast,
            "Regulation signal": regulation_signal,
        }
        notes = [CAUTION] if invents else []
        findings = Findings(depot, results, told, notes, Sources.of(paths, doubts))
        written.append(out / "report.html")
        write_report(written[-1], findings)
        headline, figures["saving"] = findings.headline, round(findings.savings[-1].total, 2)
        figures["compared"] = {name: result.figures() for name, result in results.items()}
    if as_json:
        print_json(figures)
    else:
        study.print_results(depot, list(results.items()))
        study.print_fleet(policy.value, chosen)
        study.print_events(chosen)
        study.print_verdict(told, policy.value, over_cap, tariff.currency)
        print(headline)
        print(f"Wrote {', '.join(map(str, written))}")


def _check_cap(policy: PolicyName, cap_kw: float | None) -> None:
    if policy is not PolicyName.FIXED_CAP and cap_kw is not None:
        raise InputError("--cap-kw goes with --policy fixed-cap. Add that, or drop it.")
    if policy is PolicyName.FIXED_CAP and (cap_kw is None or not 0 <= cap_kw < math.inf):
        raise InputError(
            "--policy fixed-cap needs --cap-kw, a number of 0 or more: the limit on the whole "
            "site, building included. To have the best cap found, use --compare instead."
        )

"""What the scenarios share: a site from tables, a timed run, and the cost of one day."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.fleet_sites import MIDNIGHT, Table, names
from gateway.files.series import Series
from gateway.files.tariff import site_tariff
from gateway.site.reader import parse_site
from gateway.studies.comparison import Study
from gateway.studies.harness import quiet_controller_log
from gateway.studies.inputs import StudyInputs
from gateway.studies.result import StudyResult
from gateway.studies.simulation import SimulationSettings

Row = dict[str, float | int | str]
MONTH_DAYS = 30

# Invented hourly prices in the shape of a European day-ahead market, per kWh.
SPOT = (
    *(0.082, 0.076, 0.072, 0.070, 0.072, 0.080, 0.098, 0.116, 0.120, 0.108, 0.096, 0.090),
    *(0.084, 0.080, 0.082, 0.090, 0.102, 0.120, 0.130, 0.128, 0.116, 0.104, 0.098, 0.088),
)


def spot_tariff() -> str:
    rates = (f'[[energy]]\nhours = "{h}:00-{h + 1}:00"\nrate = {p}' for h, p in enumerate(SPOT))
    return "\n".join(['currency = "EUR"', *rates])


def lossless(prefix: str, count: int, kw: float, **more: Any) -> Table:
    """The papers count energy at the battery."""
    return {"ids": names(prefix, count), "current": "dc", "max_kw": kw, "efficiency": 1.0, **more}


def one_day(
    folder: Path,
    tariff: str,
    hour: int,
    limit_kw: float,
    load: Series | None = None,
    **tables: Any,
) -> StudyInputs:
    """24 hours from that hour of a Monday, on a typed tariff."""
    (folder / "tariff.toml").write_text(tariff, encoding="utf-8")
    head = {"name": "-", "timezone": "UTC", "tariff": "tariff.toml", "import_limit_kw": limit_kw}
    site = parse_site({"site": head, **tables}, folder / "site.toml")
    start = MIDNIGHT + 3600 * hour
    return StudyInputs(site, site_tariff(site), start, start + 86400, load)


class Run(NamedTuple):
    result: StudyResult
    cpu_s: float

    def __call__(self, figure: str) -> float:
        return float(self.result.figures()[figure])

    @property
    def energy(self) -> float:
        """What the batteries end short of, or over, their start is priced at the cheapest rate."""
        result = self.result
        cheapest = float(result.tariff.prices(result.starts, result.step_s)[0].min())
        return self("energy") + cheapest * float(result.extras.get("drawn_down_kwh", 0.0))

    @property
    def a_day(self) -> float:
        """The bill of a one-day run, with that day's share of the monthly demand charge."""
        return self.energy + self("demand") / MONTH_DAYS


def run(study: Study, policy: str, seed: int = 0) -> Run:
    quiet_controller_log()
    began = time.process_time()
    result = study.run(study.inputs, SimulationSettings(policy, seed))
    return Run(result, time.process_time() - began)


def saving_percent(ours: float, baseline: float) -> float:
    return 100 * (1 - ours / baseline)


def service(ours: Sequence[Run], baseline: Sequence[Run]) -> Row:
    """How the fleet fared over all runs, and the mean time of ours."""
    row: Row = {"duties": round(sum(each("duties") for each in ours))}
    for figure in ("late_duties", "reserve_breaches"):
        row[figure] = round(sum(each(figure) for each in ours))
        row[f"baseline_{figure}"] = round(sum(each(figure) for each in baseline))
    return row | {"cpu_s": sum(each.cpu_s for each in ours) / len(ours)}

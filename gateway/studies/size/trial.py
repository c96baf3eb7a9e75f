"""One design on one sample. This is what runs in a worker."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from gateway.common.toml_text import toml_document
from gateway.files.series import Series
from gateway.files.sessions import SessionRow
from gateway.site.wiring import connectors_of
from gateway.studies.comparison import SessionStudy
from gateway.studies.fleet_outcome import KindFigures
from gateway.studies.inputs import StudyInputs
from gateway.studies.result import StudyResult
from gateway.studies.simulation import SimulationSettings
from gateway.studies.size.depot import Depot
from gateway.studies.size.design import Design
from gateway.studies.size.samples import SamplePeriod, Subject
from optimizer.durations import QUARTER_S

# A judgement: a little noise on the base load, so that no design passes on a perfect forecast. The
# first seed has none, so that `simulate` can repeat it.
_FLICKER = 0.02


class TrialResult(NamedTuple):
    """How well one design served one sample, and what it would cost to run."""

    work: float = 0.0
    missed: float = 0.0
    """These two count duties, or with sessions kWh."""
    reserve_breaches: float = 0.0
    drawn_down_kwh: float = 0.0
    """What the batteries lost over the sample. A fleet cannot live on that for long."""
    peak_kw: float = 0.0
    daily_cost: float = 0.0
    """Of energy and wear."""
    monthly_cost: float = 0.0
    """Of demand and fixed charges."""
    kinds: Sequence[KindFigures] = ()
    settlement: Mapping[str, Any] | None = None
    """Of the sample's event."""
    fleet_kw: Series | None = None
    """What all the chargers drew."""

    @property
    def running_cost(self) -> float:
        """The bill and the wear, for a year of such days."""
        return 365 * self.daily_cost + 12 * self.monthly_cost


def try_design(sample: SamplePeriod, design: Design) -> TrialResult:
    logging.getLogger("gateway").setLevel(logging.ERROR)  # an undersized depot is full of alarms
    study, written = sample.study, sample.depot.site
    inputs = replace(study.inputs, site=sample.depot.built(design))
    base_load_kw = sample.base_load_kw - design.solar_kw * sample.sun
    if base_load_kw.any():
        inputs = replace(inputs, load=Series(sample.starts, QUARTER_S, base_load_kw, written.zone))
    if isinstance(study, SessionStudy):
        seated = _reseated(study.sessions, sample.depot, design)
        result = _run(SessionStudy(inputs, seated), inputs, sample)
        work, served = (
            sum(s.need_kwh(written) for s in sessions) for sessions in (study.sessions, seated)
        )
        missed = work - served + result.shortfall_kwh
    else:
        result = _run(study, inputs, sample)
        work = result.extras["duties"]
        # A duty that was never done is late too, unless it was one that may lapse.
        missed = max(result.extras["late_duties"], result.extras["undone_duties"])
    return TrialResult(
        work,
        missed,
        result.extras.get("reserve_breaches", 0),
        result.extras.get("drawn_down_kwh", 0.0),
        max(month.peak_kw for month in result.months),
        *_costs(result, sample.days),
        result.fleet.kinds if result.fleet else (),
        result.events[0]["settlement"] if result.events else None,
        Series(result.starts, result.step_s, result.fleet_kw, written.zone),
    )


def _run(study: Subject, inputs: StudyInputs, sample: SamplePeriod) -> StudyResult:
    settings = SimulationSettings(seed=sample.seed, flicker=_FLICKER if sample.seed else 0.0)
    if sample.event is None:
        return study.run(inputs, settings)
    with TemporaryDirectory() as folder:
        script = Path(folder, "events.toml")
        script.write_text(toml_document({"events": [sample.event]}), encoding="utf-8")
        return study.run(inputs, replace(settings, events=script))


def _reseated(sessions: Sequence[SessionRow], depot: Depot, design: Design) -> list[SessionRow]:
    """Each takes a free charger of the kind that it used, or else is turned away."""
    groups = depot.site.chargers
    kind_of = {c.id: n for n, group in enumerate(groups) for c in connectors_of([group])}
    free_at = [
        {c.id: 0.0 for c in connectors_of([group.model_copy(update={"ids": ids})])}
        for group, ids in zip(groups, depot.charger_ids(design), strict=True)
    ]
    seated = []
    for session in sorted(sessions, key=lambda session: session.arrival):
        connectors = free_at[kind_of[session.charger]]
        free = [name for name, at in connectors.items() if at <= session.arrival]
        if free:
            name = session.charger if session.charger in free else free[0]
            connectors[name] = session.departure
            seated.append(replace(session, charger=name))
    return seated


def _costs(result: StudyResult, days: int) -> tuple[float, float]:
    """Energy and wear by the day, in the tier of a whole month; demand and fixed by the month."""
    tariff, period = result.tariff, result.tariff.billing_period(result.start)
    steps = min(round(days * 86400 / result.step_s), len(result.base_load_kw))
    fleet_kwh = result.fleet_kw * result.step_s / 3600
    month_kwh = float(result.site_kw[result.counted].clip(0).mean()) * 24 * period.days
    peak_kw = max(month.peak_kw for month in result.months)
    buy, sell = tariff.prices(result.starts, result.step_s, month_kwh=month_kwh, peak_kw=peak_kw)
    site_kwh = result.site_kw * result.step_s / 3600
    # The last sessions run on past the last day, and the building must not be counted then.
    site_kwh[steps:] = fleet_kwh[steps:]
    energy = float(np.where(site_kwh > 0, buy, sell) @ site_kwh)
    counted_days = result.days if result.gaps else days
    ending_cost = float(result.extras.get("ending_charge_cost", 0.0))
    daily = (energy + result.wear + ending_cost) / counted_days
    # The prices hold the coincident charges already.
    monthly = max(sum(m.demand_costs.values()) - m.caught_up + m.fixed for m in result.months)
    return daily, tariff.tax_factor * monthly

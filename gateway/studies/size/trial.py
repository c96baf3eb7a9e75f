"""One design on one sample. This is what runs in a worker."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateway.files.series import Series
from gateway.files.sessions import SessionRow
from gateway.site.model import Site
from gateway.site.wiring import outlets_of
from gateway.studies.comparison import SessionStudy
from gateway.studies.outcome import Outcome
from gateway.studies.simulation import Setup
from gateway.studies.size.design import Design, built, charger_groups
from gateway.studies.size.samples import Sample
from optimizer.durations import QUARTER_S

_FLICKER = 0.02


class Result(NamedTuple):
    work: float
    missed: float
    """These two count duties, or with sessions kWh."""
    reserve_breaches: float
    drawn_down_kwh: float
    """What the batteries lost over the sample. A fleet cannot live on that for long."""
    peak_kw: float
    running_cost: float
    """The bill and the wear, for a year of such days."""


def try_design(sample: Sample, design: Design) -> Result:
    logging.getLogger("gateway").setLevel(logging.ERROR)  # an undersized depot is full of alarms
    study, written = sample.study, sample.study.stage.site
    load_kw = sample.load_kw - design.solar_kw * sample.sun
    load = Series(sample.starts, QUARTER_S, load_kw, written.zone) if load_kw.any() else None
    stage = replace(study.stage, site=built(written, design), load=load)
    setup = Setup(seed=sample.seed, flicker=_FLICKER)
    if isinstance(study, SessionStudy):
        seated = _reseated(study.sessions, written, design)
        outcome = SessionStudy(stage, seated).run(stage, setup)
        work, served = (
            sum(s.need_kwh(written) for s in stays) for stays in (study.sessions, seated)
        )
        missed = work - served + outcome.shortfall_kwh
    else:
        outcome = study.run(stage, setup)
        work = outcome.extras["duties"]
        # A duty that was never done is late too, unless it was one that may lapse.
        missed = max(outcome.extras["late_duties"], outcome.extras["undone_duties"])
    return Result(
        work,
        missed,
        outcome.extras.get("reserve_breaches", 0),
        max(0.0, outcome.extras.get("drawn_down_kwh", 0.0)),
        max(month.peak_kw for month in outcome.months),
        _a_year(outcome, sample.days),
    )


def _reseated(stays: Sequence[SessionRow], site: Site, design: Design) -> list[SessionRow]:
    """Each takes a free charger of the kind that it used, or else is turned away."""
    kind_of = {o.id: n for n, group in enumerate(site.chargers) for o in outlets_of([group])}
    free_at = [{o.id: 0.0 for o in outlets_of([group])} for group in charger_groups(site, design)]
    seated = []
    for stay in sorted(stays, key=lambda stay: stay.arrival):
        outlets = free_at[kind_of[stay.charger]]
        free = [name for name, at in outlets.items() if at <= stay.arrival]
        if free:
            name = stay.charger if stay.charger in free else free[0]
            outlets[name] = stay.departure
            seated.append(replace(stay, charger=name))
    return seated


def _a_year(outcome: Outcome, days: int) -> float:
    """Energy and wear by the day, in the tier of a whole month; demand and fixed by the month."""
    tariff, period = outcome.tariff, outcome.tariff.billing_period(outcome.start)
    steps = min(round(days * 86400 / outcome.step_s), len(outcome.load_kw))
    fleet_kwh = outcome.fleet_kw * outcome.step_s / 3600
    month_kwh = float(outcome.site_kw.clip(0).mean()) * 24 * period.days
    peak_kw = max(month.peak_kw for month in outcome.months)
    buy, sell = tariff.prices(outcome.starts, outcome.step_s, month_kwh=month_kwh, peak_kw=peak_kw)
    site_kwh = outcome.site_kw * outcome.step_s / 3600
    # The last stays run on past the last day, and the building must not be counted then.
    site_kwh[steps:] = fleet_kwh[steps:]
    energy = float(np.where(site_kwh > 0, buy, sell) @ site_kwh)
    daily = (energy + outcome.wear + float(outcome.extras.get("refill_cost", 0.0))) / days
    return 365 * daily + 12 * max(month.demand + month.fixed for month in outcome.months)

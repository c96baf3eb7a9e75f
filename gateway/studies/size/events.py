"""What a design would earn in a year from the events of the site's programs."""

from dataclasses import replace
from datetime import datetime, time, timedelta

import numpy as np

from gateway.site.programs import ProgramSettings
from gateway.studies.size.design import Design
from gateway.studies.size.evaluator import DesignEvaluator
from gateway.studies.size.samples import SamplePeriod
from gateway.studies.size.trial import TrialResult


class EventIncome:
    """Plays one event of each paying program on the busiest sample, and scales it to a season.

    The event has a run of its own, since its wear and energy recur with each event, not each day.
    """

    def __init__(self, evaluator: DesignEvaluator) -> None:
        self._evaluator = evaluator
        self._plain = max(evaluator.first_seed, key=lambda sample: sample.work_kwh / sample.days)
        self.programs = [
            p for p in evaluator.site.programs if p.pays and p.participation != "never"
        ]
        self._samples = [_with_event(self._plain, program) for program in self.programs]

    def a_year(self, design: Design) -> float:
        """Payments, less penalties and what the events add to the bill and the wear."""
        income = 0.0
        for program, sample in zip(self.programs, self._samples, strict=True):
            plain, called = self._evaluator.results(design, [self._plain, sample])
            settled, events, months = (
                called.settlement or {},
                program.expected_events,
                _months(program),
            )
            # A baseline also pays for luck, such as a sunny afternoon, and that does not recur.
            settled_kw = max(0.0, settled.get("delivered_kw") or 0.0)
            kw = min(settled_kw, _shed_kw(plain, called, _event_span(sample, program)))
            payment = (settled.get("payment") or 0.0) * (kw / settled_kw if settled_kw else 1.0)
            pledged_kw = kw if program.nominated_kw is None else program.nominated_kw
            per_kw = months * (program.payment_per_kw_month or 0.0)
            net = (
                events * (payment - (settled.get("penalty") or 0.0))
                + min(kw, pledged_kw) * (per_kw + (program.payment_per_kw_season or 0.0))
                - max(0.0, pledged_kw - kw) * months * program.penalty_per_kw_month
            )
            extra = events * sample.days * (called.daily_cost - plain.daily_cost)
            extra += min(events, months) * (called.monthly_cost - plain.monthly_cost)
            income += net - max(0.0, extra) if kw else net
        return income


def _months(program: ProgramSettings) -> int:
    first, last = program.season_months
    return (last - first) % 12 + 1


def _shed_kw(plain: TrialResult, called: TrialResult, span: tuple[datetime, datetime]) -> float:
    """How much less the chargers drew in the event than they do without it."""
    if plain.fleet_kw is None or called.fleet_kw is None:
        return 0.0
    edges = np.array([moment.timestamp() for moment in span])
    (shed_kw,) = np.nan_to_num(plain.fleet_kw.means(edges) - called.fleet_kw.means(edges))
    return max(0.0, float(shed_kw))


def _event_span(sample: SamplePeriod, program: ProgramSettings) -> tuple[datetime, datetime]:
    """On its last weekday, if it has one."""
    days = [sample.first_day + timedelta(n) for n in range(sample.days)]
    day = max(days, key=lambda day: (day.weekday() < 5, day))
    midnight = datetime.combine(day, time(), sample.depot.site.zone)
    start, end = (midnight + timedelta(hours=hour) for hour in program.event_hours)
    return start, max(end, start + timedelta(minutes=1))


def _with_event(sample: SamplePeriod, program: ProgramSettings) -> SamplePeriod:
    """The season is moved to start in the event's month."""
    start, end = _event_span(sample, program)
    event = {
        "id": "sizing",
        "start": start.replace(tzinfo=None),
        "minutes": (end - start) / timedelta(minutes=1),
        "signal": "SIMPLE",
        "values": [1.0],
    }
    season = (start.month, (start.month + _months(program) - 2) % 12 + 1)
    site = sample.depot.site.changed(
        programs=[program.model_copy(update={"season_months": season})]
    )
    return replace(sample, depot=replace(sample.depot, site=site), event=event)

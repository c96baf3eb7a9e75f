"""The days that a fleet study counts. One with no flight data says nothing of the fleet's work."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

from gateway.studies.inputs import StudyInputs
from optimizer.durations import DAY_S
from simulators.fleet.traffic import TimeSpan

_NAMED_GAPS = 5  # A judgement: more would bury the warning.


def midnight(day: date, zone: ZoneInfo) -> float:
    return datetime.combine(day, time(), zone).timestamp()


def days_of(moments: Iterable[float], zone: ZoneInfo) -> list[date]:
    return sorted({datetime.fromtimestamp(moment, zone).date() for moment in moments})


def gaps_between(days: Sequence[date], zone: ZoneInfo) -> list[TimeSpan]:
    return [
        TimeSpan(midnight(before + timedelta(1), zone), midnight(after, zone))
        for before, after in pairwise(days)
        if (after - before).days > 1
    ]


def not_counted(inputs: StudyInputs, gaps: Sequence[TimeSpan]) -> Iterator[str]:
    """Cautions that say which days are left out."""
    load, zone = inputs.load, inputs.site.zone
    if load and max(inputs.start - load.start, load.end - inputs.end) > DAY_S / 2:
        yield (
            f"The study covers {_dates(TimeSpan(inputs.start, inputs.end), zone)}, as the work "
            "does. The load's other days have no flight or duty, so they are not counted; earlier "
            "ones only teach the forecast."
        )
    if gaps:
        more = f" and {len(gaps) - _NAMED_GAPS} more gaps" * (len(gaps) > _NAMED_GAPS)
        yield (
            f"There is no flight data for {', '.join(_dates(g, zone) for g in gaps[:_NAMED_GAPS])}"
            f"{more}. Those days are not counted: nothing is charged, discharged or billed on them."
        )


def _dates(span: TimeSpan, zone: ZoneInfo) -> str:
    return " to ".join(map(str, days_of([span.start, span.end - 1], zone)))

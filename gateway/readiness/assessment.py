"""What readiness answers with: each vehicle's outlook, the concerns, and one verdict."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Literal, NamedTuple

Outlook = Literal["ready", "on_track", "at_risk", "unknown"]
Verdict = Literal["yes", "no", "unknown", "no_work"]
ConcernKind = Literal["short", "late", "silent", "unknown"]

# A judgement: the rest of this shift and the start of the next. Later work will be scheduled again
# many times, and a vehicle that is parked until then may well be switched off.
WORK_AHEAD_H = 12
# A judgement: a smaller shortfall is within the error of a state of charge.
NOTICEABLY_SHORT_KWH = 0.5
_HALF_A_DAY_S = 12 * 3600


class Concern(NamedTuple):
    """One thing that stands between the depot and a "yes"."""

    kind: ConcernKind
    text: str
    remedy: str
    vehicle: str | None = None
    charger: str | None = None
    duty: str | None = None
    needed_at: float | None = None
    shortfall_kwh: float | None = None
    late_minutes: float | None = None

    @property
    def outlook(self) -> Literal["at_risk", "unknown"]:
        return "at_risk" if self.kind in ("short", "late") else "unknown"

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """The worst first, and of those the soonest."""
        return self.outlook != "at_risk", self.kind == "unknown", self.needed_at or math.inf


class VehicleOutlook(NamedTuple):
    """Whether one vehicle will have what its coming work needs."""

    vehicle: str | None
    """None for one that is not in the site file."""
    charger: str | None
    outlook: Outlook
    shortfall_kwh: float | None = None
    needed_at: float | None = None
    needed_soc: float | None = None
    concern: Concern | None = None

    @property
    def name(self) -> str:
        return self.vehicle or self.charger or ""

    @property
    def note(self) -> str | None:
        return f"{self.concern.text} {self.concern.remedy}" if self.concern else None

    def with_concern(self, concern: Concern) -> "VehicleOutlook":
        """Of this concern and its own, the worse stands."""
        if self.concern and self.concern.rank <= concern.rank:
            return self
        return self._replace(
            outlook=concern.outlook,
            shortfall_kwh=concern.shortfall_kwh or self.shortfall_kwh,
            needed_at=concern.needed_at,
            concern=concern,
        )


@dataclass(frozen=True, slots=True)
class Assessment:
    """The whole depot's readiness at one moment."""

    verdict: Verdict
    summary: str
    concerns: Sequence[Concern]
    vehicles: Mapping[str, VehicleOutlook]
    """Those that are plugged in or have work, by id. An unlisted one goes by its connector's."""
    by_connector: Mapping[str, VehicleOutlook]


def assessment_of(
    vehicles: Mapping[str, VehicleOutlook],
    by_connector: Mapping[str, VehicleOutlook],
    concerns: Iterable[Concern],
) -> Assessment:
    ranked = sorted(concerns, key=lambda concern: concern.rank)
    if ranked:
        verdict: Verdict = "no" if ranked[0].outlook == "at_risk" else "unknown"
        summary = ranked[0].text if len(ranked) == 1 else _tally(ranked)
    elif vehicles:
        verdict, summary = "yes", _all_is_well(vehicles)
    else:
        verdict = "no_work"
        summary = f"No vehicle is plugged in, and no duty is due within {WORK_AHEAD_H} hours."
    return Assessment(verdict, summary, ranked, vehicles, by_connector)


def _all_is_well(vehicles: Mapping[str, VehicleOutlook]) -> str:
    ready = sum(each.outlook == "ready" for each in vehicles.values())
    parts = [
        _counted(ready, "vehicle has the charge that it needs", "vehicles have what they need"),
        _counted(len(vehicles) - ready, "vehicle is on track", "vehicles are on track"),
    ]
    return f"{', and '.join(filter(None, parts))}."


def _tally(concerns: Sequence[Concern]) -> str:
    counts = Counter(concern.kind for concern in concerns)
    parts = [
        _counted(counts["short"], "vehicle will be short", "vehicles will be short"),
        _counted(counts["late"], "duty will be late", "duties will be late"),
        _counted(counts["silent"], "vehicle with work is silent", "vehicles with work are silent"),
        _counted(counts["unknown"], "outlook is unknown", "outlooks are unknown"),
    ]
    return f"{'; '.join(filter(None, parts))}."


def _counted(count: int, one: str, many: str) -> str | None:
    return f"{count} {one if count == 1 else many}" if count else None


def clock_text(moment: float, now: float, zone: tzinfo) -> str:
    """With the weekday, where the time alone could be misread."""
    pattern = "%H:%M" if abs(moment - now) < _HALF_A_DAY_S else "%a %H:%M"
    return datetime.fromtimestamp(moment, zone).strftime(pattern)

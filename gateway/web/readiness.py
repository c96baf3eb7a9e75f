"""The readiness package's answer, in the shape of the API."""

from collections import Counter
from collections.abc import Iterable
from datetime import tzinfo

from gateway.readiness.assessment import Assessment, Concern, Outlook
from gateway.web.schemas import status as shapes
from gateway.web.values import rounded, stamp

_MOST_CONCERNS = 50  # a judgement: more than a screen shows


def readiness(assessment: Assessment, plugged: Iterable[Outlook], zone: tzinfo) -> shapes.Readiness:
    return {
        **_counts(plugged),
        "verdict": assessment.verdict,
        "summary": assessment.summary,
        "vehicles": _counts(each.outlook for each in assessment.vehicles.values()),
        "concern_count": len(assessment.concerns),
        "concerns": [_concern(each, zone) for each in assessment.concerns[:_MOST_CONCERNS]],
    }


def _counts(outlooks: Iterable[Outlook]) -> shapes.OutlookCounts:
    counts = Counter(outlooks)
    return {
        "ready": counts["ready"],
        "on_track": counts["on_track"],
        "at_risk": counts["at_risk"],
        "unknown": counts["unknown"],
    }


def _concern(concern: Concern, zone: tzinfo) -> shapes.Concern:
    return {
        "vehicle": concern.vehicle,
        "charger": concern.charger,
        "duty": concern.duty,
        "kind": concern.kind,
        "outlook": concern.outlook,
        "needed_at": stamp(concern.needed_at, zone),
        "shortfall_kwh": rounded(concern.shortfall_kwh, 1),
        "late_minutes": rounded(concern.late_minutes, 1),
        "text": concern.text,
        "remedy": concern.remedy,
    }

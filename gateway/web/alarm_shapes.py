"""An alarm as the status, the log and the webhook give it."""

from collections.abc import Iterable
from datetime import tzinfo

from gateway.common.alarm_kinds import rank_of, severity_of
from gateway.state.records import Alarm
from gateway.web.schemas import alarms as shapes
from gateway.web.values import stamp


def alarm(held: Alarm, zone: tzinfo) -> shapes.Alarm:
    return {
        "kind": held.kind,
        "subject": held.subject,
        "message": held.message,
        "since": stamp(held.since, zone),
        "cleared": stamp(held.cleared, zone),
        "severity": severity_of(held.kind),
        "acknowledged": stamp(held.acknowledged, zone),
        "acknowledged_by": held.acknowledged_by,
    }


def worst_first(alarms: Iterable[Alarm], zone: tzinfo) -> list[shapes.Alarm]:
    """By severity, and then the newest first."""
    ordered = sorted(alarms, key=lambda held: (rank_of(held.kind), -held.since))
    return [alarm(held, zone) for held in ordered]

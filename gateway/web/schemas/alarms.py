"""Alarms, and the log of what people did."""

from gateway.common.alarm_kinds import Severity
from gateway.web.schemas.base import Shape, Time


class Alarm(Shape):
    kind: str
    subject: str
    message: str
    since: Time | None
    cleared: Time | None
    severity: Severity
    acknowledged: Time | None
    acknowledged_by: str | None


class PastAlarms(Shape):
    """The newest first."""

    alarms: list[Alarm]
    more: bool
    """Whether older ones follow. Ask for them with the last one's `since` as `before`."""


class AuditEntry(Shape):
    time: Time | None
    by: str
    action: str
    target: str | None
    expires: Time | None
    text: str


class Log(Shape):
    """The newest first."""

    actions: list[AuditEntry]
    alarms: list[Alarm]

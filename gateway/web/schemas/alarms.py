"""Alarms, and the log of what people did."""


from gateway.web.schemas.base import Shape, Time


class Alarm(Shape):
    kind: str
    subject: str
    message: str
    since: Time | None
    cleared: Time | None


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

"""The site file's `[[notifications]]` tables."""

from difflib import get_close_matches
from functools import cached_property
from typing import Annotated

from pydantic import AfterValidator, Field

from gateway.common.alarm_kinds import KINDS, SEVERITIES, Severity, rank_of
from gateway.site.base import Name, Secret, Section


def _known_kind(kind: str) -> str:
    if kind not in KINDS:
        guess = "".join(f"did you mean {near!r}? " for near in get_close_matches(kind, KINDS, 1))
        raise ValueError(f"no alarm is of the kind {kind!r}; {guess}docs/alarms.md lists them")
    return kind


_Kind = Annotated[str, AfterValidator(_known_kind)]
# A judgement: more than a day is a slip of the unit.
_Seconds = Annotated[float, Field(ge=0, le=86_400, strict=True)]


class Destination(Section):
    """A mailbox, chat or pager that is [told of alarms](alarms.md#notifications)."""

    name: Name
    """What the log calls it. What it has been told is stored under this name."""
    url: Secret
    """One Apprise URL, such as `mailtos://user:password@mail.example.com?to=lead@example.com`."""
    severity: Severity | None = None
    """It is told of alarms of this severity or worse. By default `"warning"`, unless `kinds` is
    given."""
    kinds: list[_Kind] = []
    """It is told of [these kinds](alarms.md#kinds), whatever their severity."""
    except_kinds: list[_Kind] = []
    """It is never told of these."""
    # A judgement: a reconnect or a new plan is over by then, and somebody at a screen has time.
    delay_seconds: _Seconds = 60
    """An alarm that clears or is acknowledged within this time is not sent."""
    # A judgement: a burst makes few messages, and a new alarm is not held back for long.
    gap_seconds: _Seconds = 120
    """The least time between messages. What falls due meanwhile shares the next, which comes
    sooner only for a worse alarm than the last message held."""
    clears: bool = True
    """Whether it is also told when an alarm has cleared."""

    @cached_property
    def address(self) -> str:
        """Read once, so that a changed file counts from the next reload. Raises InputError."""
        return self.url.reveal()

    def wants(self, kind: str) -> bool:
        least = self.severity or (None if self.kinds else "warning")
        severe = least is not None and rank_of(kind) <= SEVERITIES.index(least)
        return (severe or kind in self.kinds) and kind not in self.except_kinds


def _named_apart(destinations: list[Destination]) -> list[Destination]:
    names = [destination.name for destination in destinations]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise ValueError(f"two have the name {twice!r}; rename one")
    return destinations


Destinations = Annotated[list[Destination], AfterValidator(_named_apart)]

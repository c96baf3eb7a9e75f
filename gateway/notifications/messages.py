"""Words a notification. It is plain text, and the worst news comes first, as a pager cuts it."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from itertools import groupby
from typing import Literal, NamedTuple

from gateway.common.alarm_kinds import Severity, rank_of, severity_of
from gateway.common.plain_text import printable
from gateway.site.model import Site
from gateway.state.records import Alarm

# A judgement: enough of one kind to see the pattern. The dashboard has the rest.
_MOST_OF_A_KIND = 5


class Message(NamedTuple):
    """Only the body holds what devices wrote, since some services do not escape a title."""

    title: str
    body: str
    tone: Severity | Literal["cleared"]


def about(alarms: Sequence[Alarm], site: Site, now: float, unconfirmed: int = 0) -> Message:
    """`unconfirmed` counts those that have not been raised again since a restart."""
    ordered = sorted(alarms, key=lambda alarm: (*_group(alarm), alarm.since))
    lines = []
    for (ended, _, kind), group in groupby(ordered, _group):
        alike = list(group)
        lines += [_line(alarm, site, now) for alarm in alike[:_MOST_OF_A_KIND]]
        if (more := len(alike) - _MOST_OF_A_KIND) > 0:
            lines.append(f"And {more:,} more {'cleared' if ended else 'on'}: {_spoken(kind)}.")
    if unconfirmed:
        which = "this" if len(alarms) == 1 else f"{unconfirmed:,} of these"
        lines.append(f"The gateway has restarted, and has not seen {which} again yet.")
    worst = ordered[0]
    tone = severity_of(worst.kind) if worst.cleared is None else "cleared"
    counts = Counter(map(_group, ordered))
    alike_count = counts[_group(worst)]
    title = f"{tone.capitalize()} at {printable(site.site.name)}: {_spoken(worst.kind)}"
    title += f" ({alike_count:,})" if alike_count > 1 else ""
    title += f", and {len(ordered) - alike_count:,} more" if len(counts) > 1 else ""
    return Message(title, "\n".join(lines), tone)


def trial(site: Site, name: str) -> Message:
    body = f"This is a test of the notifications to {printable(name)}. Nothing is wrong."
    return Message(f"Test at {printable(site.site.name)}", body, "info")


def _group(alarm: Alarm) -> tuple[bool, int, str]:
    return alarm.cleared is not None, rank_of(alarm.kind), alarm.kind


def _spoken(kind: str) -> str:
    return kind.replace("_", " ")


def _line(alarm: Alarm, site: Site, now: float) -> str:
    def clock(moment: float) -> str:
        then, today = (datetime.fromtimestamp(at, site.zone) for at in (moment, now))
        return f"{then:%H:%M}" if then.date() == today.date() else f"{then:%Y-%m-%d %H:%M}"

    when = f"{severity_of(alarm.kind).capitalize()} since {clock(alarm.since)}"
    if alarm.cleared is not None:
        when = f"Cleared at {clock(alarm.cleared)} (on since {clock(alarm.since)})"
    return f"{when}: {printable(alarm.message)}"

"""Duties that have to wait for others to end."""

from collections.abc import Iterator, Sequence

from optimizer.dispatch.model import Assignment, ScheduledDuty


def in_working_order(duties: Sequence[ScheduledDuty]) -> Iterator[ScheduledDuty]:
    """As given, except that each comes after those of them that it waits for."""
    left = {duty.id: duty for duty in duties}
    for first in duties:
        path = [first] if left.pop(first.id, None) else []
        while path:
            earlier = next((left.pop(name) for name in path[-1].after if name in left), None)
            if earlier:
                path.append(earlier)
            else:
                yield path.pop()


def after_their_forerunners(assignments: Sequence[Assignment]) -> list[Assignment]:
    """Each put off until the duties that it waits for have ended."""
    if not (waiting := [assignment.duty for assignment in assignments if assignment.duty.after]):
        return list(assignments)
    by_id = {assignment.duty.id: assignment for assignment in assignments}
    for duty in in_working_order(waiting):
        ends = (by_id[name].end for name in duty.after if name in by_id)
        start = max(by_id[duty.id].start, duty.ready_at, *ends)
        by_id[duty.id] = by_id[duty.id]._replace(start=start)
    return list(by_id.values())


def linked(duties: Sequence[ScheduledDuty]) -> set[str]:
    """The ids of those that wait, and of those that are waited for."""
    return {name for duty in duties if duty.after for name in (duty.id, *duty.after)}

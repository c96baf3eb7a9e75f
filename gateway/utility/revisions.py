"""How a newly listed version of an event changes the one that is held. Rules are 2.0b's."""

import random
from dataclasses import replace

from gateway.utility.entry import Entry
from protocols.grid import Event


def revised(held: Entry | None, source: str, event: Event, now: float, seed: str) -> Entry | None:
    """The entry after this version. None if it says nothing new; then `held` stands."""
    if held is None or _is_reused_id(held, event, now):
        entry = Entry(source, event, now, _draw(event, seed))
        if event.status != "live":
            entry.stopped = min(now, entry.start) if event.status == "cancelled" else now
        return entry
    old = held.event
    if event.revision < old.revision:
        return None
    if event.revision == old.revision and old.status != "live":
        return None
    if event.status != "live":
        # A cancellation need not repeat the signals, and what ran is what gets settled.
        return stopped(replace(held, event=_ended(old, event), missing=False), now)
    # Some servers stamp an event anew each time they list it.
    if replace(event, created=old.created) == old:
        return replace(held, stopped=None, missing=False, settlement=None) if held.missing else None
    entry = replace(held, event=event, stopped=None, missing=False, settlement=None)
    if event.shift_range_s != old.shift_range_s:
        entry.shift_s = _draw(event, seed)
    if entry.start > now:
        entry.basis = replace(entry.basis, final=False)
    return entry


def stopped(entry: Entry, now: float) -> Entry:
    """Rule 65: a running event that began at random also ends at random, so no load steps."""
    if entry.stopped is not None:
        return entry
    return replace(entry, stopped=now + (max(entry.shift_s, 0.0) if entry.start <= now else 0.0))


def _ended(old: Event, new: Event) -> Event:
    return replace(old, status=new.status, revision=new.revision, needs_answer=new.needs_answer)


def _is_reused_id(held: Entry, event: Event, now: float) -> bool:
    """A server that lost its records may give an old id to a new event."""
    made_since = event.created is not None and event.created.timestamp() > held.end - 1
    different = event.start != held.event.start and event.status == "live"
    return held.end <= now and made_since and different


def _draw(event: Event, seed: str) -> float:
    return random.Random(f"{seed}/{event.id}").uniform(*event.shift_range_s)

"""The account of how a file was understood, which a reader gives beside its result."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path
from typing import Literal

ZoneSource = Literal["offsets", "heading", "column", "title", "format", "option", "site", "none"]
"""The first five are the file's own word. "option" is --file-timezone, and "site" is the zone of
the site file or of --timezone."""


@dataclass(frozen=True, slots=True)
class Reading:
    """A reader hands this to `FileOptions.tell`."""

    path: Path
    kind: str
    """One of `options.ROLES`."""
    layout: str
    """In words, such as "a row for each day" or "Green Button XML"."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """The part that each heading plays, such as {"Start": "time", "Sent (kWh)": "export"}."""
    unit: str | None = None
    """Of the file's values, as people write it."""
    zone: tzinfo | None = None
    """The clock that the file's times were read by. None if it differs by row."""
    zone_source: ZoneSource = "none"
    interval_s: float | None = None
    stamps: str | None = None
    """Whether times mark the "start" or the "end" of each interval."""
    currency: str | None = None
    """Of prices, if the file states it."""
    notes: tuple[str, ...] = ()
    """Sentences for `inspect` alone. What every command must say is logged as a warning."""

    @property
    def states_zone(self) -> bool:
        return self.zone_source not in ("option", "site", "none")

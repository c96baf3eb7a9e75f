"""Notices when an option with no role reaches a file that it was probably not meant for."""

import logging
from datetime import UTC, datetime, tzinfo

from gateway.files.options import FileOptions
from gateway.files.reading import Reading

log = logging.getLogger(__name__)


class SharedZoneCheck:
    """Hears how each file of one command was read."""

    def __init__(self, options: FileOptions) -> None:
        self._options = options
        self._readings: list[Reading] = []
        self._said: set[str] = set()

    def __call__(self, reading: Reading) -> None:
        self._readings.append(reading)
        moved = [each for each in self._readings if self._is_moved(each)]
        for each in moved:
            reasons = (self._reason(each, other) for other in self._readings)
            if each.kind not in self._said and (reason := next(filter(None, reasons), None)):
                self._said.add(each.kind)
                log.warning(
                    "%s: --file-timezone names no file, so this one too is read on the clock of "
                    "%s. %s If this file does keep that clock, pass %s.",
                    *(each.path, self._options.zone, reason),
                    self._options.of(each.kind).option("file-timezone", str(self._options.zone)),
                )

    def _is_moved(self, reading: Reading) -> bool:
        return reading.zone_source == "option" and not self._options.of(reading.kind).own.zone

    def _reason(self, moved: Reading, other: Reading) -> str | None:
        zone = self._options.zone
        if zone is None or other.kind == moved.kind:
            return None
        if other.states_zone and other.zone and _keeps_time_with(other.zone, zone):
            return f"{other.path} states that zone itself, so if it was meant, drop the option."
        # A market's clock is often not the site's, and a meter's seldom is.
        if other.kind == "prices" and self._is_moved(other):
            own = self._options.of("prices").option("file-timezone", str(zone))
            return f"If only the prices were meant, pass {own}."
        return None


def _keeps_time_with(stated: tzinfo, zone: tzinfo) -> bool:
    """A file that lies within one season states only that season's offset."""
    days = [datetime.now(UTC).replace(month=month, day=1, tzinfo=None) for month in (1, 7)]
    return {stated.utcoffset(day) for day in days} <= {zone.utcoffset(day) for day in days}

"""What a user may say to settle something that a file leaves open."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo

READERS = ("gateway.files", "gateway.dispatch.files")
"""The loggers on which what is doubtful in a user's file is warned of."""


@dataclass(frozen=True, slots=True)
class FileOptions:
    """The command-line options that say how to read a user's files.

    They serve every file of a command, so what a file states for itself comes first.
    """

    date_order: str | None = None
    """"dmy", "mdy" or "ymd"."""
    decimal: str | None = None
    """"point" or "comma"."""
    encoding: str | None = None
    zone: tzinfo | None = None
    """The clock of times that have no offset, when it is not the site's."""
    unit: str | None = None
    """Of load values, in lower case."""
    stamps: str | None = None
    """Whether a load's times mark the "start" or the "end" of each interval."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """The file's heading for each of our column names."""
    sheet: str | None = None

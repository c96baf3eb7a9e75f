"""What a user may say to settle something that a file leaves open."""

import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import tzinfo

from gateway.files.reading import Reading

READERS = ("gateway.files", "gateway.dispatch.files")
"""The loggers on which what is doubtful in a user's file is warned of."""
ROLES = ("load", "solar", "prices", "sessions", "flights", "duties")
"""The parts that a file can play in a command, by which an option names it."""
_SINGLE = ("date_order", "decimal", "encoding", "zone", "unit", "stamps", "sheet")


@dataclass(frozen=True, slots=True)
class FileOptions:
    """The command-line options that say how to read a user's files.

    Those with no role serve every file of a command, so what a file states for itself comes first.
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
    rows: tuple[tuple[str, str], ...] = ()
    """Headings and values of the rows to keep. A heading that comes twice may have either value."""
    by_role: Mapping[str, "FileOptions"] = field(default_factory=dict)
    """What was said of one file alone."""
    role: str | None = None
    """Set by `of`."""
    listener: Callable[[Reading], None] | None = field(default=None, compare=False)
    rows_met: set[str] = field(default_factory=set, compare=False)
    """The headings of `rows` that some file has had. All the files of a command share it."""

    @property
    def own(self) -> "FileOptions":
        """Those that were given with this file's role."""
        return self.by_role.get(self.role or "") or FileOptions()

    def of(self, role: str) -> "FileOptions":
        """One file's options: its own, and then those with no role. It may be called again."""
        if self.role == role:
            return self
        own = self.by_role.get(role) or FileOptions()
        # With no role, a unit and stamps speak of metered power.
        shared = self if role in ("load", "solar") else replace(self, unit=None, stamps=None)
        return replace(
            shared,
            **{name: getattr(own, name) for name in _SINGLE if getattr(own, name)},
            columns={**self.columns, **own.columns},
            rows=(*self.rows, *own.rows),
            role=role,
        )

    def only(self, role: str) -> "FileOptions":
        """For a file that the site file names, which options with no role do not reach."""
        return FileOptions(by_role=self.by_role, listener=self.listener).of(role)

    def option(self, name: str, value: str) -> str:
        """As a user would type it for this file alone: option("unit", "W") is --unit solar=W."""
        joint = "." if name in ("column", "rows") else "="
        return f"--{name} {shlex.quote(f'{self.role}{joint}{value}' if self.role else value)}"

    def tell(self, reading: Reading) -> None:
        if self.listener:
            self.listener(reading)

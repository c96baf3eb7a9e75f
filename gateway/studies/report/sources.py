"""The files that a study read, and what was doubtful in them."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from gateway.common.bundled import CONFIG_DIR
from gateway.files.options import READERS


class Sources(NamedTuple):
    """Files go by their names alone, since a report is passed on."""

    files: Sequence[tuple[str, str]] = ()
    """What each one holds, and its name."""
    warnings: Sequence[str] = ()

    @classmethod
    def of(cls, paths: Mapping[str, Path | None], warnings: Sequence[str]) -> "Sources":
        given = {role: path for role, path in paths.items() if path}
        files = [
            (role, path.name + (" (invented)" if _is_example(path) else ""))
            for role, path in given.items()
        ]
        for path in sorted(given.values(), key=lambda path: -len(str(path))):
            warnings = [text.replace(str(path), path.name) for text in warnings]
        return cls(files, list(dict.fromkeys(warnings)))


def _is_example(path: Path) -> bool:
    return path.is_relative_to(CONFIG_DIR / "example")


@contextmanager
def readers_warnings() -> Iterator[list[str]]:
    """Keeps what the readers of files warn of, without silencing them."""
    heard: list[str] = []

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            heard.append(record.getMessage())

    keeper = Keeper(logging.WARNING)
    for name in READERS:
        logging.getLogger(name).addHandler(keeper)
    try:
        yield heard
    finally:
        for name in READERS:
            logging.getLogger(name).removeHandler(keeper)

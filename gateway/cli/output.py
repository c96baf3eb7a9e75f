"""How commands print: results on standard output, everything else on standard error."""

import json
import logging
import os
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated

import typer

from gateway.common.plain_text import printable

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]

FURTHER_LINES = {"fixed": "  fixed and minimum", "tax": "  taxes"}
"""The lines of a bill, by JSON key, that a table shows only if the tariff has them."""

_JOURNAL_PRIORITY = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}
_OWN_PACKAGES = ("gateway", "optimizer", "protocols", "simulators")


def print_json(result: object) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print rows for people. Cells are plain text, never markup."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(title=Text(title), title_justify="left")
    for index, column in enumerate(columns):
        table.add_column(Text(column), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell) for cell in row))
    Console(width=None if sys.stdout.isatty() else 160).print(table)


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def print_error(message: str) -> None:
    prefix = f"<{_JOURNAL_PRIORITY[logging.ERROR]}>" if _in_journal() else ""
    for line in f"error: {message}".split("\n"):
        print(prefix + line, file=sys.stderr)


def _in_journal() -> bool:
    """A desktop's terminal inherits the variable from the unit that started it."""
    return "JOURNAL_STREAM" in os.environ and not sys.stderr.isatty()


class _OneLine(logging.Formatter):
    """One line a record, so that text from a device cannot pose as another record."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        record.message = printable(record.message)
        record.priority = _JOURNAL_PRIORITY.get(record.levelno, 2)
        return super().formatMessage(record)


def start_logging(level: int = logging.INFO) -> None:
    """Log to standard error. The journal adds its own times and reads a <priority> prefix."""
    layout = "<{priority}>{message}" if _in_journal() else "{asctime} {levelname:<7} {message}"
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine(layout, "%Y-%m-%d %H:%M:%S", style="{"))
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler], force=True)
    for package in _OWN_PACKAGES:
        logging.getLogger(package).setLevel(level)

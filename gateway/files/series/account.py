"""What the steps have to say of one file: its open questions, its warnings and its reading."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Any, TypeVar

from gateway.common.errors import InputError
from gateway.files.options import FileOptions
from gateway.files.reading import Reading
from gateway.files.table import Table, Unsettled, listed

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")


class Account:
    """A step that meets an open question asks it here, and goes on with a trial answer.

    So one message holds every question. Warnings wait for the end too, since those that follow
    from a trial answer would mislead.
    """

    def __init__(self, path: Path, options: FileOptions, zone: tzinfo | None) -> None:
        self.path, self.options, self.zone = path, options, zone
        self.reading = Reading(path, options.role or "load", "a row for each interval")
        self.parts: dict[str, str] = {}
        self.questions: dict[str, str] = {}
        self.warnings: dict[str, list[str]] = {}

    def ask(self, topic: str, text: str) -> None:
        self.questions.setdefault(topic, f"{self.path}: {text}")

    def warn(self, text: str, place: str | None = None) -> None:
        self.say(f"{place or self.path}: {text}")

    def say(self, warning: str) -> None:
        """A warning that names its file itself."""
        self.warnings[warning] = []

    def warn_of(self, column: str, text: str) -> None:
        """One warning for all the columns of which it is true. Their names replace COLUMNS."""
        columns = self.warnings.setdefault(f"{self.path}: {text}", [])
        columns += [column] * (column not in columns)

    def note(self, text: str) -> None:
        if text not in self.reading.notes:
            self.record(notes=(*self.reading.notes, text))

    def record(self, **facts: Any) -> None:
        self.reading = replace(self.reading, **facts)

    def option(self, name: str, *values: str) -> str:
        return " or ".join(self.options.option(name, value) for value in values)

    def aside(self) -> "Account":
        """For a trial whose questions and warnings are not for the user."""
        return Account(self.path, self.options, self.zone)

    def settled(self, table: Table, read: Callable[[Table], _Result]) -> _Result:
        """Reads cells, and takes down what the table leaves open about them."""
        try:
            return read(table)
        except Unsettled as question:
            self.questions.setdefault(min(question.trial), str(question))
            return read(replace(table, options=replace(table.options, **question.trial)))

    @contextmanager
    def kept(self) -> Iterator["Account"]:
        """At its end it raises the questions, or else gives the warnings and the reading."""
        try:
            yield self
        except InputError:
            if not self.questions:  # otherwise a trial answer may be the cause
                raise
        if len(asked := list(self.questions.values())) > 1:
            lines = [text.removeprefix(str(self.path)).lstrip(":, ") for text in asked]
            raise InputError("\n- ".join([f"{self.path} leaves {len(asked)} things open:", *lines]))
        if asked:
            raise InputError(asked[0])
        for warning, columns in self.warnings.items():
            log.warning("%s", listed(columns).join(warning.rsplit("COLUMNS", bool(columns))))
        self.options.tell(replace(self.reading, columns=self.parts))

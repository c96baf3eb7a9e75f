"""What each question of a sizing study comes to."""

from typing import Any, NamedTuple

from gateway.studies.size.design import Design


class SizingAnswer(NamedTuple):
    """The answer to one question: the design found, a sentence, and figures for JSON."""

    design: Design
    sentence: str
    figures: dict[str, Any]

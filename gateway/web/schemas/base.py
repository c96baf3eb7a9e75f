"""What every answer is made of."""

from typing import Annotated

from pydantic import ConfigDict, WithJsonSchema, with_config
from typing_extensions import TypedDict

from gateway.site.web import Role

Time = Annotated[str, WithJsonSchema({"type": "string", "format": "date-time"})]


@with_config(ConfigDict(use_attribute_docstrings=True))
class Shape(TypedDict):
    pass


class Problem(Shape):
    detail: str
    """The cause and the remedy."""


class Caller(Shape):
    name: str | None
    """Null without a token."""
    role: Role

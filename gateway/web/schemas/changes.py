"""What a change answers with."""

from gateway.web.schemas.base import Shape


class Done(Shape):
    message: str
    """What was done or, in a preview, what would be."""
    warnings: list[str]
    """What follows from it that the operator may not expect."""
    preview: bool
    """True if nothing was changed, because the request asked only what would happen."""


class FeedReceipt(Shape):
    taken: int
    stale: int
    """Items left out because something newer is known."""
    refused: list[str]
    ignored: list[str]
    """The sound items that changed nothing, each with the reason."""

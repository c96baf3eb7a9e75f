"""What a change answers with."""


from gateway.web.schemas.base import Shape


class Done(Shape):
    message: str


class FeedReceipt(Shape):
    taken: int
    stale: int
    """Items left out because something newer is known."""
    refused: list[str]

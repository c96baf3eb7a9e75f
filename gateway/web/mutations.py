"""What the routes that change something share: a strict body, and the operator who sent it."""

from datetime import datetime
from functools import partial
from typing import Annotated

from fastapi import Depends, Request
from pydantic import BaseModel, ConfigDict, Field

from gateway.store import actions
from gateway.web.cache import ResponseCache
from gateway.web.schemas.changes import Done

Id = Annotated[str, Field(min_length=1, max_length=1000)]


# The base of all request bodies. It has no docstring, to keep one out of the OpenAPI document.
class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


class Operator:
    """One request's caller, and the log that their actions go into."""

    def __init__(self, cache: ResponseCache, name: str) -> None:
        self._cache = cache
        self.runtime = cache.runtime
        self.name = name
        self.now = self.runtime.state.clock.now()

    def clock(self, moment: float) -> str:
        then, now = (
            datetime.fromtimestamp(at, self.runtime.site.zone) for at in (moment, self.now)
        )
        return f"{then:%H:%M}" if then.date() == now.date() else f"{then:%Y-%m-%d %H:%M}"

    def did(
        self, action: str, text: str, target: str | None = None, expires: float | None = None
    ) -> Done:
        """Log an action that has taken effect. It does not wait for the disk, as a stop cannot."""
        record = actions.AuditRecord(self.now, self.name, action, target, expires, text)
        self.runtime.store.submit(partial(actions.save, record))
        if action != "feed":  # it may come many times a second
            self._cache.changed()
        return {"message": text}


async def _operator(request: Request) -> Operator:
    return Operator(request.app.state.cache, request.state.holder.name)


Acting = Annotated[Operator, Depends(_operator)]

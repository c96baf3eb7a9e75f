"""What the routes that change something share: a strict body, and the operator who sent it.

A route checks its request, works out what will come of it, and acts only if `operator.preview` is
false. Either way it answers with `operator.did`.
"""

from collections.abc import Iterable
from datetime import datetime
from functools import partial
from typing import Annotated

from fastapi import Depends, HTTPException, Query, Request
from pydantic import BaseModel, ConfigDict, Field

from gateway.common.errors import InputError
from gateway.store import actions
from gateway.web.cache import ResponseCache
from gateway.web.schemas.changes import Done

Id = Annotated[str, Field(min_length=1, max_length=1000)]

# A judgement: long enough for a double tap, or for a phone that sends a lost request again.
_LATELY_S = 60.0


# The base of all request bodies. It has no docstring, to keep one out of the OpenAPI document.
class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


class Operator:
    """One request's caller, and the log that their actions go into."""

    def __init__(
        self, cache: ResponseCache, name: str, endings: dict[str, float], *, preview: bool
    ) -> None:
        self._cache = cache
        self._endings = endings
        """What operators have ended lately, each with its time on the monotonic clock."""
        self.runtime = cache.runtime
        self.name = name
        self.preview = preview
        """The caller only asks what would happen. The route must change nothing."""
        self.now = self.runtime.state.clock.now()

    def clock(self, moment: float) -> str:
        then, now = (
            datetime.fromtimestamp(at, self.runtime.site.zone) for at in (moment, self.now)
        )
        return f"{then:%H:%M}" if then.date() == now.date() else f"{then:%Y-%m-%d %H:%M}"

    def tense(self, before: str, after: str) -> str:
        """The words for a preview, or else those for an action that was taken."""
        return before if self.preview else after

    def did(
        self,
        action: str,
        text: str,
        target: str | None = None,
        expires: float | None = None,
        warnings: Iterable[str] = (),
    ) -> Done:
        """Answer, and log the action with its warnings unless it is a preview.

        It does not wait for the disk, as a stop cannot.
        """
        done: Done = {"message": text, "warnings": list(warnings), "preview": self.preview}
        if not self.preview:
            logged = " ".join([text, *done["warnings"]])
            record = actions.AuditRecord(self.now, self.name, action, target, expires, logged)
            self.runtime.store.submit(partial(actions.save, record))
            if action != "feed":  # it may come many times a second
                self._cache.changed()
        return done

    def unchanged(self, text: str, warnings: Iterable[str] = ()) -> Done:
        """Answer a request for what is so already. Nothing is logged."""
        return {"message": text, "warnings": list(warnings), "preview": self.preview}

    def ended(self, what: str) -> None:
        """Note that something was ended, for `already_ended`. `what` is any name that is unique."""
        if self.preview:
            return
        moment = self.runtime.state.clock.monotonic()
        for old in [name for name, at in self._endings.items() if at < moment - _LATELY_S]:
            del self._endings[old]
        self._endings[what] = moment

    def repeated_ending(self, what: str) -> Done | None:
        """The answer to a request to end what has just been ended, if this is one."""
        at = self._endings.get(what)
        if at is None or at < self.runtime.state.clock.monotonic() - _LATELY_S:
            return None
        return self.unchanged("That has already ended.")

    def already_ended(self, what: str, otherwise: str) -> Done:
        """Answer a request to end what is not there. It is 404 unless that has just been ended."""
        if repeated := self.repeated_ending(what):
            return repeated
        raise HTTPException(404, otherwise)


async def _operator(
    request: Request,
    preview: Annotated[
        bool, Query(description="Say what would happen, and change and log nothing.")
    ] = False,
) -> Operator:
    if preview and request.scope["route"].response_model is not Done:
        raise InputError("This route has no preview. Leave preview out.")
    shared = request.app.state
    return Operator(shared.cache, request.state.holder.name, shared.endings, preview=preview)


Acting = Annotated[Operator, Depends(_operator)]

"""Reads an external load forecast whenever its file changes."""

import asyncio
from collections.abc import Callable

from gateway.common.errors import InputError
from gateway.files.series import read_load
from gateway.state.site_state import SiteState

_NAME = "Load forecast"
# A judgement: a look costs one stat call, and a new file should not miss many plans.
_LOOK_EVERY_S = 20.0


class ForecastFile:
    """Watches the file of `[policy] load_forecast`, and hands on its kW by quarter hour."""

    def __init__(self, state: SiteState, accept: Callable[[dict[int, float]], None]) -> None:
        self._state = state
        self._accept = accept

    async def run(self) -> None:
        try:
            await self._follow()
        finally:
            self._state.links.forget(_NAME)

    async def _follow(self) -> None:
        site, seen = self._state.site, None
        while path := site.policy.load_forecast:
            try:
                if (changed := path.stat().st_mtime_ns) != seen:
                    load = await asyncio.to_thread(read_load, path, site.zone)
                    self._accept(load.by_quarter())
                    seen = changed
                fault = None
            except OSError as error:
                fault = f"{path}: cannot read it ({error.strerror}). Check the path."
            except InputError as error:
                fault = str(error)
            self._state.links.changed(_NAME, fault is None, fault or "")
            await asyncio.sleep(_LOOK_EVERY_S)

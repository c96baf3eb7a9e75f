"""Reads an outside load forecast whenever its file changes."""

import asyncio
from collections.abc import Callable

from gateway.control.depot import Depot
from gateway.errors import InputError
from gateway.files.series import read_load
from gateway.planning.outside import by_quarter

_NAME = "Load forecast"
_LOOK_EVERY_S = 20.0


class ForecastFile:
    def __init__(self, depot: Depot, accept: Callable[[dict[int, float]], None]) -> None:
        self._depot = depot
        self._accept = accept

    async def run(self) -> None:
        try:
            await self._follow()
        finally:
            self._depot.forget_link(_NAME)

    async def _follow(self) -> None:
        site, seen = self._depot.site, None
        while path := site.policy.load_forecast:
            try:
                if (changed := path.stat().st_mtime_ns) != seen:
                    self._accept(by_quarter(await asyncio.to_thread(read_load, path, site.zone)))
                    seen = changed
                fault = None
            except OSError as error:
                fault = f"{path}: cannot read it ({error.strerror}). Check the path."
            except InputError as error:
                fault = str(error)
            self._depot.link_changed(_NAME, fault is None, fault or "")
            await asyncio.sleep(_LOOK_EVERY_S)

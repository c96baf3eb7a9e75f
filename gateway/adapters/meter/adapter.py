"""Polls every meter. The live state stamps the readings and judges whether to believe them."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from typing import Any

from gateway.adapters.meter.clients import MeterClients
from gateway.adapters.meter.reader import MeterSource, PointReader, sources_of
from gateway.adapters.meter.signals import HIGHEST_LEVEL, HIGHEST_PRICE_PER_KWH, EmsSignals, Receive
from gateway.adapters.meter.total import TotalPower
from gateway.site.model import Site
from gateway.state.site_state import SiteState
from protocols.field import DeviceLinkError, PointError

log = logging.getLogger(__name__)

# Solar, price and level are read once in this many polls. A judgement: they change slowly, and may
# share a line with the site's load.
_SLOW_POLLS = 4
# A judgement: a few lost replies must not end an event, nor a dead EMS keep one going.
_SIGNAL_MAX_AGE_S = 60.0
_SLOW_ROLES = ("solar", "price", "level")
# A judgement: even after a slow read, the line gets this share of the period for other points.
_LEAST_PAUSE_SHARE = 0.1

_Read = Callable[[], Awaitable[str | None]]


class MeterAdapter:
    """Polls the site's and the circuits' meters, and writes their readings to the live state.

    `receive` is the event manager's, and takes a demand-response level as an event.
    """

    def __init__(self, site: Site, state: SiteState, receive: Receive | None = None) -> None:
        self._state = state
        self._sources = sources_of(site)
        self._clients = MeterClients(source.meter.protocol for source in self._sources)
        self._signals = EmsSignals(state, receive)
        self._heard: dict[str, dict[str, tuple[float, float]]] = {"price": {}, "level": {}}
        self._polls = [poll for source in self._sources for poll in self._polls_of(source)]

    async def run(self) -> None:
        if not any("level" in source.points for source in self._sources):
            self._signals.level(0)  # ends a stored event of a point that has been removed
        try:
            async with asyncio.TaskGroup() as tasks:
                for poll in self._polls:
                    tasks.create_task(poll())
                await asyncio.Event().wait()
        finally:
            self._clients.close()
            self._signals.price(None)

    def _polls_of(self, source: MeterSource) -> list[Callable[[], Coroutine[Any, Any, None]]]:
        readers = {role: PointReader(self._clients, source.meter, role) for role in source.points}
        period_s = source.meter.poll_seconds
        fast = [reader for role, reader in readers.items() if role not in _SLOW_ROLES]
        read_load: _Read = partial(self._read_load, source, fast, TotalPower(source.meter))
        if source.meter_index is not None:
            read_load = partial(self._read_site_load, source.meter_index, read_load)
        polls = [(source.name, period_s, read_load)]
        # Each has a task of its own, so that a dead inverter does not hold up the site's load.
        polls += [
            (f"{source.name}, {role}", _SLOW_POLLS * period_s, partial(self._read_slow, source, r))
            for role, r in readers.items()
            if role in _SLOW_ROLES
        ]
        return [partial(self._keep_polling, source, *poll) for poll in polls]

    async def _keep_polling(
        self,
        source: MeterSource,
        name: str,
        period_s: float,
        read: _Read,
    ) -> None:
        """`read` returns what is wrong. A link is down once that has lasted, not on one loss."""
        good_at = -math.inf
        try:
            while True:
                began = time.monotonic()
                try:
                    trouble = await read()
                except Exception:  # one meter's fault must not end the reading of the others
                    trouble = "a fault in reading it. Please report it, with the log."
                    link = self._state.links.by_name.get(name)
                    if link is None or link.up:
                        log.exception("Fault in reading %s", name)
                now = time.monotonic()
                if trouble is None:
                    good_at = now
                    self._state.links.changed(name, True)
                elif now - good_at > source.meter.max_age_seconds:
                    self._state.links.changed(name, False, trouble)
                await asyncio.sleep(max(began + period_s - now, _LEAST_PAUSE_SHARE * period_s))
        finally:
            self._state.links.forget(name)

    async def _read_site_load(self, index: int, read: _Read) -> str | None:
        self._state.awaited_meters.add(index)
        try:
            return await read()
        finally:
            self._state.awaited_meters.discard(index)

    async def _read_load(
        self, source: MeterSource, readers: list[PointReader], total: TotalPower
    ) -> str | None:
        values: dict[str, float | None] = {}
        trouble = None
        for reader in readers:
            try:
                values[reader.role] = await reader.read()
            except PointError as error:
                values[reader.role], trouble = None, f"{reader.where}: {error}"
            except DeviceLinkError as error:
                total.interrupt()
                return f"{reader.where}: {error}"
        try:
            kw = total.kw(values, time.monotonic())
        except PointError as error:
            kw, trouble = None, f"{readers[-1].where}: {error}"
        if source.circuit_id is not None:
            amps = [value for role, value in values.items() if "amps" in role]
            self._state.circuit_read(source.circuit_id, kw, amps or None)
        elif source.meter_index is not None:
            self._state.site_meter_read(source.meter_index, kw)
        return trouble

    async def _read_slow(self, source: MeterSource, reader: PointReader) -> str | None:
        trouble = None
        try:
            value = checked(reader.role, await reader.read())
        except (DeviceLinkError, PointError) as error:
            trouble = f"{reader.where}: {error}"
        else:
            if reader.role == "solar":
                self._state.solar_read(self._sources.index(source), max(0.0, value))
            else:
                self._heard[reader.role][source.name] = (value, self._state.clock.monotonic())
        if reader.role in self._heard:
            oldest = self._state.clock.monotonic() - _SIGNAL_MAX_AGE_S
            fresh = [value for value, at in self._heard[reader.role].values() if at >= oldest]
            if reader.role == "price":
                self._signals.price(max(fresh, default=None))
            else:
                self._signals.level(round(max(fresh, default=0)))
        return trouble


def checked(role: str, value: float) -> float:
    """Raises PointError for a price or a level that shows a wrong point or scale."""
    if role == "level" and not (0 <= round(value) <= HIGHEST_LEVEL and abs(value % 1 - 0.5) > 0.49):
        raise PointError(
            f"the level is {value:g}, not 0, 1, 2 or 3. Check the point and its scale."
        )
    if role == "price" and abs(value) > HIGHEST_PRICE_PER_KWH:
        raise PointError(f"the price is {value:g} per kWh. Check the point and its scale.")
    return value

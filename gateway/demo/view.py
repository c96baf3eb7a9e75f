"""The demo in the terminal. Power is the simulators' truth; the reasons are the gateway's."""

import asyncio
import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from typing import Protocol

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from gateway.runtime.composition import Runtime
from simulators.chargers import SimulatedCharger

_BAR_WIDTH = 44
_LINES_OF_STORY = 7
_FIXED_LINES = 9
_LEAST_STORY = 3


class Depot(Protocol):
    """The simulated side of a demo."""

    @property
    def chargers(self) -> Mapping[str, SimulatedCharger]: ...
    @property
    def fleet_kw(self) -> float: ...
    @property
    def site_kw(self) -> float: ...


class TerminalView:
    """Shows the demo live in a terminal. Where the output is no terminal, it prints the story."""

    def __init__(self, runtime: Runtime, console: Console) -> None:
        self._runtime, self._console = runtime, console
        self._story: list[str] = []
        web = runtime.site.web
        self._address = f"http://{web.listen}/#token={web.tokens[0].token.reveal()}"

    def say(self, line: str) -> None:
        self._story = [*self._story[-_LINES_OF_STORY:], f"{self._now:%H:%M:%S}  {line}"]
        if not self._live:
            self._console.print(self._story[-1], soft_wrap=True)

    @property
    def _now(self) -> datetime:
        return datetime.now(self._runtime.site.zone)

    @property
    def _live(self) -> bool:
        return self._console.is_terminal and not self._console.is_dumb_terminal

    async def follow(self, depot: Depot) -> None:
        if not self._live:
            self._console.print(f"Dashboard: {self._address}", soft_wrap=True)
            self._console.print("That link signs you in as operator. Ctrl-C stops it all.")
            return
        with Live(console=self._console, auto_refresh=False) as live, _log_above():
            while True:
                live.update(self._screen(depot), refresh=True)
                await asyncio.sleep(0.25)

    def _screen(self, depot: Depot) -> RenderableType:
        free_lines = self._console.height - _FIXED_LINES
        rows = max(1, min(len(self._runtime.site.connectors), free_lines - _LEAST_STORY))
        lines = max(1, min(free_lines - rows, _LINES_OF_STORY))
        told = self._story[-lines:] or ["The chargers are dialling in."]
        story = [Text(line, "dim", no_wrap=True, overflow="ellipsis") for line in told]
        story[-1].style = "bold"
        return Group(
            Text.assemble((self._runtime.site.site.name, "bold"), f"  {self._now:%H:%M:%S %Z}"),
            Text.assemble("Dashboard: ", (self._address, "cyan underline")),
            Text("That link signs you in as operator. Ctrl-C stops it all.", "dim"),
            *_site(self._runtime, depot),
            _chargers(self._runtime, depot, rows),
            _tugs(self._runtime),
            *story,
        )


@contextmanager
def _log_above() -> Iterator[None]:
    """A live view puts its own stream in place of standard error, and would paint over the old."""
    handlers = [h for h in logging.root.handlers if isinstance(h, logging.StreamHandler)]
    streams = [(handler, handler.setStream(sys.stderr)) for handler in handlers]
    try:
        yield
    finally:
        for handler, stream in streams:
            handler.setStream(stream or handler.stream)


def _site(runtime: Runtime, depot: Depot) -> list[Text]:
    limit_kw, site_kw, fleet_kw = (
        runtime.site.site.import_limit_kw,
        depot.site_kw,
        depot.fleet_kw,
    )
    building_kw = site_kw - fleet_kw
    solid, whole = (
        round(_BAR_WIDTH * max(0.0, kw) / limit_kw)
        for kw in (min(site_kw, building_kw), max(site_kw, building_kw))
    )
    bar = Text.assemble(
        ("█" * solid, "blue"),
        ("▓" * (whole - solid), "green") if fleet_kw > 0 else ("░" * (whole - solid), "magenta"),
        ("·" * (_BAR_WIDTH - whole), "dim"),
        (f" {site_kw:.0f} of {limit_kw:.0f} kW", "bold red" if site_kw > limit_kw else "bold"),
        no_wrap=True,
    )
    snapshot = runtime.controller.snapshot
    event = any(signal.start <= snapshot.now < signal.end for signal in snapshot.event_signals)
    legend = Text.assemble(
        (f"building {building_kw:.0f} kW", "blue"),
        (f"   chargers {fleet_kw:+.0f} kW", "magenta" if fleet_kw < 0 else "green"),
        ("   FAIL-SAFE" if snapshot.fail_safe else "", "bold red"),
        ("   STOPPED" if snapshot.stopped else "", "bold red"),
        ("   UTILITY EVENT" if event else "", "bold yellow"),
    )
    return [bar, legend]


def _chargers(runtime: Runtime, depot: Depot, rows: int) -> Table:
    """If not all fit, those with the most power, and then those with a vehicle."""
    table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0), expand=True)
    for name in ("Charger", "OCPP", "Vehicle"):
        table.add_column(name, no_wrap=True)
    table.add_column("SoC", justify="right", width=4)
    table.add_column("kW", justify="right", width=5)
    table.add_column("Why", no_wrap=True, ratio=1)
    sessions = {session.connector.id: session for session in runtime.controller.snapshot.sessions}
    reasons = runtime.controller.reasons()
    connectors = runtime.site.connectors
    powers_kw = {
        name: depot.chargers[each.charger_id].connector_kw(each.number)
        for name, each in connectors.items()
    }
    busiest = sorted(
        connectors, key=lambda name: (-round(abs(powers_kw[name])), name not in sessions)
    )
    shown = set(busiest[:rows])
    if len(connectors) > rows:
        table.caption = Text(f"The dashboard has the other {len(connectors) - rows}.", "dim")
        table.caption_justify = "left"
    for name in filter(shown.__contains__, connectors):
        session, kw = sessions.get(name), powers_kw[name]
        table.add_row(
            Text(name),
            depot.chargers[connectors[name].charger_id].model.version,
            Text(session.vehicle.id if session and session.vehicle else ""),
            f"{session.soc:.0%}" if session and session.soc is not None else "",
            Text(f"{kw:.1f}", style="magenta" if kw < 0 else "green" if kw > 0 else "dim"),
            Text(reasons.get(name, "")),
        )
    return table


def _tugs(runtime: Runtime) -> Text:
    orders = (
        f"{name} {order.action.value} {order.charger or ''}".rstrip()
        for name, order in runtime.dispatcher.orders.items()
    )
    return Text(f"Orders: {', '.join(orders) or 'none yet'}", no_wrap=True, overflow="ellipsis")

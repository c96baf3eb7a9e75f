"""The demo in the terminal. Power is the simulators' truth; the reasons are the gateway's."""

from collections.abc import Sequence

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from gateway.core import Core
from gateway.demo.show import Show

_BAR_WIDTH = 44
_LINES_OF_STORY = 4


def view(core: Core, show: Show, story: Sequence[str], footer: str) -> RenderableType:
    lines = [Text(line, style="dim") for line in story[-_LINES_OF_STORY:]]
    if lines:
        lines[-1].style = "bold"
    heading = Text(core.site.site.name, style="bold")
    return Group(heading, *_site(core, show), _chargers(core, show), *lines, Text(footer))


def _site(core: Core, show: Show) -> list[Text]:
    limit_kw, site_kw = core.site.site.import_limit_kw, show.ems.site_kw
    fleet_kw = sum(charger.kw for charger in show.chargers.values())
    building_kw = site_kw - fleet_kw
    solid, whole = (
        round(_BAR_WIDTH * kw / limit_kw)
        for kw in (min(site_kw, building_kw), max(site_kw, building_kw))
    )
    bar = Text.assemble(
        ("█" * solid, "blue"),
        ("▓" * (whole - solid), "green") if fleet_kw > 0 else ("░" * (whole - solid), "magenta"),
        ("·" * (_BAR_WIDTH - whole), "dim"),
        (f" {site_kw:.0f} of {limit_kw:.0f} kW", "bold red" if site_kw > limit_kw else "bold"),
    )
    snapshot = core.controller.snapshot
    event = any(span.start <= snapshot.now < span.end for span in snapshot.spans)
    legend = Text.assemble(
        (f"building {building_kw:.0f} kW", "blue"),
        (f"   chargers {fleet_kw:+.0f} kW", "magenta" if fleet_kw < 0 else "green"),
        ("   FAIL-SAFE" if snapshot.fail_safe else "", "bold red"),
        ("   UTILITY EVENT" if event else "", "bold yellow"),
    )
    return [bar, legend]


def _chargers(core: Core, show: Show) -> Table:
    table = Table("Charger", "OCPP", "Vehicle", box=None, pad_edge=False, header_style="underline")
    table.add_column("SoC", justify="right")
    table.add_column("kW", justify="right")
    table.add_column("Why", no_wrap=True, ratio=1)
    table.expand = True
    stays = {stay.outlet.id: stay for stay in core.controller.snapshot.stays}
    reasons = core.controller.reasons()
    for name, charger in show.chargers.items():
        stay, kw = stays.get(name), charger.kw
        table.add_row(
            name,
            charger.model.version,
            stay.vehicle.id if stay and stay.vehicle else "",
            f"{stay.soc:.0%}" if stay and stay.soc is not None else "",
            Text(f"{kw:.1f}", style="magenta" if kw < 0 else "green" if kw > 0 else "dim"),
            Text(reasons.get(name, "")),
        )
    return table

"""The equipment that a sizing study varies, what it costs, and the site that has it."""

from dataclasses import dataclass
from itertools import count, islice
from typing import NamedTuple

from gateway.site.equipment import ChargerGroup
from gateway.site.model import Site


class Design(NamedTuple):
    """One choice of equipment: chargers, connection, solar and V2G."""

    chargers: tuple[int, ...]
    """How many of each `[[chargers]]` table."""
    limit_kw: float
    solar_kw: float
    """On top of any that the load is already net of."""
    v2g: bool

    @classmethod
    def of(cls, site: Site) -> "Design":
        counts = tuple(len(group.ids) for group in site.chargers)
        gives = any(group.max_discharge_kw for group in site.chargers)
        return cls(counts, site.site.import_limit_kw, 0.0, gives)

    def with_count(self, group: int, number: int) -> "Design":
        return self._replace(chargers=(*self.chargers[:group], number, *self.chargers[group + 1 :]))


@dataclass(frozen=True)
class Prices:
    """What a kW of each costs to own for a year. The defaults are placeholders, not quotes."""

    charger: float = 80.0
    v2g: float = 40.0
    solar: float = 130.0
    connection: float = 10.0

    def a_year(self, site: Site, design: Design) -> float:
        return (
            self.charger * rating_kw(site, design)
            + self.v2g * discharge_kw(site, design)
            + self.solar * design.solar_kw
            + self.connection * design.limit_kw
        )


def charger_name(group: ChargerGroup) -> str:
    return f"{group.max_kw:g} kW {group.current.upper()}"


def charger_kw(group: ChargerGroup) -> float:
    all_kw = group.max_kw * group.connectors
    return min(all_kw, group.cabinet_kw or all_kw)


def rating_kw(site: Site, design: Design) -> float:
    return sum(n * charger_kw(g) for n, g in zip(design.chargers, site.chargers, strict=True))


def discharge_kw(site: Site, design: Design) -> float:
    groups = zip(design.chargers, site.chargers, _gives_kw(site, design), strict=True)
    return sum(number * group.connectors * kw for number, group, kw in groups)


def _gives_kw(site: Site, design: Design) -> list[float]:
    """At a site with no bidirectional charger, its DC ones become so, or else all of them."""
    groups = site.chargers
    if not design.v2g:
        return [0.0] * len(groups)
    if Design.of(site).v2g:
        return [group.max_discharge_kw for group in groups]
    has_dc = any(group.current == "dc" for group in groups)
    return [group.max_kw if group.current == "dc" or not has_dc else 0.0 for group in groups]


def charger_groups(site: Site, design: Design) -> list[ChargerGroup]:
    """One for each of the site's tables, even where no charger is left."""
    taken = {name for group in site.chargers for name in group.ids}
    fresh = (name for number in count(1) if (name := f"added-{number}") not in taken)
    return [
        group.model_copy(
            update={
                "ids": [*group.ids[:number], *islice(fresh, max(0, number - len(group.ids)))],
                "max_discharge_kw": gives_kw,
                # The site's fallbacks need not fit another design, and simulated links never fail.
                "fallback_kw": None,
                "needs_nonzero_fallback": False,
            }
        )
        for group, number, gives_kw in zip(
            site.chargers, design.chargers, _gives_kw(site, design), strict=True
        )
    ]


def built(site: Site, design: Design) -> Site:
    margin_kw = site.site.margin_kw and min(site.site.margin_kw, design.limit_kw)
    head = {"import_limit_kw": design.limit_kw, "fallback_kw": 0.0, "margin_kw": margin_kw}
    return site.changed(
        site=site.site.model_copy(update=head),
        chargers=[group for group in charger_groups(site, design) if group.ids],
    )


def without_secrets(site: Site) -> Site:
    """Only what a simulation uses, since it may be sent to other machines."""
    kept = ("site", "policy", "billing", "vehicles", "duties", "dispatch")
    return Site.model_validate(
        {key: getattr(site, key) for key in kept}
        | {
            "chargers": [group.model_copy(update={"password": None}) for group in site.chargers],
            "circuits": [circuit.model_copy(update={"meter": None}) for circuit in site.circuits],
        }
    )

"""The equipment that a sizing study varies, and what it costs."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

from gateway.site.equipment import ChargerGroup
from gateway.site.model import Site


class Design(NamedTuple):
    """One choice of equipment: vehicles, chargers, connection, solar and V2G."""

    chargers: tuple[int, ...]
    """How many of each `[[chargers]]` table."""
    limit_kw: float
    solar_kw: float
    """On top of any that the load is already net of."""
    two_way: tuple[int, ...]
    """How many of those chargers are bidirectional."""
    vehicles: tuple[int, ...]
    """How many of each kind, in the order of `kinds_of`."""

    @classmethod
    def of(cls, site: Site) -> "Design":
        counts = tuple(len(group.ids) for group in site.chargers)
        two_way = tuple(len(group.ids) * bool(group.max_discharge_kw) for group in site.chargers)
        vehicles = Counter(vehicle.group.kind for vehicle in site.fleet.values())
        return cls(counts, site.site.import_limit_kw, 0.0, two_way, tuple(vehicles.values()))

    def with_chargers(self, counts: tuple[int, ...]) -> "Design":
        """A table that is wholly bidirectional stays so."""
        two_way = tuple(
            new if 0 < given == old else min(given, new)
            for old, given, new in zip(self.chargers, self.two_way, counts, strict=True)
        )
        return self._replace(chargers=counts, two_way=two_way)

    def with_count(self, table: int, number: int) -> "Design":
        return self.with_chargers((*self.chargers[:table], number, *self.chargers[table + 1 :]))

    def one_way(self) -> "Design":
        return self._replace(two_way=(0,) * len(self.chargers))


@dataclass(frozen=True)
class Prices:
    """What a kW of each, or one vehicle, costs to own for a year. The defaults are placeholders."""

    charger: float = 80.0
    v2g: float = 40.0
    solar: float = 130.0
    connection: float = 10.0
    vehicle: float = 10_000.0
    by_kind: Mapping[str, float] = field(default_factory=dict)
    """In place of `vehicle`."""

    def named(self) -> dict[str, float]:
        """As `--price` names them."""
        prices = asdict(self)
        kinds = prices.pop("by_kind")
        return prices | {f"vehicle.{kind}": price for kind, price in kinds.items()}

    def a_year(self, site: Site, design: Design) -> dict[str, float]:
        fleet = zip(kinds_of(site), design.vehicles, strict=True)
        return {
            "vehicles": sum(n * self.by_kind.get(kind, self.vehicle) for kind, n in fleet),
            "chargers": self.charger * rating_kw(site, design),
            "v2g": self.v2g * discharge_kw(site, design),
            "solar": self.solar * design.solar_kw,
            "connection": self.connection * design.limit_kw,
        }


def kinds_of(site: Site) -> list[str]:
    return list(dict.fromkeys(group.kind for group in site.vehicles))


def charger_names(site: Site) -> list[str]:
    """For each `[[chargers]]` table. Those of one rating are told apart by their first id."""
    ratings = [f"{group.max_kw:g} kW {group.current.upper()}" for group in site.chargers]
    return [
        f"{rating} like {group.ids[0]}" if ratings.count(rating) > 1 else rating
        for rating, group in zip(ratings, site.chargers, strict=True)
    ]


def charger_kw(group: ChargerGroup) -> float:
    all_kw = group.max_kw * group.connectors
    return min(all_kw, group.cabinet_kw or all_kw)


def gives_kw(group: ChargerGroup) -> float:
    """A charger that is made bidirectional discharges at its full rating."""
    return group.max_discharge_kw or group.max_kw


def rating_kw(site: Site, design: Design) -> float:
    return sum(n * charger_kw(g) for n, g in zip(design.chargers, site.chargers, strict=True))


def discharge_kw(site: Site, design: Design) -> float:
    tables = zip(design.two_way, site.chargers, strict=True)
    return sum(number * group.connectors * gives_kw(group) for number, group in tables)

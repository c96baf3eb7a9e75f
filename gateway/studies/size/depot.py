"""Turns a design into a site. The simulations and the written file share these changes."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

from pydantic import ValidationError

from gateway.site.model import Site
from gateway.studies.size.design import Design, gives_kw, kinds_of

Keys = dict[str, Any]
"""New values for the keys of one table. None takes a key out."""
Rows = list[tuple[int, Keys]]
"""The tables of one name: which of the user's each is made from, and how it differs."""

OWN_FALLBACKS = {
    "fallback_kw": None,
    "needs_nonzero_fallback": False,
    "unlimited_after_reboot": False,
}


@dataclass(frozen=True)
class Changes:
    """How a design's site file differs from the user's."""

    site: Keys
    tables: dict[str, Rows]
    drops_fallbacks: bool

    def applied(self, site: Site) -> Site:
        tables = {
            name: [getattr(site, name)[number].model_copy(update=keys) for number, keys in rows]
            for name, rows in self.tables.items()
        }
        return site.changed(site=site.site.model_copy(update=self.site), **tables)


@dataclass(frozen=True)
class Depot:
    """The site as written, and what no design may change."""

    site: Site
    building_kw: float = 0.0
    """The peak of the whole load file: the connection must carry it, whichever days are sampled."""
    tied: frozenset[str] = frozenset()
    """The vehicles that duties name."""

    def built(self, design: Design) -> Site:
        return self.changes(design).applied(self.site)

    def changes(self, design: Design) -> Changes:
        """The chargers' own fallbacks are kept if they fit the design."""
        kept = self._changes(design, drops_fallbacks=False)
        try:
            kept.applied(self.site)
        except ValidationError:
            return self._changes(design, drops_fallbacks=True)
        return kept

    def charger_ids(self, design: Design) -> list[list[str]]:
        """For each of the site's tables, even where no charger is left."""
        taken = {name.casefold() for group in self.site.chargers for name in group.ids}
        return [
            [*group.ids[:number], *_new_ids(group.ids[-1], number - len(group.ids), taken)]
            for group, number in zip(self.site.chargers, design.chargers, strict=True)
        ]

    def _changes(self, design: Design, drops_fallbacks: bool) -> Changes:
        site = self.site
        counts = dict(zip(kinds_of(site), design.vehicles, strict=True))
        gone = {kind for kind, number in counts.items() if not number}
        head: Keys = {"import_limit_kw": design.limit_kw}
        if site.site.margin_kw:
            head["margin_kw"] = min(site.site.margin_kw, design.limit_kw)
        if drops_fallbacks:
            head["fallback_kw"] = 0.0
        elif design.limit_kw != site.site.import_limit_kw:
            # The fallback must stay safe at the building's highest load.
            room_kw = max(0, math.floor(design.limit_kw - self.building_kw))
            if site.site.fallback_kw is not None or self.building_kw:
                head["fallback_kw"] = min(site.fallback_kw, room_kw)
        more = OWN_FALLBACKS if drops_fallbacks else {}
        tables = {
            "chargers": [(n, keys | more) for n, keys in self._chargers(design, gone)],
            "vehicles": list(self._vehicles(counts)),
            "duties": list(self._duties(gone)),
        }
        return Changes(head, tables, drops_fallbacks)

    def _chargers(self, design: Design, gone: Collection[str]) -> Iterator[tuple[int, Keys]]:
        tables = zip(self.site.chargers, self.charger_ids(design), design.two_way, strict=True)
        for number, (group, ids, two_way) in enumerate(tables):
            kinds = group.kinds and [kind for kind in group.kinds if kind not in gone]
            for own, kw in ((ids[:two_way], gives_kw(group)), (ids[two_way:], 0.0)):
                if own and kinds != []:
                    yield number, {"ids": own, "max_discharge_kw": kw, "kinds": kinds}

    def _vehicles(self, counts: dict[str, int]) -> Iterator[tuple[int, Keys]]:
        """The last of a kind go first, and new ones are of its last model."""
        site, kept = self.site, set[str]()
        for kind, number in counts.items():
            own = [name for name, vehicle in site.fleet.items() if vehicle.group.kind == kind]
            kept.update(sorted(own, key=lambda name: name not in self.tied)[:number])
        taken = {name.casefold() for v in site.fleet.values() for name in (v.id, *v.tags)}
        last = {group.kind: group for group in site.vehicles}
        for number, group in enumerate(site.vehicles):
            ids = [name for name in group.ids if name in kept]
            if group is last[group.kind]:
                have = sum(len(g.ids) for g in site.vehicles if g.kind == group.kind)
                ids += _new_ids(group.ids[-1], counts[group.kind] - have, taken)
            if ids:
                tags = {name: tags for name, tags in group.id_tags.items() if name in ids}
                yield number, {"ids": ids, "id_tags": tags}

    def _duties(self, gone: Collection[str]) -> Iterator[tuple[int, Keys]]:
        """A site file may not ask for a kind that it lacks, nor wait for such work."""
        kept = {n: duty for n, duty in enumerate(self.site.duties) if duty.kind not in gone}
        for number, duty in kept.items():
            others = {name for n, d in kept.items() if n != number for name in (d.name, d.kind)}
            yield number, {"after": [name for name in duty.after if name in others]}


def _new_ids(last: str, number: int, taken: set[str]) -> Sequence[str]:
    """After DC09 come DC10 and DC11. They are added to `taken`."""
    stem = re.sub(r"[0-9]{1,6}$", "", last)
    digits = last[len(stem) :]
    names = (f"{stem[:56]}{n:0{len(digits)}}" for n in count(int(digits or 1) + 1))
    new = list(islice((name for name in names if name.casefold() not in taken), max(0, number)))
    taken.update(name.casefold() for name in new)
    return new


def without_secrets(site: Site) -> Site:
    """Only what a simulation uses, since it may be sent to other machines."""
    kept = ("site", "policy", "billing", "vehicles", "duties", "dispatch", "places", "programs")
    hidden = dict.fromkeys(("password", "upstream_password", "upstream_certificate"))
    return Site.model_validate(
        {key: getattr(site, key) for key in kept}
        | {
            "chargers": [group.model_copy(update=hidden) for group in site.chargers],
            "circuits": [circuit.model_copy(update={"meter": None}) for circuit in site.circuits],
        }
    )

"""Stored transactions: their wear, and the power they would have drawn with no control."""

import sqlite3
from typing import NamedTuple

import numpy as np

from gateway.site.equipment import VehicleGroup
from gateway.site.model import Site
from gateway.state.records import SLOT_S
from gateway.store import reports
from optimizer.arrays import Floats, Ints
from optimizer.durations import DAY_S

# A judgement: a session that began this long before a billing period may still charge in it.
LONGEST_STAY_S = 2 * DAY_S
# A judgement: rows fetched at once, so that a month of a large depot is never all Python objects.
_AT_A_TIME = 2000
# A judgement: wear is smooth in power, so a coarse curve spares a call for each transaction.
_WEAR_POINTS = 32


class TransactionUsage(NamedTuple):
    """Energy, power and wear, as arrays with one value for each transaction, oldest first."""

    vehicles: list[str | None]
    """None is any that the site file does not list."""
    connectors: list[str]
    ids: Ints
    vehicle: Ints
    connector: Ints
    """Places in the two lists."""
    started: Floats
    ended: Floats
    """Now, if it still runs."""
    charged_kwh: Floats
    discharged_kwh: Floats
    kept_kwh: Floats
    """What it takes from the grid to give the battery its net gain."""
    lost_kwh: Floats
    """What V2G's round trip cost on top of that."""
    full_kw: Floats
    wear: Floats
    v2g_wear: Floats
    """The part of the wear that comes of discharging, and of putting that energy back."""


def connector_id(site: Site, charger_id: str, number: int | None) -> str:
    numbered = f"{charger_id}/{number}"
    return numbered if numbered in site.connectors else charger_id


def read_usage(
    connection: sqlite3.Connection, site: Site, start: float, now: float, end: float
) -> TransactionUsage:
    """A charger or a vehicle that the site file does not name is taken to be an average one."""
    outlets: dict[tuple[str, int | None], int] = {}
    tags: dict[str | None, int] = {}
    parts = [np.zeros((7, 0))]
    cursor = reports.usage(connection, start, end)
    while rows := cursor.fetchmany(_AT_A_TIME):
        names, numbers, id_tags, *amounts = zip(*rows, strict=True)
        at = [outlets.setdefault(key, len(outlets)) for key in zip(names, numbers, strict=True)]
        by = [tags.setdefault(id_tag, len(tags)) for id_tag in id_tags]
        parts.append(np.array([at, by, *amounts], dtype=float))
    table = np.concatenate(parts, axis=1)
    (outlet, tag, ids), (began, left, in_kwh, out_kwh) = table[:3].astype(np.int64), table[3:]
    owners = [vehicle.id if (vehicle := site.vehicle_for(id_tag)) else None for id_tag in tags]
    vehicles = {name: place for place, name in enumerate(dict.fromkeys(owners))}
    chargers = {name: place for place, group in enumerate(site.chargers) for name in group.ids}
    models = {name: place for place, group in enumerate(site.vehicles) for name in group.ids}
    charger = np.array([chargers.get(name, -1) for name, _ in outlets], dtype=float)[outlet]
    model = np.array([models.get(name or "", -1) for name in owners], dtype=float)[tag]
    efficiency = _by(charger, [group.efficiency for group in site.chargers])
    accepted_kw = np.array([*(group.max_kw or np.inf for group in site.vehicles), np.inf])
    ratings_kw = [group.max_kw for group in site.chargers]
    full_kw = np.minimum(_by(charger, ratings_kw), accepted_kw[model.astype(int)])
    moved_kwh = in_kwh * efficiency + out_kwh / efficiency
    left = np.where(np.isnan(left), now, left)
    mean_kw = np.minimum(moved_kwh * 3600 / (left - began).clip(60), full_kw)
    rate = _wear_per_kwh(site.vehicles, model, mean_kw, max(ratings_kw))
    kept_kwh = (in_kwh - out_kwh / efficiency**2).clip(0)
    return TransactionUsage(
        vehicles=list(vehicles),
        connectors=[connector_id(site, *key) for key in outlets],
        ids=ids,
        vehicle=np.array([vehicles[name] for name in owners], dtype=np.int64)[tag],
        connector=outlet,
        started=began,
        ended=left,
        charged_kwh=in_kwh,
        discharged_kwh=out_kwh,
        kept_kwh=kept_kwh,
        lost_kwh=(in_kwh - out_kwh - kept_kwh).clip(0),
        full_kw=full_kw,
        wear=rate * moved_kwh,
        v2g_wear=rate * 2 * out_kwh / efficiency,
    )


def _by(places: Floats, values: list[float]) -> Floats:
    """Each place's value; the mean for -1."""
    return np.take(np.array([*values, np.mean(values)]), places.astype(int))


def _wear_per_kwh(groups: list[VehicleGroup], models: Floats, kw: Floats, most_kw: float) -> Floats:
    """The curve depends only on the site, so a session has one wear whatever is read with it."""
    rates = np.zeros(len(kw))
    points = np.linspace(0, most_kw, _WEAR_POINTS)
    unknown, vehicles = models < 0, sum(len(group.ids) for group in groups)
    for place, group in enumerate(groups):
        curve = [group.wear.cost_per_kwh(point) for point in points]
        rates[models == place] = np.interp(kw[models == place], points, curve)
        rates[unknown] += np.interp(kw[unknown], points, curve) * len(group.ids) / vehicles
    return rates


def at_once_kwh(
    usage: TransactionUsage, starts: Floats, seconds: Floats, headroom_kwh: Floats
) -> Floats:
    """The chargers' energy in those slots, had every vehicle charged flat out on arrival.

    What a slot has no headroom for waits for the next. `seconds` is how much of each was metered.
    """
    first, count = starts[0], int((starts[-1] - starts[0]) // SLOT_S) + 1
    ends = usage.started + 3600 * usage.kept_kwh / usage.full_kw
    # Each start raises the power from then on, and each end lowers it.
    places = ((np.concatenate([usage.started, ends]) - first) / SLOT_S).clip(0, count)
    steps_kw, slots = np.concatenate([usage.full_kw, -usage.full_kw]), places.astype(int)
    mean_kw = np.bincount(slots, steps_kw, count + 1).cumsum()
    mean_kw -= np.bincount(slots, steps_kw * (places - slots), count + 1)
    wanted_kwh = mean_kw[((starts - first) // SLOT_S).astype(int)] * seconds / 3600
    drawn_kwh, waiting_kwh = [], 0.0
    for wanted, headroom in zip(wanted_kwh.tolist(), headroom_kwh.clip(0).tolist(), strict=True):
        drawn_kwh.append(min(headroom, waiting_kwh + wanted))
        waiting_kwh += wanted - drawn_kwh[-1]
    return np.array(drawn_kwh)

"""What each vehicle took and gave, and what that cost. A session counts where it began."""

import sqlite3
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gateway.site.model import Site
from gateway.state.records import SLOT_S
from gateway.web.period_bill import PeriodBill, read_slots
from gateway.web.schemas.history import VehicleTotal
from gateway.web.usage import LONGEST_STAY_S, TransactionUsage
from gateway.web.values import rounded
from optimizer.arrays import Floats
from optimizer.tariff import Tariff
from optimizer.tariff.metered import slot_prices

# A judgement: it only decides the price of a session during which the chargers metered nothing.
_LEAST_WEIGHT_KWH = 1e-6


class Totals(NamedTuple):
    """One vehicle's sums. The cost is NaN if that of any session is not known."""

    sessions: float = 0
    charged_kwh: float = 0.0
    discharged_kwh: float = 0.0
    energy_cost: float = 0.0
    wear: float = 0.0

    def plus(self, other: "Totals") -> "Totals":
        return Totals(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))


ByVehicle = Mapping[str | None, Totals]
"""None stands for all the vehicles that the site file does not list."""


def vehicle_totals(
    connection: sqlite3.Connection, tariff: Tariff, month: PeriodBill, usage: TransactionUsage
) -> ByVehicle:
    """`usage` holds transactions that began in that billing period."""
    costs = _energy_costs(connection, tariff, month, usage)
    columns = (np.ones(len(costs)), usage.charged_kwh, usage.discharged_kwh, costs, usage.wear)
    sums = (np.bincount(usage.vehicle, column, len(usage.vehicles)).tolist() for column in columns)
    totals = zip(usage.vehicles, map(Totals._make, zip(*sums, strict=True)), strict=True)
    return {vehicle: total for vehicle, total in totals if total.sessions}


def listed(totals: ByVehicle, site: Site) -> list[VehicleTotal]:
    """By id, with the unknown vehicles last."""
    return [
        {
            "vehicle": vehicle,
            "sessions": int(total.sessions),
            "charged_kwh": round(total.charged_kwh, 3),
            "discharged_kwh": round(total.discharged_kwh, 3),
            "energy_cost": rounded(total.energy_cost, 2),
            "wear": rounded(total.wear, 2) if site.vehicles else None,
        }
        for vehicle, total in sorted(totals.items(), key=lambda item: (item[0] is None, item[0]))
    ]


def _energy_costs(
    connection: sqlite3.Connection, tariff: Tariff, month: PeriodBill, usage: TransactionUsage
) -> Floats:
    """A session's power over time is not stored, so it pays the mean price that all the chargers
    paid while it lasted. What it gave back is valued in the same way.
    """
    if month.bill is None or not usage.started.size:
        return np.full(len(usage.started), np.nan)
    start, end = month.period.start, month.period.end + LONGEST_STAY_S
    edges = np.arange(start, end + 1, SLOT_S)
    after = read_slots(connection, month.period.end, end)
    slots = np.concatenate([month.slots, after], axis=1)
    starts, site_kwh, _, _, charged_kwh, discharged_kwh, _ = slots
    places = ((starts - start) // SLOT_S).astype(int)

    def spread(values: Floats) -> Floats:
        return np.bincount(places, values, len(edges) - 1).astype(float)

    buy, sell = slot_prices(tariff, month.bill, edges[:-1], month.event_prices)
    # While the site exports, a kWh more or less changes only its credit.
    prices = np.where(spread(site_kwh) < 0, sell, buy)
    times = np.array([usage.started, np.maximum(usage.ended, usage.started + 1)])

    def mean_price(kwh: Floats) -> Floats:
        weights = spread(kwh).clip(_LEAST_WEIGHT_KWH)
        cost, energy = (
            np.diff(np.interp(times, edges, np.r_[0.0, values.cumsum()]), axis=0)[0]
            for values in (weights * prices, weights)
        )
        at_start = prices[((usage.started - start) // SLOT_S).astype(int)]
        mean: Floats = cost / energy.clip(_LEAST_WEIGHT_KWH)
        return np.where(energy > _LEAST_WEIGHT_KWH, mean, at_start)

    bought, given = mean_price(charged_kwh), mean_price(discharged_kwh)
    return np.asarray(usage.charged_kwh * bought - usage.discharged_kwh * given)

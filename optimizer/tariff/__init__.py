"""The one tariff model that the planner, the demand tracker and `bill` share.

It may import only `arrays`, `durations` and `events`.
"""

from optimizer.tariff.bill import MonthBill, bill
from optimizer.tariff.calendar import BillingPeriod, RateSchedule, TariffCalendar
from optimizer.tariff.model import DemandCharge, PriceSeries, Ratchet, Tariff, Tier

__all__ = [
    "BillingPeriod",
    "DemandCharge",
    "MonthBill",
    "PriceSeries",
    "Ratchet",
    "RateSchedule",
    "Tariff",
    "TariffCalendar",
    "Tier",
    "bill",
]

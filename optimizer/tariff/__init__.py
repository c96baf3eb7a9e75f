"""The one tariff model that the planner, the demand tracker and `bill` share.

It may import only `arrays`, `durations` and `events`.
"""

from optimizer.tariff.bill import MonthBill, bill
from optimizer.tariff.calendar import BillingPeriod, RateSchedule, TariffCalendar
from optimizer.tariff.coincident import CoincidentCharge, PeakHours
from optimizer.tariff.model import DemandCharge, PriceSeries, Ratchet, Tariff, Tax, Tier

__all__ = [
    "BillingPeriod",
    "CoincidentCharge",
    "DemandCharge",
    "MonthBill",
    "PeakHours",
    "PriceSeries",
    "Ratchet",
    "RateSchedule",
    "Tariff",
    "TariffCalendar",
    "Tax",
    "Tier",
    "bill",
]

"""The one tariff model that the planner, the live accounts and `bill` share."""

from optimizer.tariff.bill import MonthBill, bill
from optimizer.tariff.calendar import BillingPeriod, Calendar, Schedule
from optimizer.tariff.model import DemandCharge, PriceSeries, Ratchet, Tariff, Tier

__all__ = [
    "BillingPeriod",
    "Calendar",
    "DemandCharge",
    "MonthBill",
    "PriceSeries",
    "Ratchet",
    "Schedule",
    "Tariff",
    "Tier",
    "bill",
]

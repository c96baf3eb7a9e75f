"""What one kW of solar panels gives, by quarter hour."""

import random

import numpy as np

from gateway.common.errors import InputError
from gateway.files.series import Series
from optimizer.arrays import Floats
from optimizer.tariff import TariffCalendar

# An array's best quarter hour, as a share of its panels' rating. A judgement: heat and the inverter
# take the rest.
_PEAK_SHARE = 0.85
# A judgement: it gives about 1,400 kWh a year for each kW, as at a middling site.
_MEAN_CLEARNESS = 0.6
_YEAR_DAYS = 365.25


def invented_sun(calendar: TariffCalendar, starts: Floats, seed: int) -> Floats:
    """Twelve hours a day under seeded cloud: about 1,400 kWh a year, with no seasons."""
    local = calendar.local(starts)
    clearness = {
        day: _MEAN_CLEARNESS + random.Random(f"{seed}/{day}").uniform(-0.4, 0.4)
        for day in set(local.day.tolist())
    }
    height = np.sin(((local.quarter + 0.5) / 4 - 6.5) * np.pi / 12).clip(0)
    return np.asarray(_PEAK_SHARE * height * [clearness[day] for day in local.day.tolist()])


def measured_sun(calendar: TariffCalendar, starts: Floats, array: Series) -> Floats:
    """Each day takes the array's day that is nearest in the year."""
    first = calendar.local([array.start])
    midnight = array.start // 900 * 900 - 900 * int(first.quarter[0])
    edges = np.arange(midnight, array.end + 900, 900)
    kw, then = np.nan_to_num(array.filled().means(edges)).clip(0), calendar.local(edges[:-1])
    if kw.max() <= 0:
        raise InputError("--solar: it holds no generation. Give it as kW above zero.")
    by_day = np.zeros((int(np.ptp(then.day)) + 1, 96))
    by_day[then.day - then.day[0], then.quarter] = kw * _PEAK_SHARE / kw.max()
    now = calendar.local(starts)
    days, places = np.unique(now.day, return_inverse=True)
    apart = days[:, None] - then.day[0] - np.arange(len(by_day))
    in_year = np.abs((apart + _YEAR_DAYS / 2) % _YEAR_DAYS - _YEAR_DAYS / 2).round()
    nearest = (in_year + 1e-6 * np.abs(apart)).argmin(axis=1)
    return np.asarray(by_day[nearest[places], now.quarter])

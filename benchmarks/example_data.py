"""Generates the bundled example's load and sessions: python -m benchmarks.example_data."""

import math
import random
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta

from gateway.bundled import CONFIG_DIR

SEED = 1
FIRST_DAY = datetime.combine(date(2026, 7, 1), time())
DAYS, HISTORY_DAYS = 7, 14
# A terminal's load follows its banks of flights: (hour, width in hours, kW).
_BANKS = ((7.5, 1.5, 95), (13.0, 2.5, 110), (17.75, 1.1, 170))
# Stays between shifts: (hour of arrival, hours plugged in).
_ROSTERS = (((10.0, 3.0), (20.0, 9.0)), ((13.5, 6.5), (23.5, 7.0)), ((15.0, 13.0),))


def load_rows() -> Iterator[str]:
    rng = random.Random(SEED)
    yield "time,kw"
    drift_kw = 0.0
    for day in range(-HISTORY_DAYS, DAYS):
        weather = rng.uniform(0.88, 1.08)
        for quarter in range(96):
            drift_kw = 0.8 * drift_kw + rng.uniform(-6, 6)
            banks_kw = sum(
                kw * math.exp(-0.5 * ((quarter / 4 - hour) / width) ** 2)
                for hour, width, kw in _BANKS
            )
            moment = FIRST_DAY + timedelta(days=day, minutes=15 * quarter)
            yield f"{moment:%Y-%m-%d %H:%M},{190 + weather * banks_kw + drift_kw:.0f}"


def session_rows() -> Iterator[str]:
    rng = random.Random(SEED)
    yield "charger,arrival,departure,vehicle,arrival_soc,target_soc"
    pairs = [(f"DC{n:02d}", f"TUG{n:02d}") for n in range(1, 11)]
    pairs += [(f"AC{n:02d}", f"BELT{n:02d}") for n in range(1, 5)]
    for day in range(DAYS):
        for number, (charger, vehicle) in enumerate(pairs):
            for hour, hours in _ROSTERS[number % len(_ROSTERS)]:
                first = 96 * day + round(4 * (hour + rng.uniform(-0.75, 0.75)))
                last = first + round(4 * (hours + rng.uniform(-0.5, 0.5)))
                soc = rng.uniform(0.3, 0.55)
                if last <= 96 * DAYS:
                    came, left = (FIRST_DAY + timedelta(minutes=15 * q) for q in (first, last))
                    times = f"{came:%Y-%m-%d %H:%M},{left:%Y-%m-%d %H:%M}"
                    yield f"{charger},{times},{vehicle},{soc:.2f},0.8"


if __name__ == "__main__":
    for name, rows in (("load.csv", load_rows()), ("sessions.csv", session_rows())):
        (CONFIG_DIR / "example" / name).write_text("\n".join(rows) + "\n", encoding="utf-8")

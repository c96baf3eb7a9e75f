"""Generates the bundled example's load and sessions: python -m benchmarks.example_data."""

import math
import random
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta

from gateway.common.bundled import CONFIG_DIR
from gateway.site.reader import load_site
from gateway.studies.example import daily_sessions

SEED = 1
FIRST_DAY = datetime.combine(date(2026, 7, 1), time())
DAYS, HISTORY_DAYS = 7, 14
# A terminal's load follows its banks of flights: (hour, width in hours, kW).
_BANKS = ((7.5, 1.5, 95), (13.0, 2.5, 110), (17.75, 1.1, 170))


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
    site = load_site(CONFIG_DIR / "example" / "site.toml")
    end = (FIRST_DAY + timedelta(DAYS)).replace(tzinfo=site.zone).timestamp()
    yield "charger,arrival,departure,vehicle,arrival_soc,target_soc"
    for session in daily_sessions(site, FIRST_DAY.date(), DAYS, SEED):
        if session.departure <= end:
            came, left = (
                datetime.fromtimestamp(t, site.zone) for t in (session.arrival, session.departure)
            )
            times = f"{came:%Y-%m-%d %H:%M},{left:%Y-%m-%d %H:%M}"
            socs = f"{session.arrival_soc:.2f},{session.target_soc}"
            yield f"{session.charger},{times},{session.vehicle},{socs}"


if __name__ == "__main__":
    for name, rows in (("load.csv", load_rows()), ("sessions.csv", session_rows())):
        (CONFIG_DIR / "example" / name).write_text("\n".join(rows) + "\n", encoding="utf-8")

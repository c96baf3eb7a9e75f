"""Checks a finished series against itself and against the site. The thresholds are judgements."""

import re

import numpy as np

from gateway.files.intervals import Series
from gateway.files.series.account import Account
from gateway.files.series.words import plain
from gateway.files.zones import clock_text

AGREEMENT = 0.05
"""How far two accounts of the same energy may differ by rounding."""
# A unit that is wrong by a thousand, or energy taken for power, lands outside these shares.
_PEAK_OF_LIMIT = (0.005, 1.5)
# A marker such as 99999 stands this many times above nearly all real values.
_SPIKE = 30
_STATED_MINUTES = re.compile(r"(?<![\d.:])(5|10|15|30|60) ?min")


def coverage(series: Series, account: Account) -> None:
    """The interval against the count of rows, and against what the headings say."""
    account.record(interval_s=account.reading.interval_s or series.step_s)
    gaps_s = np.diff(series.starts) - series.step_s
    if (gaps := np.flatnonzero(gaps_s > 0)).size:
        first = clock_text(series.starts[gaps[0]] + series.step_s, series.zone)
        hours = round(gaps_s.sum() / 3600, 2)
        account.warn(f"{hours:g} hours have no value; the first gap starts at {first}.")
    if (share := series.starts.size * series.step_s / (series.end - series.start)) < 0.5:
        account.warn(
            f"at {series.step_s / 60:g} minutes a row, the rows cover only {share:.0%} of the time "
            f"from {clock_text(series.start, series.zone)} to {clock_text(series.end, series.zone)}"
            ". Check the dates and times."
        )
    for heading, part in account.parts.items():
        stated = _STATED_MINUTES.search(plain(heading))
        if stated and part in ("load", "import") and 60 * int(stated[1]) != series.step_s:
            account.warn(
                f"{heading!r} speaks of {stated[1]} minutes, and the rows are "
                f"{series.step_s / 60:g} apart. Check that no rows are missing."
            )


def size(series: Series, account: Account, limit_kw: float | None) -> None:
    """Of power. `limit_kw` is the site's import limit."""
    sizes = np.abs(series.values)
    peak_kw, solar = float(sizes.max()), account.reading.kind == "solar"
    if not peak_kw:
        account.warn("every value is zero. Check that this is the right meter and column.")
        return
    if series.values.max() <= 0 or (solar and series.values.mean() < 0):
        account.warn("the values are below zero, as for power sent the other way. Check the sign.")
    usual_kw = np.quantile(sizes[sizes > 0], 0.98, method="lower")
    if sizes.size >= 48 and peak_kw > _SPIKE * usual_kw:
        account.warn(
            f"{peak_kw:,.0f} kW at {clock_text(series.starts[sizes.argmax()], series.zone)} stands "
            f"out: nearly all values are within {usual_kw:,.4g} kW. If it is an error, empty it."
        )
    if limit_kw and not _PEAK_OF_LIMIT[0] <= peak_kw / limit_kw <= _PEAK_OF_LIMIT[1]:
        account.warn(
            f"its peak of {peak_kw:,.6g} kW is far {'above' if peak_kw > limit_kw else 'below'} "
            f"the site's limit of {limit_kw:,.0f} kW. Check the unit and the meter."
        )
    if (interval_s := account.reading.interval_s or series.step_s) > 3600:
        account.warn(f"its intervals last {interval_s / 3600:g} hours, which hides the peaks.")


def energy_against_power(
    energy: Series, power: Series, energy_name: str, power_name: str, account: Account
) -> None:
    _, ours, theirs = np.intersect1d(energy.starts, power.starts, return_indices=True)
    if not ours.size:
        return
    from_energy_kw, stated_kw = energy.values[ours].mean(), power.values[theirs].mean()
    if abs(from_energy_kw - stated_kw) > AGREEMENT * abs(from_energy_kw):
        account.warn(
            f"{energy_name!r} and {power_name!r} disagree: they come to a mean of "
            f"{from_energy_kw:,.4g} and {stated_kw:,.4g} kW. The energy is read, since the power "
            "may be each interval's highest."
        )
    else:
        account.note(f"{energy_name!r} agrees with {power_name!r}.")

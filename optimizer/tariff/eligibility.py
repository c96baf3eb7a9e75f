"""Whom a tariff is meant for: until when, and for what size of load."""

import math
from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

# A judgement: a site's peak is seldom under half of its import limit, nor its mean load under a
# twentieth.
_LEAST_PEAK_SHARE, _LEAST_MEAN_SHARE = 0.5, 0.05
_LONGEST_MONTH_HOURS = 31 * 24


class Eligibility(NamedTuple):
    """The ranges are of a month's peak and use. They cost nothing, and only give warnings."""

    ends: date | None = None
    least_kw: float = 0.0
    most_kw: float = math.inf
    least_kwh: float = 0.0
    most_kwh: float = math.inf

    def date_doubts(self, today: date) -> Iterator[str]:
        if self.ends and self.ends < today:
            yield (
                f"this rate ended on {self.ends}. For any later time, download the record that "
                "replaced it."
            )

    def load_doubts(self, peak_kw: float, kwh: float, whole_month_kwh: float) -> Iterator[str]:
        """Each figure is of the highest month. The last is scaled up where data is missing."""
        for unmet, found in self._unmet((peak_kw, peak_kw), (kwh, whole_month_kwh)):
            yield (
                f"The rate is meant for {unmet}, and the load's highest is {found}. Check that it "
                "is the account's rate, and check the load's unit."
            )

    def site_doubts(self, import_limit_kw: float) -> Iterator[str]:
        full_kwh = import_limit_kw * _LONGEST_MONTH_HOURS
        kw = (_LEAST_PEAK_SHARE * import_limit_kw, import_limit_kw)
        for unmet, _ in self._unmet(kw, (_LEAST_MEAN_SHARE * full_kwh, full_kwh)):
            yield (
                f"this rate is meant for {unmet}, and import_limit_kw is {import_limit_kw:g}. "
                "Check that it is the account's rate."
            )

    def _unmet(
        self, kw: tuple[float, float], kwh: tuple[float, float]
    ) -> Iterator[tuple[str, str]]:
        """Each term that is not met and the figure that fails it, given a low and a high guess."""
        for what, unit, least, most, (low, high) in (
            ("a peak", "kW", self.least_kw, self.most_kw, kw),
            ("a month's use", "kWh", self.least_kwh, self.most_kwh, kwh),
        ):
            if round(high) < round(least):
                yield f"{what} of at least {least:,.0f} {unit}", f"{high:,.0f} {unit}"
            elif math.isfinite(most) and round(low) > round(most):
                yield f"{what} of at most {most:,.0f} {unit}", f"{low:,.0f} {unit}"

"""What a study runs on: a site, its tariff, its period and the base load."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from gateway.common.errors import InputError
from gateway.files.series import Series
from gateway.files.sessions import SessionRow
from gateway.files.zones import clock_text
from gateway.site.model import Site
from gateway.state.history import History
from gateway.studies.pack_life import joined, pack_lives
from gateway.studies.result import StudyResult
from optimizer.arrays import Floats
from optimizer.durations import QUARTER_S
from optimizer.events import EventSignal
from optimizer.soc_paths import in_batches
from optimizer.tariff import Tariff

# A judgement: a year and a billing period. More is likely a wrong date, and would run for hours.
_LONGEST_S = 400 * 86400


@dataclass(frozen=True)
class StudyInputs:
    """The site, tariff, period and base load that every run of a study shares."""

    site: Site
    tariff: Tariff
    start: float
    end: float
    load: Series | None
    event_prices: Sequence[EventSignal] = ()
    """For the plans made in hindsight. A simulation hears of them as they are announced."""

    @classmethod
    def around(
        cls, site: Site, tariff: Tariff, first: float, last: float, load: Series | None
    ) -> "StudyInputs":
        """The billing periods from `first` to `last`, as far as the load goes."""
        start, end = first // QUARTER_S * QUARTER_S, -(-last // QUARTER_S) * QUARTER_S
        if end - start > _LONGEST_S:
            raise InputError(
                f"The study would run from {_when(site, start)} to {_when(site, end)}, and the "
                "most is 400 days. Check the dates, or split the file."
            )
        if load is None:
            return cls(site, tariff, start, end, None)
        if load.starts[0] > first or load.end < last:
            raise InputError(
                f"The load runs from {_when(site, load.starts[0])} to {_when(site, load.end)}, and "
                f"the vehicles from {_when(site, first)} to {_when(site, last)}. Give a load file "
                "that covers them, or leave --load out."
            )
        load_start = math.ceil(load.starts[0] / QUARTER_S) * QUARTER_S
        start = min(start, max(load_start, tariff.billing_period(start).start))
        end = max(end, min(load.end // QUARTER_S * QUARTER_S, tariff.billing_period(end - 1).end))
        return cls(site, tariff, start, end, load.filled())

    def edges(self, step_s: float) -> Floats:
        return np.arange(self.start, self.end + 1, step_s, dtype=float)

    def base_load_kw(self, step_s: float) -> Floats:
        edges = self.edges(step_s)
        if self.load is None:
            return np.zeros(len(edges) - 1)
        kw = self.load.means(edges)
        known = np.flatnonzero(~np.isnan(kw))  # a file may start or end within a quarter hour
        return np.asarray(np.interp(np.arange(len(kw)), known, kw[known]))

    def history(self) -> History:
        """The load from before the study, which a site would have imported."""
        if self.load is None:
            return History()
        quarters = self.load.by_quarter().items()
        return History(base_load_kw={start: kw for start, kw in quarters if start < self.start})

    def under(self, policy: str) -> "StudyInputs":
        """A plain rule stands for a depot with no gateway, where nothing discharges.

        The allocator would otherwise do so for it, whenever the building passes the site's limit.
        """
        if policy == "optimal":
            return self
        return (self.without_limits() if policy == "uncontrolled" else self).without_v2g()

    def without_limits(self) -> "StudyInputs":
        """As the site would be with no gateway: only the cabinets hold the chargers back."""
        site = self.site
        rating_kw = sum(connector.max_kw for connector in site.connectors.values())
        limit_kw = rating_kw + site.site.import_limit_kw + float(self.base_load_kw(QUARTER_S).max())
        unlimited = site.changed(
            site=site.site.model_copy(update={"import_limit_kw": 2 * limit_kw, "fallback_kw": 0.0}),
            chargers=[
                group.model_copy(
                    update={"circuit": None, "fallback_kw": None, "needs_nonzero_fallback": False}
                )
                for group in site.chargers
            ],
            circuits=[],
        )
        return replace(self, site=unlimited)

    def without_v2g(self) -> "StudyInputs":
        chargers = [g.model_copy(update={"max_discharge_kw": 0.0}) for g in self.site.chargers]
        return replace(self, site=self.site.changed(chargers=chargers))


def building_over_limit(site: Site, base_load_kw: Floats) -> list[str]:
    """A caution, if the site passes its limit with no charging at all."""
    limit_kw, alone_kw = site.site.import_limit_kw, float(base_load_kw.max())
    if alone_kw <= limit_kw:
        return []
    return [
        f"The building alone draws up to {alone_kw:,.0f} kW, above the site's limit of "
        f"{limit_kw:,.0f} kW, which leaves the chargers nothing at those times. Check [site] "
        "import_limit_kw and the load's unit."
    ]


def _when(site: Site, moment: float) -> str:
    return clock_text(moment, site.zone)


def session_result(
    inputs: StudyInputs,
    policy: str,
    step_s: float,
    sessions: Sequence[SessionRow],
    schedules: Sequence[tuple[int, Floats]],
    cycled_kwh: Sequence[Sequence[float]] | None = None,
) -> StudyResult:
    """The result of each session's power, given from its first step. Every policy is scored so.

    `cycled_kwh` is what each gave and took back within each step, whose losses the mean hides.
    """
    site, base_load_kw = inputs.site, inputs.base_load_kw(step_s)
    powers_kw = {name: np.zeros(len(base_load_kw)) for name in site.connectors}
    soc_sum, plugged = np.zeros(len(base_load_kw)), np.zeros(len(base_load_kw))
    shortfall_kwh = 0.0
    stays: dict[str, list[tuple[int, Floats]]] = {}
    gained = _gained_kwh(site, step_s, sessions, [kw for _, kw in schedules], cycled_kwh)
    for session, (first, kw), gained_kwh in zip(sessions, schedules, gained, strict=True):
        steps = slice(first, first + len(kw))
        powers_kw[session.charger][steps] += kw
        need_kwh = session.energy_kwh or 0.0
        if session.vehicle and session.arrival_soc is not None and session.target_soc is not None:
            capacity_kwh = site.fleet[session.vehicle].group.capacity_kwh
            need_kwh = (session.target_soc - session.arrival_soc) * capacity_kwh
            soc = session.arrival_soc + gained_kwh / capacity_kwh
            stays.setdefault(session.vehicle, []).append((first, soc))
            soc_sum[steps] += soc[1:]
            plugged[steps] += 1
        missing_kwh = need_kwh - float(gained_kwh[-1])
        shortfall_kwh += missing_kwh if missing_kwh > 1e-3 else 0.0
    wear = 0.0
    for group in site.vehicles:
        for _, socs in in_batches(stay for name in group.ids for stay in stays.get(name, ())):
            wear += group.wear.cost_of_paths(socs, step_s)
    soc_mean = np.where(plugged > 0, soc_sum / plugged.clip(1), np.nan)
    # One stay shows nothing of a vehicle's driving.
    paths = {name: joined(own) for name, own in stays.items() if len(own) > 1}
    return StudyResult(
        policy,
        inputs.tariff,
        inputs.start,
        step_s,
        base_load_kw,
        powers_kw,
        soc_mean,
        wear,
        shortfall_kwh,
        packs=pack_lives(site, paths, step_s),
        event_prices=inputs.event_prices,
    )


def _gained_kwh(
    site: Site,
    step_s: float,
    sessions: Sequence[SessionRow],
    powers_kw: Sequence[Floats],
    cycled_kwh: Sequence[Sequence[float]] | None,
) -> Iterator[Floats]:
    """By session, what its battery has gained at the start, and after each step."""
    for numbers, powers in in_batches(enumerate(powers_kw)):
        counts, kw = [len(own) for own in powers], np.concatenate(powers)
        connectors = (site.connectors[sessions[number].charger] for number in numbers)
        efficiency = np.repeat([connector.efficiency for connector in connectors], counts)
        gains_kwh = np.where(kw > 0, kw * efficiency, kw / efficiency) * step_s / 3600
        if cycled_kwh:
            cycled = np.concatenate([cycled_kwh[number] for number in numbers])
            gains_kwh -= (1 / efficiency - efficiency) * cycled
        running = np.r_[0.0, gains_kwh].cumsum()
        for begin, end in pairwise(accumulate(counts, initial=0)):
            yield running[begin : end + 1] - running[begin]

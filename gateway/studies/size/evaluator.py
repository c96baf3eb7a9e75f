"""Tries each design once on every sample, and says whether it serves the fleet."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from functools import cached_property
from statistics import fmean

from gateway.site.model import MAX_CONNECTORS
from gateway.studies.size.design import Design, Prices, rating_kw
from gateway.studies.size.samples import SamplePeriod
from gateway.studies.size.trial import TrialResult, try_design

# How much emptier the batteries may end, as a share of the work's energy. A judgement: at zero, a
# sample's last duties would fail sound designs; at much more, a design could live off its
# batteries.
_DRAWN_DOWN_SHARE = 0.02
# A judgement: this many times all the load there can be leaves enough for the margin and noise.
_AMPLE_CONNECTION = 1.1


class DesignEvaluator:
    """Simulates designs on the samples, keeps the results, and says which serve the fleet.

    Several searches may ask at once, each from its own thread.
    """

    def __init__(
        self,
        samples: Sequence[SamplePeriod],
        pool: Executor,
        prices: Prices,
        late_share: float,
        on_done: Callable[[], None] = lambda: None,
    ) -> None:
        self.samples, self.prices = samples, prices
        self.site = samples[0].study.inputs.site
        self.written = Design.of(self.site)
        self.building_kw = samples[0].building_peak_kw
        self._pool, self._late_share, self._on_done = pool, late_share, on_done
        self._trials: dict[Design, list[Future[TrialResult]]] = {}
        self._lock = threading.Lock()

    @cached_property
    def ample(self) -> Design:
        """Twice the chargers or more, one for each vehicle, on a connection that never binds."""
        connectors = len(self.site.connectors)
        times = max(2, math.ceil(len(self.site.fleet) / connectors))
        times = min(times, MAX_CONNECTORS // connectors)
        design = self.written._replace(chargers=tuple(times * n for n in self.written.chargers))
        all_kw = math.ceil(_AMPLE_CONNECTION * (self.building_kw + rating_kw(self.site, design)))
        return design._replace(limit_kw=max(design.limit_kw, all_kw))

    @property
    def tried(self) -> list[Design]:
        return sorted(self._trials)

    def start(self, *designs: Design) -> None:
        with self._lock:
            for design in (design for design in designs if design not in self._trials):
                futures = [self._pool.submit(try_design, s, design) for s in self.samples]
                self._trials[design] = futures
                for future in futures:
                    future.add_done_callback(lambda _: self._on_done())

    def results(self, design: Design) -> list[TrialResult]:
        self.start(design)
        return [future.result() for future in self._trials[design]]

    def total(self, design: Design) -> TrialResult:
        """Over all samples: the highest peak, the mean cost, and the sum of the rest."""
        results = self.results(design)
        return TrialResult(*map(sum, zip(*results, strict=True)))._replace(
            peak_kw=max(result.peak_kw for result in results),
            running_cost=fmean(result.running_cost for result in results),
        )

    def cost(self, design: Design) -> float:
        return self.total(design).running_cost + self.prices.a_year(self.site, design)

    def serves(self, design: Design) -> bool:
        """What ample equipment cannot cure, such as too few vehicles, is not held against it."""
        self.start(self.written, self.ample, design)
        own = self.total(design)
        best = min(self.total(self.written), self.total(self.ample), key=self._faults)
        work_kwh = sum(sample.work_kwh for sample in self.samples)
        return (
            design.limit_kw >= self.building_kw
            and own.missed <= best.missed + self._late_share * own.work + 1e-6
            and own.reserve_breaches <= best.reserve_breaches
            and own.drawn_down_kwh <= best.drawn_down_kwh + _DRAWN_DOWN_SHARE * work_kwh
        )

    def _faults(self, total: TrialResult) -> tuple[float, float]:
        return total.missed + total.reserve_breaches, total.drawn_down_kwh

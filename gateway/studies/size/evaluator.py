"""Tries each design at most once on each sample, and says whether it serves the fleet."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from statistics import fmean

from gateway.site.model import MAX_CONNECTORS
from gateway.studies.fleet.study import FleetStudy
from gateway.studies.size.design import Design, Prices, kinds_of, rating_kw
from gateway.studies.size.estimates import work_by_kind
from gateway.studies.size.samples import SamplePeriod, Subject, whole_file
from gateway.studies.size.trial import TrialResult, try_design

# How much emptier the batteries may end, as a share of the work's energy. A judgement: at zero, a
# sample's last duties would fail sound designs; at much more, a design could live off its
# batteries.
DRAWN_DOWN_SHARE = 0.02
# Where even ample equipment ends emptier, the gateway chose not to refill after the last duties,
# which would have raised the peak. How much it leaves differs between designs, by up to this share
# of a mean duty's energy. A judgement, from depots of two to ten vehicles.
_LAST_DUTY_SHARE = 0.5
# A judgement: this many times all the load there can be leaves enough for the margin and noise.
_AMPLE_CONNECTION = 1.1
# A judgement: one duty in a thousand, so that no single mishap buys a charger.
_USUAL_LATE_SHARE = 0.001

Samples = Sequence[SamplePeriod]


class DesignEvaluator:
    """Simulates designs on the samples, keeps the results, and says which serve the fleet.

    Several searches may ask at once, each from its own thread.
    """

    def __init__(
        self,
        whole: Subject,
        samples: Samples,
        pool: Executor,
        prices: Prices,
        late_share: float | None = None,
        on_done: Callable[[], None] = lambda: None,
    ) -> None:
        self.samples, self.prices = samples, prices
        self.first_seed = [sample for sample in samples if not sample.seed]
        """What a search tries its steps on. Only its answer meets the other seeds."""
        self.whole = whole_file(whole, samples)
        self.depot = samples[0].depot
        self.site, self.building_kw = self.depot.site, self.depot.building_kw
        self.work = (
            work_by_kind(self.site, whole.scenario.tasks) if isinstance(whole, FleetStudy) else {}
        )
        """By kind of vehicle. It is empty for sessions."""
        self.written = Design.of(self.site)
        self.reference = self.written
        """The site as written, with more vehicles once it is known to lack them."""
        self.late_share = _USUAL_LATE_SHARE if late_share is None else late_share
        self.strict_late_share = late_share or 0.0
        """For the vehicles and the combined design, no duty is late unless the user allows it."""
        self._pool, self._on_done = pool, on_done
        self._trials: dict[tuple[Design, SamplePeriod], Future[TrialResult]] = {}
        self._lock = threading.Lock()

    def ample(self, design: Design) -> Design:
        """Twice its chargers or more, one for each vehicle, on a connection that never binds."""
        tables = list(zip(self.site.chargers, design.chargers, strict=True))
        fleet = dict(zip(kinds_of(self.site), design.vehicles, strict=True))
        times = 2
        for group, _ in tables:
            kinds = [kind for kind in fleet if group.fits(kind)]
            plugs = sum(n * g.connectors for g, n in tables if any(map(g.fits, kinds)))
            times = max(times, math.ceil(sum(fleet[kind] for kind in kinds) / max(1, plugs)))
        times = min(times, MAX_CONNECTORS // sum(n * g.connectors for g, n in tables))
        design = design.with_chargers(tuple(times * n for n in design.chargers))
        all_kw = math.ceil(_AMPLE_CONNECTION * (self.building_kw + rating_kw(self.site, design)))
        return design._replace(limit_kw=max(design.limit_kw, all_kw))

    @property
    def simulations(self) -> int:
        return len(self._trials)

    @property
    def tried(self) -> dict[Design, Samples]:
        """Each design, with the samples that it has met."""
        met = {d: [s for s in self.samples if (d, s) in self._trials] for d, _ in self._trials}
        return {design: met[design] for design in sorted(met) if met[design]}

    def start(self, designs: Sequence[Design], samples: Samples) -> None:
        with self._lock:
            for key in ((design, sample) for design in designs for sample in samples):
                if key not in self._trials:
                    self._trials[key] = self._pool.submit(try_design, key[1], key[0])
                    self._trials[key].add_done_callback(lambda _: self._on_done())

    def results(self, design: Design, samples: Samples | None = None) -> list[TrialResult]:
        """Here and below, all the samples are meant unless some are given."""
        samples = samples or self.samples
        self.start([design], samples)
        return [self._trials[design, sample].result() for sample in samples]

    def total(self, design: Design, samples: Samples | None = None) -> TrialResult:
        """The highest peak, the mean costs, and the sum of the rest."""
        results = self.results(design, samples)
        return TrialResult(
            sum(result.work for result in results),
            sum(result.missed for result in results),
            sum(result.reserve_breaches for result in results),
            sum(max(0.0, result.drawn_down_kwh) for result in results),
            max(result.peak_kw for result in results),
            fmean(result.daily_cost for result in results),
            fmean(result.monthly_cost for result in results),
            [kind for result in results for kind in result.kinds],
        )

    def cost(self, design: Design, samples: Samples | None = None) -> float:
        equipment = sum(self.prices.a_year(self.site, design).values())
        return self.total(design, samples).running_cost + equipment

    def faultless(self, design: Design, samples: Samples | None = None) -> bool:
        return self._within(design, samples, TrialResult(), 0.0)

    def yardstick(self, samples: Samples | None = None) -> Design:
        """An ample design is simulated only if the reference has faults that it might cure."""
        if self.faultless(self.reference, samples):
            return self.reference
        designs = self.reference, self.ample(self.reference)
        return min(designs, key=lambda design: faults(self.total(design, samples)))

    def serves(self, design: Design, samples: Samples | None = None) -> bool:
        """What ample equipment cannot cure, such as too few vehicles, is not held against it."""
        if design.limit_kw < self.building_kw:
            return False
        if self._within(design, samples, TrialResult(), self.late_share):
            return True
        best = self.total(self.yardstick(samples), samples)
        return self._within(design, samples, best, self.late_share)

    def noise_kwh(self, best: TrialResult) -> float:
        """How much emptier than the best design one run may end by chance."""
        duties = sum(work.duties for work in self.work.values())
        if not duties or best.drawn_down_kwh <= 0:
            return 0.0
        return _LAST_DUTY_SHARE * sum(work.kwh for work in self.work.values()) / duties

    def _within(
        self, design: Design, samples: Samples | None, best: TrialResult, late_share: float
    ) -> bool:
        own = self.total(design, samples)
        noise_kwh = self.noise_kwh(best)
        slack_kwh = sum(
            max(DRAWN_DOWN_SHARE * sample.work_kwh, noise_kwh) for sample in samples or self.samples
        )
        # Cloud on the last day leaves the batteries emptier, which is priced and no fault of the
        # panels. Whether the rest of the design suffices is tried with no sun.
        drawn_down_kwh = 0.0 if design.solar_kw else own.drawn_down_kwh
        return (
            own.missed <= best.missed + late_share * own.work + 1e-6
            and own.reserve_breaches <= best.reserve_breaches
            and drawn_down_kwh <= best.drawn_down_kwh + slack_kwh
        )


def faults(total: TrialResult) -> tuple[float, float]:
    """By which designs are ranked, the best lowest."""
    return total.missed + total.reserve_breaches, total.drawn_down_kwh

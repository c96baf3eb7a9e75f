"""The live controller, wired straight to the simulators' physics, on simulated time."""

import math
from collections.abc import Callable, Sequence

from gateway.control.clock import SimulatedClock
from gateway.control.controller import Controller
from gateway.control.depot import Depot
from gateway.control.guidance import Desk, Policy
from gateway.control.history import History
from gateway.control.meters import MeterRules
from gateway.control.records import Recorder, discard
from gateway.control.values import Answer, Needs, Order
from gateway.site.model import Site
from optimizer.tariff import Tariff
from simulators.physics import Battery, PowerStage

_MOST_CYCLES_A_STEP = 4


class Rig:
    """Links are perfect here: orders arrive at once and meters are read together.

    Build the policy and desks on `rig.depot`, hand them to `start`, then call `plug`, `unplug`
    and `step` as the scenario goes. The controller learns only what a charger would tell it.
    """

    controller: Controller

    def __init__(
        self,
        site: Site,
        tariff: Tariff,
        start: float,
        *,
        step_s: float = 300.0,
        has_load: bool = True,
        history: History | None = None,
        record: Recorder = discard,
    ) -> None:
        if site.policy.mode == "shadow":
            site = site.changed(policy=site.policy.model_copy(update={"mode": "control"}))
        self.tariff = tariff
        self.step_s = step_s
        self.clock = SimulatedClock(start)
        meters = [MeterRules("The site meter")] if has_load else []
        self.depot = Depot(site, self.clock, meters=meters, history=history, record=record)
        self.stages = {
            name: PowerStage(spec.max_kw, spec.max_discharge_kw, spec.min_kw, spec.efficiency)
            for name, spec in site.outlets.items()
        }
        self._orders: dict[str, Order] = {}
        self._plugged: dict[str, bool] = {}
        self._sessions = 0
        for charger_id in {spec.charger_id for spec in site.outlets.values()}:
            self.depot.charger_connected(charger_id, "2.1")
        for name in site.outlets:
            self.depot.outlet_status(name, "Available")
            self.depot.fallback_answered(name, stored=True)

    def start(self, policy: Policy, desks: Sequence[Desk] = ()) -> None:
        self.controller = Controller(self.depot, self.tariff, policy, desks, step_s=self.step_s)

    def plug(
        self,
        outlet_id: str,
        battery: Battery,
        id_tag: str | None = None,
        needs: Needs | None = None,
        *,
        reports_soc: bool = True,
    ) -> None:
        """Without `reports_soc` the charger tells no state of charge, as on AC."""
        self._sessions += 1
        self.stages[outlet_id].plug(battery)
        self._plugged[outlet_id] = reports_soc
        self._orders.pop(outlet_id, None)
        self.depot.session_started(outlet_id, str(self._sessions), id_tag)
        self.depot.needs_reported(outlet_id, needs or Needs())

    def unplug(self, outlet_id: str) -> None:
        self.stages[outlet_id].unplug()
        self._plugged.pop(outlet_id, None)
        self.depot.session_ended(outlet_id)

    def step(self, load_kw: float = 0.0) -> dict[str, float]:
        """Run one step behind that building load. Returns each plugged outlet's mean kW."""
        for _ in range(_MOST_CYCLES_A_STEP):
            self._meter(load_kw, lambda name: self.stages[name].settles_at_kw(self._order_kw(name)))
            spans, intents = self.depot.spans, dict(self.depot.intents)
            orders = self.controller.cycle()
            for order in orders:
                self._orders[order.outlet_id] = order
                self.depot.order_answered(order, Answer.ACCEPTED)
            # Live, the next cycle is a second away; here it would be a whole step.
            news = self.depot.spans != spans or self.depot.intents != intents
            if not news and not (orders and self.controller.leases.waiting):
                break
        mean_kw = {name: self._run(name) * 3600 / self.step_s for name in self._plugged}
        # The meters read this all through the step. It is booked, and decides nothing.
        self._meter(load_kw, mean_kw.__getitem__, with_soc=False)
        self.controller.measure()
        self.clock.advance(self.step_s)
        return mean_kw

    def finish(self, load_kw: float) -> None:
        """One last cycle, which books the last step and settles what ended with it."""
        self._meter(load_kw, lambda name: self.stages[name].kw)
        self.controller.cycle()

    def _order_kw(self, name: str) -> float:
        order, now = self._orders.get(name), self.clock.now()
        if order is None or now >= order.expires:
            return self.depot.site.outlets[name].fallback_kw
        return order.kw if now < order.rests else 0.0

    def _run(self, name: str) -> float:
        stage, order, kw = self.stages[name], self._orders.get(name), self._order_kw(name)
        held_s = order.rests - self.clock.now() if order and kw < 0 else math.inf
        if held_s >= self.step_s:
            return stage.step(kw, self.step_s)
        return stage.step(kw, held_s) + stage.step(0.0, self.step_s - held_s)

    def _meter(self, load_kw: float, kw_of: Callable[[str], float], with_soc: bool = True) -> None:
        site_kw = load_kw
        for name, reports_soc in self._plugged.items():
            battery, kw = self.stages[name].battery, kw_of(name)
            self.depot.metered(
                name, kw, battery.soc if battery and reports_soc and with_soc else None
            )
            site_kw += kw
        self.depot.site_meter_read(0, site_kw)

"""What decisions and stand-downs say. An event asks for 50 kW from 17:00 to 18:00, and should net
94. It pays 2 a kWh, and a kWh missed costs 3."""

from datetime import timedelta
from types import SimpleNamespace

import pytest

from gateway.common.errors import InputError
from gateway.web.event_changes import Decision, NewStandDown, decide_event, stand_down, stand_up
from gateway.web.mutations import Operator
from tests.gateway.demand_response.bench import NOON, EventBench, call, make_site
from tests.gateway.demand_response.test_event_money import taking_part


class Desk:
    """An operator at an event bench."""

    def __init__(self, bench):
        self.bench, self.logged, self._endings = bench, [], {}
        runtime = SimpleNamespace(
            state=bench.state,
            site=bench.state.site,
            event_manager=bench.manager,
            tariff=SimpleNamespace(currency="USD"),
            store=SimpleNamespace(submit=self.logged.append),
        )
        self._cache = SimpleNamespace(runtime=runtime, changed=lambda: None)

    async def ask(self, route, body, *, preview=False):
        before = (self.bench.manager.summary(), self.periods, len(self.logged))
        done = await route(body, Operator(self._cache, "Kim", self._endings, preview=preview))
        if preview:
            assert (self.bench.manager.summary(), self.periods, len(self.logged)) == before
        return " ".join([done["message"], *done["warnings"]])

    @property
    def periods(self):
        return self.bench.manager.registry.opt_outs()


def period(start, end):
    return NewStandDown(start=NOON + timedelta(hours=start), end=NOON + timedelta(hours=end))


async def test_a_stand_down_says_what_leaving_a_running_event_costs():
    desk = Desk(taking_part(5.25))
    before = await desk.ask(stand_down, period(5.9, 8), preview=True)
    after = await desk.ask(stand_down, period(5.9, 8))
    event = desk.bench.shown()
    assert "a (from 17:00 until 18:00) is running, and will be left at once" in before
    assert (event["decision"], "was left at once" in after) == ("opt_out", True)
    cost = (
        f"net {event['net']:.2f} USD after a penalty of 112.50 USD, in place of 94.00 USD. "
        f"That costs about {94 - event['net']:.2f} USD."
    )
    assert before.endswith(cost) and after.endswith(cost)


async def test_a_stand_down_is_added_once_and_may_be_ended_twice():
    desk = Desk(taking_part(4))
    assert (await desk.ask(stand_down, period(6, 8), preview=True)).endswith("until 20:00.")
    assert "That costs about 94.00 USD" in await desk.ask(stand_down, period(3, 8))
    for again in (period(3, 8), period(5, 6)):
        assert "already stood the depot down from 16:00" in await desk.ask(stand_down, again)
    (held,) = desk.periods
    assert "decides again on: a" in await desk.ask(stand_up, held.id, preview=True)
    assert "Ended the stand-down" in await desk.ask(stand_up, held.id)
    assert "already ended" in await desk.ask(stand_up, held.id)
    assert (desk.periods, len(desk.logged)) == ([], 2)
    desk.bench.clock.advance(61)
    with pytest.raises(InputError, match="No stand-down"):
        await desk.ask(stand_up, held.id)
    with pytest.raises(InputError, match="end after it starts"):
        await desk.ask(stand_down, period(9, 9 + 1e-7))


async def test_a_decision_says_its_cost_and_outranks_a_stand_down():
    desk = Desk(taking_part(4))
    out, back, opt_in = (Decision(id="a", decision=d) for d in ("opt_out", "auto", "opt_in"))
    assert "That costs about 94.00 USD" in await desk.ask(decide_event, out, preview=True)
    await desk.ask(decide_event, opt_in)
    assert "stays accepted, as Kim opted in" in await desk.ask(stand_down, period(5, 8))
    assert "A stand-down touches it" in await desk.ask(decide_event, back, preview=True)
    assert "It opts out. Kim has stood the depot down" in await desk.ask(decide_event, back)
    assert "overrules the gateway" in await desk.ask(decide_event, opt_in, preview=True)


async def test_a_mandatory_event_outlasts_a_stand_down():
    desk = Desk(EventBench(make_site([{"participation": "always"}])))
    desk.bench.hear(call())
    assert "is not voluntary, and stays accepted" in await desk.ask(stand_down, period(0, 8))
    assert desk.bench.shown()["decision"] == "opt_in"
    out = Decision(id="a", decision="opt_out")
    assert "DR is mandatory" in await desk.ask(decide_event, out, preview=True)

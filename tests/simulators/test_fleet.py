"""The simulated drivers, at the far end of the broker."""

import json
from types import SimpleNamespace

from gateway.demo.simulated_fleet import fleet_peer
from tests.gateway.readiness.support import Depot


async def test_a_driver_carries_out_a_duty_that_only_the_gateway_was_told_of(tmp_path):
    depot = Depot(tmp_path)
    depot.reporting = {"TUG1": 0.9}
    depot.duty("mail", minutes=10, kwh=12)
    depot.run(60)
    now, plan = depot.clock.now(), depot.dispatcher.summary()
    order = depot.dispatcher.orders["TUG1"].as_json() | {"expires": plan["made"]}
    sent = [("plan", b"{"), ("plan", {"duties": [{"id": "odd"}]}), ("plan", plan), ("plan", plan)]

    async def messages():
        for topic, body in [*sent, ("vehicles/TUG1/order", order)]:
            payload = body if isinstance(body, bytes) else json.dumps(body).encode()
            yield SimpleNamespace(topic=SimpleNamespace(value=f"depot/{topic}"), payload=payload)

    peer = fleet_peer(depot.state.site, [], [], None, now)
    for tug in peer.ramp.tugs.values():
        tug.battery.soc = 0.9
    await peer._listen(SimpleNamespace(messages=messages()))
    for minute in range(120):
        peer.ramp.advance(now + 60 * minute)
        peer.ramp.act(now + 60 * minute, 60)
    (done,) = peer.ramp.tally.done
    assert (done.task.id, done.vehicle, done.task.energy_kwh) == ("mail", "TUG1", 12)
    assert (done.start, done.task.seconds) == (now + 540, 1800)

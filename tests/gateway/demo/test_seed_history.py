from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from gateway.common.workers import InlineWorkers
from gateway.demand_response.manager import EventManager
from gateway.demo.seed_history import seed_history
from gateway.demo.site import write_site
from gateway.files.tariff import site_tariff
from gateway.planning.rolling_horizon import RollingHorizonPolicy
from gateway.site.reader import load_site, store_path
from gateway.store import control_records, schema
from gateway.studies.harness import Harness
from protocols.demand_response.values import Event, EventListing, Interval, Signal

PEERS = {"meter_port": 1, "broker_port": 2, "web_port": 3, "ocpp_port": 4}
# Of all days, a Saturday looks back furthest for similar ones.
SATURDAY = datetime(2027, 1, 16, 10, 5, tzinfo=UTC)


@pytest.mark.long
def test_a_live_event_is_settled_against_the_history(tmp_path):
    now = SATURDAY.timestamp()
    path = write_site(tmp_path, now, PEERS | {"vtn_url": "http://127.0.0.1:5/"})
    list(seed_history(path, now))
    site = load_site(path)
    tariff = site_tariff(site)
    harness = Harness(site, tariff, now)
    with closing(schema.open_for_reading(store_path(site, path))) as connection:
        harness.state.history.merge(control_records.history(connection, now))
    manager = EventManager(harness.state, tariff=tariff)
    policy = RollingHorizonPolicy(harness.state, tariff, InlineWorkers(), harness.cadence)
    harness.start(policy, [manager])
    end = SATURDAY + timedelta(minutes=5)
    signal = Signal("LOAD_DISPATCH", "setpoint", (Interval(SATURDAY, end, 90.0),))
    event = Event("live", SATURDAY, end, (signal,), program="urn:example:program")
    manager.receive("openadr", EventListing([event], complete=False))
    for _ in range(4):
        harness.step(100)
    (shown,) = manager.summary()
    assert shown["settlement"]["note"].startswith("Against 4 similar days")
    assert shown["settlement"]["delivered_kw"] == pytest.approx(50, abs=10)

"""Leases start at once and end on time, whatever a charger's clock and timestamps say."""

import time

import pytest

from gateway.state.setpoints import SetpointResult
from protocols.ocpp import clock
from protocols.ocpp.timing import LeaseTimer
from protocols.ocpp.values import Lease, Start
from simulators.chargers import Quirk
from tests.gateway.adapters.ocpp.harness import DC, SILENCE, VERSIONS, near, until

HOUR = 3600
ERRORS = [(0, HOUR), (0, -HOUR), (HOUR, 0), (-HOUR, 0), (40, 0), (-40, 0), (HOUR, -2 * HOUR)]
"""Of the clock, and of the stamps on top of that."""


def setpoint_kw(charger, moment):
    """At that true time."""
    hardware = charger.hardware
    return hardware.setpoint_kw(hardware.connectors[1], hardware.now() + moment - time.time())


async def holds_on_time(gateway, charger, kw=30):
    setpoint = gateway.send(kw, seconds=50)
    assert await gateway.answer(setpoint) is SetpointResult.ACCEPTED
    assert near(setpoint_kw(charger, time.time()), kw)
    assert near(setpoint_kw(charger, setpoint.expires - 10), kw)
    later = (setpoint.expires + seconds for seconds in (1, 60, HOUR - 25, 2 * HOUR - 25))
    assert [setpoint_kw(charger, moment) for moment in later] == pytest.approx([5] * 4)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize(("clock_s", "stamp_s"), ERRORS)
async def test_the_first_lease_starts_at_once_and_ends_on_time(gateway, version, clock_s, stamp_s):
    await gateway.start()
    errors = {"clock_skew_seconds": clock_s, "stamp_error_seconds": stamp_s}
    await holds_on_time(gateway, await gateway.charging(version, **errors))


async def test_local_time_without_an_offset_does_not_lengthen_a_lease(gateway, monkeypatch):
    monkeypatch.setattr(clock, "_PROOF_SECONDS", 0.1)
    await gateway.start()
    charger = await gateway.charging("1.6", Quirk.LOCAL_TIME_WITHOUT_OFFSET)
    await until(lambda: ("charger_clock", "C1") in gateway.alarms())
    await holds_on_time(gateway, charger)
    await until(lambda: near(gateway.kw(), 30))


@pytest.mark.parametrize(
    ("version", "clock_s", "stamp_s"), [("1.6", -HOUR, 0), ("2.0.1", 0, HOUR), ("2.1", HOUR, 0)]
)
async def test_the_first_lease_after_a_restart_is_on_time(gateway, version, clock_s, stamp_s):
    """The charger sends no meter value of its own accord, so it has to be asked for one."""
    await gateway.start()
    errors = {"clock_skew_seconds": clock_s, "stamp_error_seconds": stamp_s}
    charger = await gateway.charging(version, meter_seconds=60, dynamic_profiles=True, **errors)
    await gateway.restart()
    await until(lambda: gateway.connector().online)
    await holds_on_time(gateway, charger)


@pytest.mark.parametrize(("clock_s", "stamp_s"), ERRORS[:4])
async def test_without_relative_profiles_a_lease_is_never_long_nor_counted_on(
    gateway, clock_s, stamp_s
):
    await gateway.start()
    errors = {"clock_skew_seconds": clock_s, "stamp_error_seconds": stamp_s}
    charger = await gateway.charging("2.0.1", Quirk.NO_RELATIVE_PROFILES, **errors)
    setpoint = gateway.send(30)
    assert await gateway.answer(setpoint) is SetpointResult.UNKNOWN
    assert near(setpoint_kw(charger, setpoint.expires + 1), 5)
    assert "schedule_clock" in gateway.state.alarms.active["charger_timing", "C1"].message

    gateway.reload(DC | {"schedule_clock": "timestamps" if clock_s else "utc"})
    await holds_on_time(gateway, charger)
    assert ("charger_timing", "C1") not in gateway.alarms()


async def test_a_clock_error_that_the_stamps_hide_is_met_by_the_site_file(gateway):
    await gateway.start(DC | {"schedule_clock": "transaction"})
    errors = {"clock_skew_seconds": -HOUR, "stamp_error_seconds": HOUR}
    await holds_on_time(gateway, await gateway.charging("1.6", **errors))


async def test_a_relative_lease_counts_from_when_the_vehicle_is_authorized(gateway):
    await gateway.start()
    peer = await gateway.dial("2.0.1")
    await peer.event("Started", 0, ahead=HOUR - 500, offline=True)
    await peer.event("Updated", 1, ahead=HOUR, idToken={"idToken": "TUG1", "type": "Local"})
    assert await gateway.setpoint(30, seconds=50) is SetpointResult.ACCEPTED
    (profile,) = peer.profiles()
    assert profile["chargingProfileKind"] == "Relative"
    assert 45 <= profile["chargingSchedule"][0]["duration"] <= 51


async def test_no_lease_is_sent_while_the_first_stamp_may_be_on_its_way(gateway):
    await gateway.start()
    peer = await gateway.dial(answers={"TriggerMessage": SILENCE})
    await peer.call("StatusNotification", connectorId=1, status="Charging", errorCode="NoError")
    assert await gateway.setpoint(30) is SetpointResult.REFUSED
    assert not peer.profiles()
    await peer.meter(None, watts=5000)
    assert await gateway.setpoint(30) is SetpointResult.ACCEPTED


class StampingStation:
    """A station that stamps a message every ten seconds, in a transaction that began at 0."""

    def __init__(self, offset_s):
        self.epoch, self.steady = 1_900_000_000, 0
        self.clock = clock.StationClock(lambda: self.epoch + self.steady, lambda: self.steady)
        self.timer = LeaseTimer(self.clock)
        self.start = Start(self.epoch + offset_s)

    def hear(self, *offsets_s):
        for offset_s in offsets_s:
            self.steady += 10
            self.clock.learn(clock.write_time(1_900_000_000 + self.steady + offset_s))
            timing = self.timer.timing(Lease(1, "7", 30, 60, start=self.start))
        return timing.is_sure, timing.elapsed_seconds


@pytest.mark.parametrize(
    ("first_s", "then_s", "timing"),
    [
        (0, [0], (True, None)),
        (0, [-20], (True, None)),  # a late message
        (0, [HOUR], (False, 30)),  # one stamp from the future
        (HOUR, [HOUR - 20], (False, 30)),
        (HOUR, [-500, 0, HOUR], (False, 50)),  # a replay, which passes through our own time
        (HOUR, [2 * HOUR] * 2, (False, None)),  # summer time, or a step of its clock
        (-HOUR, [-2 * HOUR] * 2, (False, None)),
        (-HOUR, [0], (True, None)),  # its clock has been set
    ],
)
def test_the_time_since_the_start_is_never_overrated(first_s, then_s, timing):
    assert StampingStation(first_s).hear(first_s, first_s, *then_s) == timing


@pytest.mark.parametrize("offset_s", [0, HOUR])
@pytest.mark.parametrize(
    ("behind_s", "counted_on"), [([15, 15], False), ([15, 15, 0, 0], True), ([15] * 7, True)]
)
def test_a_lease_that_late_stamps_may_cut_short_is_not_counted_on(offset_s, behind_s, counted_on):
    station = StampingStation(offset_s)
    station.hear(offset_s, offset_s, *(offset_s - seconds for seconds in behind_s))
    timing = station.timer.timing(Lease(1, "7", 30, 60, start=station.start))
    assert timing.is_guess is not counted_on


@pytest.mark.parametrize("step_s", [HOUR, -HOUR])
def test_a_step_of_our_own_clock_moves_no_lease(step_s):
    right, wrong = StampingStation(0), StampingStation(600)
    right.hear(0, 0), wrong.hear(600, 600)
    right.epoch, wrong.epoch = right.epoch + step_s, wrong.epoch + step_s
    assert (right.hear(0), wrong.hear(600)) == ((True, None), (False, 30))
    assert right.timer.timing(Lease(1, "7", 30, 60)).now == 1_900_000_030


def test_stamps_that_jumped_while_the_gateway_was_down_are_not_counted_as_time():
    station = StampingStation(HOUR)
    station.start = station.start._replace(most_age_seconds=20)
    assert station.hear(2 * HOUR, 2 * HOUR) == (False, None)


@pytest.mark.parametrize(("clock_s", "stamp_s"), ERRORS[:4])
async def test_a_departure_is_put_right_from_the_first_session(gateway, clock_s, stamp_s):
    await gateway.start()
    errors = {"clock_skew_seconds": clock_s, "stamp_error_seconds": stamp_s}
    leaves = time.time() + 1800
    await gateway.charging("2.0.1", plug={"departure": leaves, "target_soc": 0.8}, **errors)
    assert near(await until(lambda: gateway.connector().session.needs.departure), leaves, within=60)

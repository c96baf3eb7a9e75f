"""Control sees the grid side only, on whichever side a DC charger limits and meters."""

import pytest

from gateway.adapters.ocpp.configs import stations_of
from gateway.common.errors import InputError
from protocols.ocpp.clock import StationClock
from protocols.ocpp.metering import read_meter_values
from simulators.chargers import Quirk
from tests.gateway.adapters.ocpp.harness import AC, DC, VERSIONS, near, until

LOSSY = DC | {"efficiency": 0.8, "max_discharge_kw": 30, "power_side": None}


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize(
    ("stated", "true", "charging", "discharging"),
    [
        ("vehicle", "vehicle", 1, 1),
        ("grid", "grid", 1, 1),
        (None, "vehicle", 1, 0.8),
        (None, "grid", 0.8, 1),
    ],
)
async def test_the_grid_side_never_passes_its_setpoint(
    gateway, version, stated, true, charging, discharging
):
    """The last two figures are the share of each setpoint that the grid side then carries."""
    await gateway.start(LOSSY | {"power_side": stated, "negative_limit_discharge": True})
    quirks = [Quirk.NEGATIVE_LIMIT_DISCHARGE] + [Quirk.DC_OUTPUT_SIDE] * (true == "vehicle")
    charger = await gateway.charging(version, *quirks, efficiency=0.8)
    await until(lambda: near(charger.kw, 5 * charging) and near(gateway.kw(), 5))
    await until(lambda: gateway.connector().session.needs.bidirectional or version != "2.1")
    for kw, share in ((40, charging), (-20, discharging)):
        await gateway.setpoint(kw)
        await until(
            lambda kw=kw, true_kw=kw * share: near(charger.kw, true_kw) and near(gateway.kw(), kw)
        )
    stage = charger.hardware.connectors[1].stage
    stage.imported_kwh, stage.exported_kwh = stage.imported_kwh + 0.05, stage.exported_kwh + 0.05
    await gateway.setpoint(0)
    await until(lambda: near(gateway.kw(), 0))
    charger.unplug()
    (row,) = await until(lambda: [row for row in gateway.rows() if row.reason])
    assert row.charged_kwh * charging == pytest.approx(charger.charged_kwh, abs=0.002)
    assert row.discharged_kwh * discharging == pytest.approx(charger.discharged_kwh, abs=0.004)
    assert not row.flags and not gateway.alarms()


@pytest.mark.parametrize(("quirks", "kw"), [([Quirk.DC_OUTPUT_SIDE], 80), ([], 76)])
async def test_a_site_file_without_the_key_holds_its_limit_with_no_alarm(gateway, quirks, kw):
    await gateway.start(DC | {"ids": ["C1", "C2"], "power_side": None}, limit_kw=80)
    chargers = [await gateway.charging("1.6", *quirks, name=name) for name in ("C1", "C2")]
    gateway.control()
    await until(lambda: all(near(gateway.kw(name), 40) for name in ("C1", "C2")))
    assert near(sum(charger.kw for charger in chargers), kw) and not gateway.alarms()


async def test_a_grid_side_charger_is_not_converted_below_its_minimum(gateway):
    await gateway.start(LOSSY | {"min_kw": 5})
    charger = await gateway.charging(min_kw=5)
    await until(lambda: near(charger.kw, 5))


async def test_the_vehicles_own_limits_are_converted(gateway):
    await gateway.start(LOSSY | {"power_side": "vehicle"})
    await gateway.charging("2.1", Quirk.DC_OUTPUT_SIDE, efficiency=0.8)
    await until(lambda: gateway.connector().session.needs.max_kw)
    needs = gateway.connector().session.needs
    assert (needs.max_kw, needs.max_discharge_kw) == pytest.approx((50, 30))


@pytest.mark.parametrize(
    ("samples", "kw"),
    [
        ([("Import", "Inlet", 40)], 40),
        ([("Export", "Inlet", 20)], -20),
        ([("Import", "Outlet", 32), ("Import", "Inlet", 99)], 40),
    ],
)
async def test_power_at_the_inlet_is_on_the_grid_side_already(gateway, samples, kw):
    (config,) = stations_of(gateway.site_of(LOSSY | {"power_side": "vehicle"}))
    values = [
        {"measurand": f"Power.Active.{way}", "location": place, "value": value, "unit": "kW"}
        for way, place, value in samples
    ]
    (reading,) = read_meter_values([{"sampledValue": values}], config, StationClock())
    assert reading.kw == pytest.approx(kw)


async def test_an_ac_charger_has_one_side(gateway):
    with pytest.raises(InputError, match="remove power_side"):
        gateway.site_of(AC | {"power_side": "vehicle"})

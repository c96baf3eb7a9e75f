"""Numbers in registers, the site file's points, and the probe."""

import struct

import pytest

from gateway.adapters.meter.probe import probe_meters
from gateway.common.errors import InputError
from protocols.modbus.registers import decode
from simulators.ems import Ems, Fault
from tests.gateway.adapters.support import Registers, meter, words
from tests.sites import make_site

FLOAT = {"address": 3059, "type": "float32", "unit": "kW"}


@pytest.mark.parametrize(
    ("held", "kind", "order", "value"),
    [
        ([0x42F7, 0x0000], "float32", "ABCD", 123.5),
        ([0x0000, 0x42F7], "float32", "CDAB", 123.5),
        ([0xF742, 0x0000], "float32", "BADC", 123.5),
        ([0x0000, 0xF742], "float32", "DCBA", 123.5),
        ([0, 0, 0xE000, 0x405E], "float64", "CDAB", 123.5),
        ([0xFFFF, 0xFF85], "int32", "ABCD", -123),
        ([0x0002, 0x0001], "uint32", "CDAB", 65538),
        ([0xFFFF] * 4, "int64", "ABCD", -1),
        ([0x85FF], "int16", "BADC", -123),
        ([0x8000], "int16", "ABCD", None),
        ([0xFFFF], "uint16", "ABCD", None),
        ([0x8000, 0], "int32", "ABCD", None),
        ([0xFFFF] * 2, "uint32", "ABCD", None),
        ([0x8000, 0, 0, 0], "int64", "ABCD", None),
        ([0xFFC0, 0], "float32", "ABCD", None),
        ([0x7F80, 0], "float32", "ABCD", None),
    ],
)
def test_decoding(held, kind, order, value):
    assert decode(held, kind, order) == value


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"power": None}, "add power"),
        ({"power": {"address": 1, "unit": "kW"}}, "add type"),
        ({"power": {"address": 1, "type": "int16"}}, "add unit"),
        ({"power": FLOAT | {"adress": 1}}, "Did you mean address"),
        ({"power": FLOAT | {"address": 65535}}, "past 65535"),
        ({"power": FLOAT | {"scale": 0}}, "scale of 0"),
        ({"power": FLOAT | {"scale_address": 1}}, "too far"),
        ({"power": {"object": "analog-input,1"}}, "needs address"),
        ({"power": {"sunspec": "meter.AphA"}}, "another quantity"),
        ({"price": FLOAT}, "only a power has a unit"),
        ({"protocol": "bacnet", "power": {"object": "device,1"}}, "analog-input,1"),
        ({"model": "iem"}, "schneider-iem3000"),
        ({"model": "absent.toml"}, "cannot read"),
        ({"host": "10.0.0.5:502"}, "the port has a key"),
        ({"host": "a..b"}, "not a host name"),
        ({"poll_seconds": 10}, "max_age_seconds"),
        ({"device_id": 256}, "255 at most"),
    ],
)
def test_a_wrong_meter_is_refused_with_the_remedy(tmp_path, keys, said):
    with pytest.raises(InputError, match=rf"\[meter\].*{said}"):
        make_site(tmp_path, meter=meter(502) | keys)


def test_a_map_of_the_users_own_can_be_overruled(tmp_path):
    (tmp_path / "own.toml").write_text('power = { address = 7, type = "int32", unit = "W" }')
    site = make_site(tmp_path, meter=meter(502, power=None, model="own.toml"))
    assert site.changed().meter.power.address == 7
    assert make_site(tmp_path, meter=meter(502, model="own.toml")).meter.power.address == 3059


SWAPPED = words(">f", 123.4)[::-1]


@pytest.mark.parametrize(
    ("held", "point", "hint"),
    [
        ((3059, SWAPPED), {}, 'order = "CDAB" it reads 123.4 kW'),
        ((3058, [*words(">f", 123.4), 0x1234]), {}, "address = 3058 it reads 123.4 kW"),
        ((3060, words(">f", 123.4)), {}, "address = 3060 it reads 123.4 kW"),
        ((3059, words(">f", 123400)), {}, 'unit = "W" it reads 123.4 kW'),
        ((3059, words(">f", 123.4)), {"unit": "W"}, 'unit = "kW" it reads 123.4 kW'),
        ((3059, words(">f", 123.4), 4), {}, "function = 4 it reads 123.4 kW"),
        ((3059, words(">f", 123.4)), {"address": 43060}, "address = 3059 and function = 3"),
        ((3059, words(">i", -50)), {"type": "uint32"}, 'type = "int32" it reads -50 kW'),
        ((3059, words(">i", 120)), {}, 'type = "int32" it reads 120 kW'),
        ((3059, words(">f", -123.4)), {}, "export_positive"),
        ((3059, [0, 0]), {}, "exactly 0"),
    ],
)
async def test_the_probe_names_the_likely_mistake(tmp_path, held, point, hint):
    async with Registers() as device:
        device.put(*held)
        site = make_site(tmp_path, meter=meter(device.port, power=FLOAT | point))
        (finding,) = await probe_meters(site)
    assert hint in finding.hints[0]


async def test_the_probe_is_content_with_a_right_point(tmp_path):
    async with Registers() as device:
        device.put(10, struct.unpack("<2H", struct.pack("<i", -1234)))
        point = {"address": 10, "type": "int32", "order": "CDAB", "unit": "kW", "scale": -0.1}
        (finding,) = await probe_meters(make_site(tmp_path, meter=meter(device.port, power=point)))
    assert (finding.value, finding.problem, finding.hints) == (pytest.approx(123.4), None, ())
    assert len(device.asked) == 1


async def test_the_probe_reports_a_device_that_is_not_there(tmp_path, free_port):
    (finding,) = await probe_meters(make_site(tmp_path, meter=meter(free_port())))
    assert finding.value is None
    assert "cannot connect" in finding.problem


async def test_bacnet_units_objects_and_flags(tmp_path):
    async with Ems(100, modbus=None, bacnet=("127.0.0.1", 0), flicker_kw=0) as ems:

        async def probed(**point):
            table = meter(ems.bacnet[1], "bacnet", power=point)
            return (await probe_meters(make_site(tmp_path, meter=table)))[0]

        assert (await probed(object="analogInput:1")).value == 100
        assert "are amperes" in (await probed(object="AI11")).problem
        assert "unknown-object" in (await probed(object="av,9")).problem
        overruled = await probed(object="AI 1", unit="W")
        assert overruled.value == pytest.approx(0.1)
        assert "in kilowatts" in overruled.hints[0]
        ems.fault = Fault.FLAGGED
        assert "fault flag" in (await probed(object="AI 1")).problem

"""`demo SITE`."""

import asyncio
import io
import json
import logging
import re
import socket
import time
from datetime import date, datetime
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import aiohttp
import pytest
from pydantic import BaseModel
from rich.console import Console
from typer.testing import CliRunner

from benchmarks.live.process import until
from gateway.cli.main import app
from gateway.common.errors import InputError
from gateway.demo.own_site import launcher
from gateway.demo.own_site.building import building_of, peak_so_far
from gateway.demo.own_site.meters import circuit_meters, site_meters
from gateway.demo.own_site.stand_in import KEPT, Peers, left_out, write_stand_in
from gateway.demo.own_site.work import work_of
from gateway.dispatch.filed_legs import flights_of
from gateway.files.options import FileOptions
from gateway.files.tariff import site_tariff
from gateway.service.checks import load_runnable
from gateway.site.base import Address
from gateway.site.model import Site
from gateway.site.reader import load_site
from gateway.studies.fleet.scenario import FleetScenario
from tests.sites import METER, NOON, make_site, write_site

FILES = FileOptions()
# Every real address, file and secret below holds this word. None of them exists.
REAL = "theirs"
SECRET = {"file": f"{REAL}/secret"}
PEMS = {"certificate": f"{REAL}.pem", "key": f"{REAL}.key"}
DUTY = {
    "kind": "tug",
    "count": 2,
    "starts_minutes_before_departure": 45,
    "minutes": 38,
    "energy_kwh": 7.7,
}
TUGS = {"ids": [f"TUG{n}" for n in range(4)], "kind": "tug", "capacity_kwh": 60}
DC = {"ids": ["A", "B"], "current": "dc", "max_kw": 50}
AC = {"ids": ["C"], "current": "ac", "max_kw": 7, "phase": "L2", "circuit": "panel"}
SERIAL = {"protocol": "modbus", "serial_port": f"/{REAL}/tty", "model": "eastron-sdm630"}
EVERYTHING = {
    "policy": {"mode": "shadow", "lease_seconds": 120, "load_forecast": f"{REAL}.csv"},
    "meter": {
        "protocol": "bacnet",
        "host": f"{REAL}.invalid",
        "power": {"object": "analog-input,7"},
        "solar": {"object": "analog-input,8", "host": f"{REAL}-solar.invalid"},
        "min_load_kw": 12,
    },
    "extra_meters": [
        {
            "protocol": "modbus",
            "host": f"{REAL}.invalid",
            "model": "sunspec",
            "includes_chargers": False,
        }
    ],
    "circuits": [{"id": "panel", "limit_amps": 63, "other_load_kw": 6, "meter": SERIAL}],
    "chargers": [
        DC | {"password": SECRET, "upstream_password": REAL, "upstream_certificate": PEMS},
        AC | {"certificate_name": REAL},
    ],
    "vehicles": [TUGS],
    "duties": [DUTY],
    "ocpp": {
        "listen": f"{REAL}.invalid:9000",
        "certificates": [PEMS],
        "upstream": f"wss://{REAL}.invalid/ocpp",
        "meter_interval_seconds": 1,
    },
    "openadr": {
        "url": f"https://{REAL}.invalid",
        "ven_name": REAL,
        "version": "3.1",
        "client_id": REAL,
        "client_secret": SECRET,
    },
    "ieee2030_5": {"url": f"https://{REAL}.invalid/dcap", "ca_file": f"{REAL}.pem", **PEMS},
    "programs": [{"name": "Relief", "match": "7", "participation": "always"}],
    "mqtt": {"host": f"{REAL}.invalid", "username": REAL, "password": SECRET, "prefix": REAL},
    "ems": {"modbus_listen": f"{REAL}.invalid:502"},
    "web": {
        "listen": f"{REAL}.invalid:80",
        "tokens": [{"name": REAL, "token": {"credential": REAL}}],
        "alarm_webhook": f"https://{REAL}.invalid/hook",
    },
    "notifications": [{"name": REAL, "url": f"json://{REAL}.invalid/alarms"}],
    "store": {"path": f"{REAL}.db"},
}


def test_the_stand_in_keeps_the_depot_and_nothing_that_is_real(tmp_path):
    name = 'Gate "7" \\ \x7f \U0001f6eb'
    program = {"name": "P", "preset": "elrp", "holidays": [date(2027, 7, 5)]}
    billing = {"earlier_peaks_kw": {"2026-08": {"any time": 640.0}}}
    theirs = make_site(
        tmp_path, {"name": name}, **EVERYTHING | {"programs": [program], "billing": billing}
    )
    at = [Address("127.0.0.1", port) for port in range(1, 7)]
    peers = Peers(*at[:2], at[2:4], {"panel": at[4]}, "http://127.0.0.1:7", at[5], "ws://[::1]:8")
    (folder := tmp_path / "demo").mkdir()
    path = write_stand_in(theirs, peers, folder, {"2027-01": 90.0}, shadow=False)

    site, _ = load_runnable(path)
    assert REAL not in path.read_text("utf-8")
    for table in ("site", "vehicles", "duties", "programs", "limits"):
        assert getattr(site, table) == getattr(theirs, table)
    assert site.billing.earlier_peaks_kw == billing["earlier_peaks_kw"] | {"2027-01": 90}
    assert (site.policy.mode, site.policy.lease_seconds) == ("control", 120)
    assert [(m.includes_chargers, m.min_load_kw) for m in site.meters] == [(True, 12), (False, 0)]
    assert (site.store.path, site.openadr.version) == (folder / "state.db", "3.1")
    assert list(left_out(theirs)) == [
        "[ems]",
        "[[notifications]]",
        "[web] alarm_webhook",
        "[policy] load_forecast",
        "the meter's solar point",
    ]


def test_no_key_that_is_kept_can_name_a_device_a_secret_or_a_live_file():
    """It fails when such a key is added to a table that is kept whole."""

    def models(annotation):
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            yield annotation
        for inner in getattr(annotation, "__args__", ()):
            yield from models(inner)

    def risky(model, keys=True):
        for key, field in model.model_fields.items():
            if keys is True or key in keys:
                if re.search(r"Secret|Address|Path|(\b|_)(url|host)", f"{key} {field.annotation}"):
                    yield key
                for inner in models(field.annotation):
                    yield from risky(inner)

    found = [
        f"{table}.{key}"
        for table, keys in KEPT.items()
        for model in models(Site.model_fields[table].annotation)
        for key in risky(model, keys)
    ]
    assert found == ["site.tariff", "billing.prices"]  # these are only read


def test_each_simulated_meter_sees_what_the_real_one_would(tmp_path):
    site = make_site(tmp_path, **EVERYTHING)
    chargers = {
        name: SimpleNamespace(kw=kw, connector_kw=lambda _, kw=kw: kw)
        for name, kw in (("A", 50), ("B", -20), ("C", 6.9))
    }
    meters = site_meters(site, lambda: 112, chargers)
    assert [meter.site_kw for meter in meters] == pytest.approx([62 + 36.9, 50])
    power, *_, l1, l2, l3 = circuit_meters(site, chargers)["panel"].values()
    assert (power, l1, l2, l3) == pytest.approx((9.9, 4.35, 34.35, 4.35), abs=0.1)


@pytest.mark.parametrize("hour", [3, 12, 23.9])
@pytest.mark.parametrize("aircraft", ["any", "wide"])
def test_made_up_flights_start_within_minutes_and_leave_vehicles_spare(tmp_path, hour, aircraft):
    now = NOON + 3600 * (hour - 12)
    site = make_site(tmp_path, vehicles=[TUGS], duties=[DUTY | {"aircraft": aircraft}])
    tasks = FleetScenario(site, flights_of(work_of(site, None, FILES, now).flights, site)).tasks
    assert now + 60 < min(task.due for task in tasks) <= now + 180
    assert sum(task.due < now + 86400 for task in tasks) >= 20
    assert max(sum(o.due <= t.due < o.due + o.seconds for o in tasks) for t in tasks) == 2


def test_files_are_played_today_by_the_local_clock_and_start_again(tmp_path):
    """1 July 2013 was a Monday in summer time, and today is a Wednesday in winter."""
    zone = ZoneInfo("America/New_York")
    rows = [f"UA{day},2013-07-0{day}T0{day}:30\n" for day in (1, 2, 3, 4)]
    (tmp_path / "flights.csv").write_text("flight,scheduled_departure\n" + "".join(rows))
    (tmp_path / "duties.csv").write_text(
        "id,start,minutes,energy_kwh,after\n"
        "gone,2013-07-01T06:00,9,1,\nhaul,2013-07-01T15:00,9,1,gone\n"
    )
    hours = [f"2013-07-{1 + h // 24:02}T{h % 24:02}:00,{h}\n" for h in range(24 * 12)]
    (tmp_path / "load.csv").write_text("time,kw\n" + "".join(hours))
    dispatch = {"schedule": "flights.csv", "duties": "duties.csv"}
    site = make_site(
        tmp_path, {"timezone": zone.key}, vehicles=[TUGS], duties=[DUTY], dispatch=dispatch
    )

    def local(moment):
        return f"{datetime.fromtimestamp(moment, zone):%d %H:%M}"

    work = work_of(site, None, FILES, NOON)
    assert [(row.flight, local(row.scheduled_departure)) for row in work.flights] == [
        ("3", "13 03:30"),
        ("4", "14 04:30"),
        ("1", "15 01:30"),
        ("2", "16 02:30"),
    ]
    assert [(duty.id, local(duty.start), duty.after) for duty in work.duties[:3]] == [
        ("haul", "13 15:00", ()),
        ("gone+1", "14 06:00", ()),
        ("haul+1", "14 15:00", ("gone+1",)),
    ]
    building = building_of(site, tmp_path / "load.csv", FILES, NOON + 60)
    assert building.kw() == 24 * 9 + 7  # Wednesday the 10th, at 07:01
    assert max(building.past_kw.items()) == (NOON - 900, 24 * 9 + 6)


@pytest.mark.parametrize(
    ("sections", "peak_kw"),
    [
        ({"meter": None}, {"2027-01": 75}),
        ({"meter": METER}, {"2027-01": 156}),
        ({"billing": {"earlier_peaks_kw": {"2027-01": 70}}}, {}),
    ],
)
def test_the_month_has_a_peak_with_room_to_charge_unless_the_file_gives_one(
    tmp_path, monkeypatch, sections, peak_kw
):
    monkeypatch.setattr(time, "time", lambda: NOON)
    site = make_site(tmp_path, **sections)
    building = building_of(site, None, FILES, NOON)
    assert peak_so_far(site, site_tariff(site), building, NOON) == peak_kw


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--flights flights.csv", "need a site file"),
        ("{site} --flights flights.csv", r"Add \[\[duties\]\]"),
        ("{site} --load {site}.csv", "site.toml.csv"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(tmp_path, monkeypatch, words, said):
    monkeypatch.setattr("gateway.cli.demo.start_logging", lambda level: None)
    command = ["demo", *words.format(site=write_site(tmp_path)).split()]
    with pytest.raises(InputError, match=said):
        CliRunner().invoke(app, command, catch_exceptions=False)


@pytest.mark.long
async def test_a_site_with_every_kind_of_link_charges_and_touches_nothing_real(
    tmp_path, monkeypatch, request
):
    path, stop, told = write_site(tmp_path, **EVERYTHING), asyncio.Event(), io.StringIO()
    assert load_site(path).policy.mode == "shadow"
    files = set(tmp_path.rglob("*"))
    monkeypatch.setattr(launcher, "stop_on_signal", lambda: stop)
    request.addfinalizer(lambda: logging.getLogger("asyncio").setLevel(logging.NOTSET))
    for name in ("STATE_DIRECTORY", "RUNTIME_DIRECTORY"):
        monkeypatch.setenv(name, str(tmp_path))
    hosts, listen = set(), socket.socket.listen
    monkeypatch.setattr(
        socket.socket, "listen", lambda s, *more: hosts.add(s.getsockname()[0]) or listen(s, *more)
    )
    setting = launcher.Setting.read(path, None, None, FILES, shadow=False)
    demo = asyncio.create_task(
        launcher.run_own_site(setting, None, 0, Console(file=told, markup=False))
    )
    try:
        await until(lambda: demo.done() or "Vehicles are charging" in told.getvalue(), 120)
        url = re.search(r"Dashboard: (\S+)#", told.getvalue())[1]
        async with aiohttp.ClientSession() as client:

            async def under_way():
                status.update(await (await client.get(f"{url}api/v1/status")).json())
                return (status["chargers_kw"] or 0) > 20 and status["events"]

            status = {}
            await until(under_way, 120)
    finally:
        stop.set()
        figures = await demo
    assert (status["mode"], [link for link in status["links"] if not link["up"]]) == ("normal", [])
    assert len(status["links"]) >= 5 and REAL not in json.dumps(status)
    assert figures["charged_kwh"] > 0 and figures["events"] == 1
    assert (hosts, set(tmp_path.rglob("*"))) == ({"127.0.0.1"}, files)
    for words in ("Meters: 3", "Back end", "IEEE 2030.5", "says shadow", "Left out: [ems]"):
        assert words in told.getvalue()

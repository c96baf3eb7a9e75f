"""A start with a wrong site file."""

import os
import shutil
import sys

import pytest

from benchmarks.live.process import until
from gateway.cli.main import main
from gateway.common.bundled import CONFIG_DIR
from gateway.common.errors import InputError
from gateway.service.last_good import LastGoodConfiguration
from gateway.service.lifecycle import running
from tests.sites import METER

pytestmark = pytest.mark.usefixtures("no_web")

OLD, NEW = "first-0123456789abcdef", "second-0123456789abcdef"
REFUSED = ("site_file", "reload")


@pytest.fixture
async def ran(write, tmp_path, free_port):
    """A site that has run once, with a file of each kind."""
    (tmp_path / "token").write_text(OLD)
    (tmp_path / "duties.csv").write_text("start,minutes,energy_kwh\n2040-01-01 08:00,30,5\n")
    (tmp_path / "prices.csv").write_text("time,price\n2040-01-01 08:00,0.1\n2040-01-01 09:00,0.2\n")
    (tmp_path / "map.toml").write_text('power = { address = 7, type = "float32", unit = "kW" }')
    meter = {"protocol": "modbus", "host": METER["host"], "port": free_port(), "model": "map.toml"}
    path = write(
        meter=meter,
        web={"tokens": [{"name": "ops", "token": {"file": "token"}}]},
        dispatch={"duties": "duties.csv"},
        billing={"prices": "prices.csv"},
        policy={"load_forecast": "forecast.csv"},
    )
    async with running(path):
        return path


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("site.toml", "[site"),
        ("site.toml", None),
        ("tariff.json", "{}"),
        ("token", ""),
        ("duties.csv", "what,ever\n"),
        ("prices.csv", None),
        ("map.toml", "power = 3"),
    ],
)
async def test_a_wrong_file_starts_on_the_last_good_one_with_an_alarm(ran, name, text):
    file = ran.with_name(name)
    good = file.read_bytes()
    file.unlink() if text is None else file.write_text(text)
    async with running(ran) as service:
        runtime = service.runtime
        assert "last good site file" in runtime.state.alarms.active[REFUSED].message
        assert (runtime.site.meter.power.address, bool(runtime.tariff.series)) == (7, True)
        assert runtime.site.web.access.holder_of(OLD)
        assert runtime.site.policy.load_forecast == ran.with_name("forecast.csv")
        await until(lambda: runtime.loop.cycles)
        assert await service.reload()
        file.write_bytes(good)
        assert await service.reload() is None
        assert not [key for key in runtime.state.alarms.active if key[0] == "site_file"]


async def test_it_is_the_last_reload_that_was_taken_with_its_own_tariff(write, tmp_path):
    async with running(write()) as service:
        path = write({"import_limit_kw": 150})
        await service.reload()
        name = service.runtime.tariff.name
        shutil.copy(CONFIG_DIR / "starter" / "tariff.toml", tmp_path)
        write({"import_limit_kv": 100, "tariff": "tariff.toml"})
        (tmp_path / "tariff.json").unlink()
        await service.reload()
    async with running(path) as service:
        assert (service.runtime.site.site.import_limit_kw, service.runtime.tariff.name) == (
            150,
            name,
        )
        assert "Did you mean" in service.runtime.state.alarms.active[REFUSED].message
    assert len(list(LastGoodConfiguration(path).folder.iterdir())) == 3


async def test_a_withdrawn_token_does_not_come_back_with_it(ran):
    ran.with_name("token").write_text(NEW)
    ran.write_text("[site")
    access = LastGoodConfiguration(ran).load().site.web.access
    assert (access.holder_of(OLD), access.holder_of(NEW).name) == (None, "ops")


async def test_the_copies_are_private_and_a_damaged_one_is_not_used(ran):
    folder = LastGoodConfiguration(ran).folder
    assert not [path for path in (folder, *folder.iterdir()) if path.stat().st_mode & 0o077]
    [copy] = [path for path in folder.glob("*.toml") if "import_limit_kw" in path.read_text()]
    copy.write_text(copy.read_text().replace("= 200", "= 900"))
    ran.write_text("[site")
    with pytest.raises(InputError, match="not valid TOML"):
        await running(ran).__aenter__()


async def test_a_full_disk_keeps_the_earlier_copy_and_control(ran, write, monkeypatch, caplog):
    def full(_):
        raise OSError(28, "No space left on device")

    write({"import_limit_kw": 150})
    monkeypatch.setattr(os, "fsync", full)
    async with running(ran) as service:
        assert service.runtime.site.site.import_limit_kw == 150
    assert "cannot keep a copy" in caplog.text
    assert LastGoodConfiguration(ran).load().site.site.import_limit_kw == 200


async def test_a_file_that_trips_a_reader_is_refused_like_any_other(write, monkeypatch):
    async with running(write()) as service:
        monkeypatch.setattr("gateway.service.configuration.filed_work", lambda _: 1 / 0)
        assert "ZeroDivisionError" in await service.reload()


def test_with_nothing_to_fall_back_on_it_exits_with_2_and_tells_the_journal(
    write, monkeypatch, capsys
):
    path = write({"import_limit_kv": 100, "timezone": "Mars"})
    monkeypatch.setenv("JOURNAL_STREAM", "8:1")
    monkeypatch.setattr(sys, "argv", ["depot-gateway", "check", str(path)])
    with pytest.raises(SystemExit, match="2"):
        main()
    assert [line[:3] for line in capsys.readouterr().err.splitlines()] == ["<3>", "<3>"]
    assert LastGoodConfiguration(path).load() is None

"""Secrets and certificates at a reload, with systemd's part played by the tests."""

import asyncio
import shutil

import pytest

from benchmarks.live.process import until
from gateway.adapters.utility import UtilityAdapter
from gateway.service.lifecycle import running
from gateway.service.reload_socket import ask_for_reload
from tests.gateway.demand_response.support import certificates
from tests.gateway.service.support import command

pytestmark = pytest.mark.usefixtures("no_web")

OLD, NEW = "first-0123456789abcdef", "second-0123456789abcdef"


def site_alarms(service):
    return {subject for kind, subject in service.runtime.state.alarms.active if kind == "site_file"}


def tokens(**files):
    return {"tokens": [{"name": name, "token": {"file": str(f)}} for name, f in files.items()]}


@pytest.fixture
def unit(tmp_path, tmp_path_factory, monkeypatch):
    """A folder whose secrets/ only the reload command sees, as only root does under the unit."""
    credentials, runtime = tmp_path_factory.mktemp("c"), tmp_path_factory.mktemp("r")
    (credentials / "secrets_web_ops").write_text(OLD)
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(credentials))
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(runtime))
    (tmp_path / "root" / "secrets" / "web").mkdir(parents=True)
    (tmp_path / "root" / "secrets" / "web" / "ops").write_text(OLD)
    return tmp_path / "root", runtime / "reload"


async def test_systemctl_reload_replaces_adds_and_withdraws_secrets(write, unit, tmp_path):
    root, socket = unit
    async with running(write(web=tokens(ops=tmp_path / "secrets/web/ops"))) as service:

        def holders():
            access = service.runtime.site.web.access
            return [holder and holder.name for holder in map(access.holder_of, (OLD, NEW))]

        assert holders() == ["ops", None]
        (root / "secrets/web/ops").write_text(NEW)
        assert await asyncio.to_thread(ask_for_reload, socket, root) is None
        assert (holders(), site_alarms(service)) == ([None, "ops"], set())

        await service.reload()  # as SIGHUP does
        assert (holders(), site_alarms(service)) == ([None, "ops"], {"secrets"})

        (root / "secrets/web/ops").rename(root / "secrets/night")
        assert "secrets/web/ops: cannot read" in await asyncio.to_thread(
            ask_for_reload, socket, root
        )
        write(web=tokens(night="secrets/night"))
        assert await asyncio.to_thread(ask_for_reload, socket, root) is None
        assert (holders(), site_alarms(service)) == ([None, "night"], set())


@pytest.mark.usefixtures("unit")
async def test_the_reload_command_fails_on_a_wrong_file_and_with_no_service(write):
    path = write()
    async with running(path) as service:
        assert await command("reload", path) == (0, "")
        write({"import_limit_kv": 100})
        code, text = await command("reload", path)
        assert (code, "Did you mean" in text, site_alarms(service)) == (2, True, {"reload"})
    assert (await command("reload", path))[0] == 1


@pytest.mark.usefixtures("unit")
async def test_a_reload_says_that_a_named_credential_is_not_renewed(write, monkeypatch):
    monkeypatch.setattr("gateway.service.lifecycle._NOTICE_S", 0)
    token = {"name": "ops", "token": {"credential": "secrets_web_ops"}}
    async with running(write(web={"tokens": [token]})) as service:
        heard = []
        service.runtime.state.alarms.listeners.append(heard.append)
        await service.reload()
        await until(lambda: not site_alarms(service))
    assert [bool(a.cleared) for a in heard if "secrets_web_ops" in a.message] == [False, True]


async def test_each_refusal_is_logged_with_its_own_cause(write, caplog):
    async with running(write()) as service:
        for key in ("first_typo", "second_typo"):
            write({key: 1})
            await service.reload()
            assert key in caplog.text


async def test_a_renewed_certificate_reopens_its_link_or_raises_an_alarm(
    write, tmp_path, free_port, monkeypatch
):
    made, built = certificates(tmp_path, "first", "second"), []
    monkeypatch.setattr(
        "gateway.runtime.adapter_registry.UtilityAdapter",
        lambda *a: built.append(a) or UtilityAdapter(*a),
    )

    def install(pair):
        shutil.copy(pair.pem, tmp_path / "own.pem")
        shutil.copy(pair.key, tmp_path / "own.key")

    own = {"certificate": "own.pem", "key": "own.key"}
    openadr = own | {"url": f"https://127.0.0.1:{free_port()}/", "ven_name": "depot"}
    install(made.first)
    async with running(write(openadr=openadr, ocpp={"certificates": [own]})) as service:
        await service.reload()
        assert (len(built), site_alarms(service)) == (1, set())
        install(made.second)
        await service.reload()
        await service.reload()
        assert (len(built), site_alarms(service)) == (2, {"[ocpp] certificates"})
        install(made.first)
        await service.reload()
        assert (len(built), site_alarms(service)) == (3, set())

"""What `check` refuses, and what it foresees of the unit."""

import json
import os
import shutil

import pytest
from typer.testing import CliRunner

from gateway.cli.main import app
from gateway.common.errors import InputError
from gateway.site.reader import load_site
from tests.gateway.demand_response.support import certificates
from tests.sites import METER, write_site

DC = {"ids": ["A"], "current": "dc", "max_kw": 50}
BACNET = {"protocol": "bacnet", "host": "ems.example", "power": {"object": "analog-input,1"}}
POINT = METER["power"]


def check(path):
    result = CliRunner().invoke(app, ["check", str(path), "--json"], catch_exceptions=False)
    return json.loads(result.stdout)["warnings"]


def unit_warnings(path):
    return [warning for warning in check(path) if "systemd unit" in warning]


@pytest.mark.parametrize(
    ("sections", "told"),
    [
        ({"extra_meters": [METER]}, "count twice"),
        ({"extra_meters": [METER | {"host": "LocalHost", "port": 502}]}, "count twice"),
        ({"extra_meters": [METER | {"power": POINT | {"scale": 2}}]}, "count twice"),
        ({"extra_meters": [BACNET, BACNET | {"power": {"object": "AI 1"}}]}, "number 2: it reads"),
        (
            {"extra_meters": [METER | {"device_id": 2, "power": POINT | {"device_id": 1}}]},
            "count twice",
        ),
        ({"ems": {"modbus_listen": "127.0.0.1:8000"}}, r"modbus_listen: \[web\] listen uses"),
        ({"ems": {"modbus_listen": "0.0.0.0:9000"}}, r"modbus_listen: \[ocpp\] listen uses"),
        ({"web": {"listen": "localhost:9000"}}, "its own port"),
    ],
)
def test_check_refuses_a_meter_or_a_port_that_is_used_twice(tmp_path, sections, told):
    path = write_site(tmp_path, **sections)
    with pytest.raises(InputError, match=told):
        check(path)
    assert load_site(path)  # for the studies, and for a backup before the file is mended


def test_check_names_a_misspelt_kind_and_one_that_no_charger_fits(tmp_path):
    fleet = [{"ids": [kind], "kind": kind, "capacity_kwh": 50} for kind in ("tug", "belt_loader")]

    def about(*kinds):
        path = write_site(tmp_path, chargers=[DC | {"kinds": list(kinds)}], vehicles=fleet)
        return [warning for warning in check(path) if "fits" in warning]

    assert about("tug", "belt_loader") == []
    assert "No charger fits the kind 'belt_loader'" in about("tug")[0]
    with pytest.raises(InputError, match=r"of A: .* 'Belt loader' \(did you mean 'belt_loader'"):
        about("tug", "Belt loader")
    with pytest.raises(InputError, match="kinds is empty"):
        about()


@pytest.mark.parametrize(
    "sections",
    [
        {"extra_meters": [METER | {"device_id": 2}, METER | {"port": 503}]},
        {"extra_meters": [METER | {"power": POINT | {"address": 3061}}]},
        {"circuits": [{"id": "all", "limit_kw": 200, "meter": METER}]},
        {"ems": {"modbus_listen": "127.0.0.2:8000"}},
        {"ems": {"bacnet_listen": "127.0.0.1:8000", "bacnet_device_id": 7}},
    ],
)
def test_check_takes_what_only_looks_alike(tmp_path, sections):
    assert not [w for w in check(write_site(tmp_path, **sections)) if "the same" in w]


@pytest.mark.parametrize(("parent", "warned"), [({}, True), ({"parent": "a"}, False)])
def test_check_warns_of_one_meter_for_two_circuits_side_by_side(tmp_path, parent, warned):
    circuit = {"limit_kw": 100, "meter": METER | {"device_id": 2}}
    path = write_site(tmp_path, circuits=[circuit | {"id": "a"}, circuit | {"id": "b"} | parent])
    assert any("the same meter" in warning for warning in check(path)) == warned


@pytest.mark.parametrize(
    ("circuits", "overloaded"),
    [
        ([{"id": "row", "limit_kw": 19}], "circuit row"),
        ([{"id": "row", "limit_kw": 30, "other_load_kw": 11}], "circuit row"),
        ([{"id": "row", "limit_amps": 16}], "L1 of circuit row"),
        ([{"id": "row", "limit_kw": 50, "parent": "hall"}, {"id": "hall", "limit_kw": 19}], "hall"),
    ],
)
def test_check_refuses_fallbacks_that_do_not_fit_every_circuit(tmp_path, circuits, overloaded):
    tables = {"circuits": circuits, "chargers": [DC | {"circuit": "row"}]}
    with pytest.raises(InputError, match=f"{overloaded}, which carries"):
        check(write_site(tmp_path, {"fallback_kw": 20}, **tables))
    assert check(write_site(tmp_path, {"fallback_kw": 10}, **tables))


@pytest.fixture
def starter(tmp_path):
    usual = os.umask(0o027)
    try:
        assert CliRunner().invoke(app, ["init", str(tmp_path / "etc" / "depot")]).exit_code == 0
    finally:
        os.umask(usual)
    return tmp_path / "etc" / "depot" / "site.toml"


def test_the_unit_can_read_the_starter_and_what_it_suggests(starter, tmp_path):
    made, secrets = certificates(tmp_path, "web"), starter.with_name("secrets")
    shutil.copy(made.web.pem, secrets / "web.pem")
    shutil.copy(made.web.key, secrets / "web.key")
    starter.write_text(starter.read_text().replace("# certificate", "certificate"))
    starter.write_text(starter.read_text().replace("# key", "key"))
    assert load_site(starter).web.key == secrets / "web.key"
    assert unit_warnings(starter) == []
    assert not [path for path in (secrets, secrets / "operator") if path.stat().st_mode & 0o077]


@pytest.mark.parametrize(
    ("named", "remedy"),
    [
        ("secrets/web/ops", None),
        ("{folder}/secrets/ops", None),
        ("./tls/../secrets/ops", None),
        ("tls/ops", 'name it "secrets/ops"'),
        ("{folder}/../ops", 'name it "secrets/ops"'),
        ("secrets/.ops", "under a plain name"),
        ("secrets/ops:night", "with no colon"),
    ],
)
def test_check_names_a_secret_that_the_unit_could_not_read(starter, named, remedy):
    named = named.format(folder=starter.parent)
    file = starter.parent / named
    file.parent.mkdir(parents=True, exist_ok=True)
    (starter.parent / "secrets" / "operator").rename(file)
    starter.write_text(starter.read_text().replace("secrets/operator", named))
    assert [remedy in warning for warning in unit_warnings(starter)] == [True] * bool(remedy)


def test_check_names_a_link_among_the_secrets(starter, tmp_path):
    link = starter.parent / "secrets" / "operator"
    link.symlink_to(link.rename(tmp_path / "operator"))
    [warning] = unit_warnings(starter)
    assert "Put the file itself there" in warning


@pytest.mark.parametrize(
    ("name", "mode"), [("site.toml", 0o640), ("tariff.toml", 0o600), (".", 0o750)]
)
def test_check_names_a_closed_file_or_folder_with_the_command_that_opens_it(starter, name, mode):
    (starter.parent / name).chmod(mode)
    assert unit_warnings(starter)[0].endswith(f"chmod o+rX {(starter.parent / name).resolve()}")


def test_check_names_a_store_and_a_port_that_the_unit_could_not_use(starter, tmp_path, monkeypatch):
    extra = '[store]\npath = "state.db"\n[ems]\nmodbus_listen = "127.0.0.1:502"\n'
    starter.write_text(starter.read_text() + extra)
    assert unit_warnings(starter) == []
    monkeypatch.setattr("gateway.service.sandbox._INSTALLED", tmp_path / "etc")
    store, port = unit_warnings(starter)
    assert "/var/lib/depot-gateway" in store
    assert "CAP_NET_BIND_SERVICE" in port


def test_check_names_a_serial_port_that_the_unit_hides(starter, tmp_path, monkeypatch):
    extra = '[meter]\nprotocol = "modbus"\nserial_port = "/dev/rs485"\nmodel = "eastron-sdm630"\n'
    starter.write_text(starter.read_text() + extra)
    monkeypatch.setattr("gateway.service.sandbox._INSTALLED", tmp_path / "etc")
    assert any("could not open /dev/rs485" in warning for warning in unit_warnings(starter))

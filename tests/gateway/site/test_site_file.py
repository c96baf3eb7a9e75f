import pytest

from gateway.common.errors import InputError
from gateway.files.tariff import site_tariff
from gateway.service.checks import advice
from gateway.site.reader import load_site, store_path
from tests.sites import make_site, write_site

DC = {"ids": ["A"], "current": "dc", "max_kw": 50}
TUG = {"ids": ["T"], "capacity_kwh": 60}


@pytest.mark.parametrize(
    ("change", "told"),
    [
        (
            {"site": {"import_limt_kw": 5}},
            "[site] import_limt_kw: unknown key. Did you mean import_limit_kw?",
        ),
        ({"site": {"lease_seconds": 60}}, "It belongs under [policy]"),
        ({"polcy": {}}, "[polcy]: unknown key. Did you mean policy?"),
        (
            {"site": {"import_limit_kw": -5}},
            "[site] import_limit_kw: should be greater than 0, not -5",
        ),
        ({"site": {"import_limit_kw": "900 kW"}}, "should be a number, with no quotes and no unit"),
        ({"site": {"import_limit_kw": True}}, "[site] import_limit_kw"),
        ({"site": {"timezone": "New York"}}, 'use an IANA name such as "America/New_York"'),
        ({"site": {"fallback_kw": 500}}, "fallback_kw is above import_limit_kw (200); lower it"),
        (
            {"policy": {"lease_seconds": 5}},
            "[policy] lease_seconds: should be greater than or equal to 10",
        ),
        ({"chargers": None}, "[[chargers]]: this is required"),
        ({"chargers": DC}, "each headed [[chargers]]"),
        (
            {"chargers": [DC, DC | {"ids": ["B"], "maxkw": 3}]},
            "[[chargers]] number 2 maxkw: unknown key. Did you mean max_kw?",
        ),
        ({"chargers": [DC, DC]}, "the id 'A' is used 2 times"),
        ({"chargers": [DC | {"min_kw": 60}]}, "min_kw is above max_kw"),
        ({"chargers": [DC | {"efficiency": 95}]}, "efficiency: should be less than or equal to 1"),
        ({"chargers": [DC | {"circuit": "east"}]}, "no circuit has the id 'east'"),
        ({"chargers": [DC | {"ids": [str(n) for n in range(2001)]}]}, "split the depot"),
        ({"vehicles": [TUG | {"target_soc": 80}]}, "[[vehicles]] number 1 target_soc"),
        ({"vehicles": [TUG | {"target_soc": 0.95}]}, "target_soc is above max_soc"),
        ({"vehicles": [TUG | {"ids": ["t", "T"]}]}, "the id tag 't' is used 2 times"),
        ({"circuits": [{"id": "a", "parent": "a", "limit_kw": 9}]}, "circuit 'a' feeds itself"),
        ({"web": {"listen": 8000}}, '[web] listen: write it as "host:port"'),
        (
            {
                "circuits": [{"id": "east", "limit_amps": 16}],
                "chargers": [DC | {"circuit": "east"}],
            },
            "6.7 kW on L1 of circuit east, which carries 3.7 kW; lower fallback_kw",
        ),
    ],
)
def test_a_fault_is_named_with_its_place_and_remedy(tmp_path, change, told):
    path = write_site(tmp_path, **change)
    with pytest.raises(InputError) as refusal:
        load_site(path)
    assert str(refusal.value).startswith(str(path))
    assert told in str(refusal.value)


def test_a_refusal_never_shows_a_secret(tmp_path):
    chargers = [DC | {"password": 918273645}, DC | {"ids": ["B"], "pasword": "hunter2-hunter2"}]
    with pytest.raises(InputError) as refusal:
        load_site(write_site(tmp_path, chargers=chargers))
    assert "918273645" not in str(refusal.value)
    assert "hunter2" not in str(refusal.value)


def test_secrets_come_from_text_files_and_credentials(tmp_path, monkeypatch):
    (tmp_path / "kept").write_text("from a file\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    sources = ["typed", {"file": "kept"}, {"credential": "kept"}, {"file": "absent"}]
    chargers = [DC | {"ids": [str(n)], "password": source} for n, source in enumerate(sources)]
    *good, bad = (group.password for group in make_site(tmp_path, chargers=chargers).chargers)
    assert [secret.reveal() for secret in good] == ["typed", "from a file", "from a file"]
    assert "typed" not in repr(good[0])
    with pytest.raises(InputError, match="absent: cannot read this secret"):
        bad.reveal()


def test_fallback_shares_respect_minimums_and_add_up(tmp_path):
    chargers = [DC, {"ids": ["a", "b", "c", "d"], "current": "ac", "max_kw": 11}]
    site = make_site(tmp_path, chargers=chargers)
    shares = {name: connector.fallback_kw for name, connector in site.connectors.items()}
    assert sum(shares.values()) == pytest.approx(20, abs=0.01)
    assert all(shares[name] in (0, 4.14) for name in "abcd")


def test_the_default_fallback_leaves_half_of_a_circuit_free(tmp_path):
    site = make_site(
        tmp_path,
        {"fallback_kw": None},
        circuits=[{"id": "east", "limit_kw": 8}],
        chargers=[DC | {"circuit": "east"}],
    )
    assert 3 < site.connectors["A"].fallback_kw <= 4


@pytest.mark.parametrize(("fallback_kw", "warned"), [(None, False), (7, True)])
def test_check_warns_of_fallbacks_that_crowd_out_a_lone_vehicle(tmp_path, fallback_kw, warned):
    row = {"ids": list("ABCDEF"), "current": "ac", "max_kw": 7.36, "circuit": "row"}
    circuits = [{"id": "row", "limit_amps": 32}]
    site = make_site(tmp_path, {"fallback_kw": fallback_kw}, circuits=circuits, chargers=[row])
    assert any("a lone vehicle" in note for note in advice(site, site_tariff(site))) == warned


def test_the_store_defaults_to_the_state_directory(tmp_path, monkeypatch):
    path = write_site(tmp_path)
    assert store_path(load_site(path), path) == tmp_path / "state.db"
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    assert store_path(load_site(path), path) == tmp_path / "state" / "state.db"


@pytest.mark.parametrize("case", ["airport", "jpl", "v2g"])
def test_the_reference_sites_load(shared, case):
    assert len(load_site(shared / "cases" / case / "site.toml").connectors) >= 34

"""The site file that `size` writes."""

import pytest

from gateway.service.checks import load_runnable
from gateway.site.reader import load_site
from gateway.studies.size.depot import Depot, without_secrets
from gateway.studies.size.design import Design
from gateway.studies.size.site_file import SiteFile

SITE = """
# The old password was hunter2-in-a-comment.
[site]
name = 'Pier "Ø"'
timezone = "UTC"
tariff = "rates/tariff.toml"
import_limit_kw = 500
fallback_kw = 100
[billing]
holidays = [2027-04-02]
earlier_peaks_kw = { "2027-01" = 40 }
[meter]
protocol = "modbus"
host = "127.0.0.1"
model = "map.toml"
[web]
tokens = [{ name = "lead", token = "hunter2-is-a-long-token-of-the-lead" }]
alarm_webhook = "http://127.0.0.1:9/hunter2"
[mqtt]
host = "127.0.0.1"
username = "depot"
password = { file = "secrets/mqtt" }
vehicle_names = { one = "T1", three = "T3" }
[[feeds]]
name = "Airport"
url = "http://127.0.0.1:9/flights?key=hunter2"
[[notifications]]
name = "Chat"
url = "json://lead:hunter2@127.0.0.1:9/alarms"
[[chargers]]
ids = ["DC08", "DC09"]
current = "dc"
max_kw = 30
fallback_kw = 20
kinds = ["tug", "stairs"]
password = "hunter2-is-a-long-password"
[[vehicles]]
ids = ["T1", "T2", "T3"]
id_tags = { T1 = ["04A1"], T3 = ["04A3"] }
kind = "tug"
capacity_kwh = 60
[[vehicles]]
ids = ["S1"]
kind = "stairs"
capacity_kwh = 30
[[duties]]
kind = "stairs"
starts_minutes_before_departure = 90
minutes = 10
energy_kwh = 1
[[duties]]
kind = "tug"
after = ["stairs"]
starts_minutes_before_departure = 45
minutes = 30
energy_kwh = 9
"""


@pytest.fixture
def source(tmp_path):
    files = {
        "site.toml": SITE,
        "rates/tariff.toml": "[[energy]]\nrate = 0.2",
        "map.toml": 'power = { address = 1, type = "float32", unit = "kW" }',
        "secrets/mqtt": "hunter2-in-a-file",
    }
    for name, text in files.items():
        (tmp_path / "depot" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "depot" / name).write_text(text, encoding="utf-8")
    return tmp_path / "depot" / "site.toml"


def write(source, out, design):
    out.mkdir(exist_ok=True)
    site = load_site(source)
    depot, file = Depot(without_secrets(site), building_kw=50), SiteFile(source, site, out)
    return file.path, " ".join(file.write(depot.changes(design), 0)), depot.built(design)


@pytest.mark.parametrize(("limit_kw", "fallback_kw", "own_kw"), [(130, 80, 20), (70, 0, None)])
def test_it_runs_from_its_folder_and_holds_no_secret(source, limit_kw, fallback_kw, own_kw):
    out = source.parent.parent / "out"
    path, notes, simulated = write(source, out, Design((3,), limit_kw, 0, (1,), (2, 0)))
    site, _ = load_runnable(path)
    assert [(g.ids, g.max_discharge_kw, g.kinds, g.fallback_kw) for g in site.chargers] == [
        (["DC08"], 30, ["tug"], own_kw),
        (["DC09", "DC10"], 0, ["tug"], own_kw),
    ]
    assert (site.site.name, site.site.fallback_kw) == ('Pier "Ø"', fallback_kw)
    assert list(site.fleet) == ["T1", "T2"] and site.mqtt.password.reveal() == "hunter2-in-a-file"
    for table in ("chargers", "vehicles", "duties", "billing"):
        assert getattr(without_secrets(site), table) == getattr(simulated, table)
    assert not any("hunter2" in p.read_text("utf-8") for p in out.rglob("*") if p.is_file())
    assert "notifications-1-url" in notes and ("fallbacks do not fit" in notes) == (not own_kw)


def test_it_never_replaces_the_file_that_it_came_from(source):
    design = Design.of(load_site(source))
    first, _, _ = write(source, source.parent, design)
    second, _, _ = write(first, source.parent, design._replace(vehicles=(5, 1)))
    assert [len(load_site(path).fleet) for path in (source, first, second)] == [4, 4, 6]

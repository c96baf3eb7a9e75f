import json
import time
from contextlib import closing
from functools import partial

import pytest
import typer
from typer.testing import CliRunner

from gateway.cli.import_history import import_history
from gateway.common.errors import InputError
from gateway.state.history import SessionRecord
from gateway.state.records import EnergySlot
from gateway.store import control_records
from gateway.store.database import Store
from tests.sites import write_site

START = int(time.time()) // 3600 * 3600 - 5 * 86400


@pytest.fixture
def run(tmp_path):
    app = typer.Typer()
    app.command()(import_history)
    site = write_site(tmp_path)

    def run(**files):
        arguments = [str(site), "--json"]
        for name, text in files.items():
            (path := tmp_path / f"{name}.csv").write_text(text)
            arguments += [f"--{name}", str(path)]
        return CliRunner().invoke(app, arguments, catch_exceptions=False)

    return run


def test_import_twice_beside_an_open_store(run, tmp_path):
    seen = SessionRecord("A", "TUG1", START + 30.5, START + 3500, 20, 0.4)
    files = {
        "load": f"time,kwh\n{START},100\n{START + 3600},200\n",
        "solar": f"time,kw\n{START},7\n{START + 900},8\n",
        "sessions": "charger,arrival,departure,vehicle,arrival_soc,target_soc\n"
        f"A,{START},{START + 3600},TUG1,0.4,0.8\nB,{START},{START + 7200},TUG2,0.25,0.75\n",
    }
    with closing(Store(tmp_path / "state.db")) as store:
        for record in (seen, EnergySlot(START, site_kwh=5, base_load_kwh=5, metered_s=300)):
            store.write(partial(control_records.save, record)).result()
        for _ in range(2):
            result = json.loads(run(**files).stdout)
            assert (result["load_hours"], result["sessions"], result["sessions_known"]) == (2, 1, 1)
        history = store.read(partial(control_records.history, now=time.time()))
    assert list(history.base_load_kw.values()) == [60, 100, 100, 100, 200, 200, 200, 200]
    assert history.solar_kw == {START: 7, START + 900: 8}
    imported = SessionRecord("B", "TUG2", START, START + 7200, 30, 0.25, ended_full=True)
    assert history.sessions == [seen, imported]


def test_one_bad_file_imports_nothing(run, tmp_path):
    with pytest.raises(InputError, match=r"sessions.csv"):
        run(load=f"time,kw\n{START},1\n", sessions="nonsense")
    assert not (tmp_path / "state.db").exists()


def test_history_too_old_or_too_new_is_pointed_out(run):
    assert "all of this is older" in run(load="time,kw\n2015-01-01 00:00,1\n").stderr
    with pytest.raises(InputError, match="none of it is in the past"):
        run(load="time,kw\n2099-01-01 00:00,1\n")


def test_an_imported_stay_that_charged_flat_out_to_its_end_did_not_end_full(run, tmp_path):
    rows = [f"A,{START},{START + 3600},04A1,47", f"B,{START},{START + 7200},,47"]
    run(sessions="\n".join(["charger,arrival,departure,id tag,energy_kwh", *rows]))
    with closing(Store(tmp_path / "state.db")) as store:
        stays = store.read(partial(control_records.history, now=time.time())).sessions
    assert [(s.vehicle_id, s.ended_full) for s in stays] == [("tag 04a1", False), (None, True)]


def test_a_load_far_above_the_sites_limit_is_pointed_out(run, caplog):
    result = run(load=f"time,kw\n{START},900000\n")
    assert "far above the site's limit" in result.stderr + caplog.text

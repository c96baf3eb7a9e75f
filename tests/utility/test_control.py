"""Scripted events through the live controller, behind a policy that only ever wants to charge."""

from types import SimpleNamespace

import pytest

from benchmarks.event_month import tariff
from gateway.control.guidance import Guidance, Wish
from gateway.control.workers import InlineWorkers
from gateway.studies.rig import Rig
from gateway.utility.script import scripted_desk
from simulators.physics import Battery
from tests.utility.yard import T0, make_site


def eager(snapshot):
    return Guidance({stay.outlet.id: Wish(stay.max_kw) for stay in snapshot.stays})


@pytest.mark.parametrize(
    ("keys", "during_kw"),
    [
        ("values = [230, 210]", [30, 10]),
        ('signal = "SIMPLE"\nvalues = [1, 2]', [25, 0]),
        ('type = "delta"\nvalues = [-10, -40]', [40, 10]),
    ],
)
def test_an_event_without_notice_is_followed_from_its_first_step_to_its_last(
    tmp_path, keys, during_kw
):
    timing = "start = 2031-07-01T12:10:00\nminutes = 10\nnotice_minutes = 0"
    (path := tmp_path / "events.toml").write_text(f'[[events]]\nid = "a"\n{timing}\n{keys}')
    site = make_site()
    rig = Rig(site, tariff(site), T0)
    desk = scripted_desk(path, rig.depot, InlineWorkers(), None)
    rig.start(SimpleNamespace(guide=eager), [desk])
    rig.plug("A", Battery(100, 0.3), "T1")
    assert [rig.step(200)["A"] for _ in range(5)] == pytest.approx([50, 50, *during_kw, 50])
    assert [(e["state"], e["decision"]) for e in desk.summary()] == [("completed", "opt_in")]

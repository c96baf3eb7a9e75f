"""A short fault campaign, and proof that the campaign notices an unsafe controller."""

import math

import pytest

from benchmarks.faults.invariants import BrokenInvariantError
from benchmarks.faults.run import Run
from gateway.control import accounts, decide, leases, loads, pacing, stays


@pytest.mark.parametrize("seed", range(8))
def test_no_invariant_breaks(seed):
    run = Run(seed)
    run.play(hours=1)
    assert run.counts["orders"] > 0


def raises_before_the_others_have_lowered(patch):
    patch(pacing, "_raise_after", lambda *_: None)


def takes_a_missing_meter_for_zero_load(patch):
    site_room = loads.Loads.site_room

    def hopeful(self, *arguments):
        room = site_room(self, *arguments)
        return room._replace(charge_kw=self._site.site.import_limit_kw) if room.blind else room

    patch(loads.Loads, "site_room", hopeful)


def discharges_past_the_reserve(patch):
    patch(stays, "_SOC_RESOLUTION", -0.05)


def forgets_the_export_limit(patch):
    cap = decide._cap
    patch(decide, "_cap", lambda *arguments: cap(*arguments)._replace(discharge_kw=math.inf))


def books_too_little_energy(patch):
    sample = accounts.Accounts.sample

    def rounding(self, flows):
        sample(self, flows._replace(site_kw=flows.site_kw and math.floor(flows.site_kw)))

    patch(accounts.Accounts, "sample", rounding)


def lets_leases_end_one_by_one(patch):
    def each_its_own(self, moment, _):
        self._ends = self._ended = moment + self._depot.site.policy.lease_seconds

    def due(stay, ledger, new, _):
        held = ledger.latest
        return held is None or held.kw != new.kw or held.expires < new.issued + 10 or ledger.resend

    patch(leases.Leases, "_roll", each_its_own)
    patch(leases.Leases, "_due", staticmethod(due))


@pytest.mark.parametrize(
    ("bug", "caught_as"),
    [
        (raises_before_the_others_have_lowered, "rose to"),
        (takes_a_missing_meter_for_zero_load, "the import limit allows"),
        (discharges_past_the_reserve, "discharges at"),
        (forgets_the_export_limit, "the export limit allows"),
        (books_too_little_energy, "the books hold"),
        (lets_leases_end_one_by_one, "rose to"),
    ],
)
def test_a_bug_put_in_on_purpose_is_caught_with_its_seed(monkeypatch, bug, caught_as):
    bug(monkeypatch.setattr)
    with pytest.raises(BrokenInvariantError, match=rf"{caught_as}.* --seed \d+"):
        for seed in range(1, 60, 2):  # odd seeds run a reckless policy, and need no solver
            Run(seed).play(hours=1)

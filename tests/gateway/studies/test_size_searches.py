"""The searches of `size`, on a depot whose behaviour is a formula and so costs no simulation."""

from concurrent.futures import Executor, Future
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.fleet_sites import MIDNIGHT, chargers, flights, names, site_in, study_of, tug_site
from gateway.cli.size import _show
from gateway.common.errors import InputError
from gateway.files.series import Series
from gateway.studies.fleet_outcome import KindFigures
from gateway.studies.report import write_sizing
from gateway.studies.report.sources import Sources
from gateway.studies.size.bad_week import bad_week
from gateway.studies.size.design import Prices, kinds_of
from gateway.studies.size.evaluator import DesignEvaluator
from gateway.studies.size.samples import busiest_week, samples_of
from gateway.studies.size.search import Search
from gateway.studies.size.study import sizing
from gateway.studies.size.summary import summary
from gateway.studies.size.trial import TrialResult
from optimizer.dispatch.duties import Duty

# Three tugs and one belt loader are at work at once. The stairs have nothing to do.
DUTIES = [
    Duty(f"{kind}{n}", MIDNIGHT + 8 * 3600, 30, 40, kind=kind)
    for n, kind in enumerate(["tug", "tug", "tug", "belt"])
]
NO_FIGURES = KindFigures(*[0] * len(KindFigures._fields))


class Formula(Executor):
    """A kind is late if it has fewer vehicles than it `needs`, and all are if `starved`."""

    def __init__(
        self,
        needs=None,
        starved=lambda design, sample: False,
        saving=lambda design: 0,
        emptier=lambda design: 0,
    ):
        self.needs = {"tug": 5, "belt": 1, "stairs": 0} | (needs or {})
        self.starved, self.saving, self.emptier, self.asked = starved, saving, emptier, []

    def submit(self, _, sample, design):
        self.asked.append((sample, design))
        site, starved = sample.depot.built(design), self.starved(design, sample)
        kinds = [
            NO_FIGURES._replace(
                kind=kind, duties=2, late_duties=int(n < self.needs[kind] or starved)
            )
            for kind, n in zip(kinds_of(sample.depot.site), design.vehicles, strict=True)
            if n and self.needs[kind]
        ]
        late, daily = sum(k.late_duties for k in kinds), 500 - self.saving(design) / 365
        kw = 10 * sum(design.two_way)
        paid_kw = kw + design.solar_kw  # the baseline did not expect the sun
        settlement = sample.event and {"delivered_kw": paid_kw, "payment": 8 * paid_kw}
        starts = MIDNIGHT + 900.0 * np.arange(96)
        fleet_kw = Series(starts, 900, np.full(96, 20.0 - kw * bool(sample.event)))
        peak_kw = min(100, site.site.import_limit_kw)
        future = Future()
        kwh = self.emptier(design)
        future.set_result(
            TrialResult(4, late, 0, kwh, peak_kw, daily, 0, kinds, settlement, fleet_kw)
        )
        return future


def building(earlier_days):
    starts = MIDNIGHT + 900.0 * np.arange(-96 * earlier_days, 96)
    return Series(starts, 900, np.where(starts % 86400 // 3600 == 14, 90.0, 50.0))


def sized(folder, pool, ask, tugs=8, load=None, spares=0, duties=DUTIES, **tables):
    fleet = {"tug": tugs, "belt": 4, "stairs": 2}
    vehicles = [{"ids": names(k, n), "kind": k, "capacity_kwh": 60} for k, n in fleet.items()]
    site = site_in(folder, vehicles=vehicles, **{"chargers": chargers(19, 0, 40)} | tables)
    study = study_of(site, 1, duties=duties)
    study = replace(study, inputs=replace(study.inputs, load=load))
    samples = samples_of(study, days=1, months=1, seeds=2)
    evaluator = DesignEvaluator(study, samples, pool, Prices())
    result = summary(evaluator, sizing(evaluator, ask, busiest_week(study), spares), True)
    assert len(set(pool.asked)) == len(pool.asked) == result["simulations"]
    return result


@pytest.mark.parametrize(
    ("estimate", "edge", "most_trials"),
    [(7, 7, 2), (6, 7, 2), (1, 90, 13), (99, 1, 13), (500, 100, 1)],
)
def test_a_search_finds_the_edge_and_is_short_from_a_good_estimate(estimate, edge, most_trials):
    tried = set()
    found = Search(0, estimate, 100).run(lambda n, _: tried.add(n) or n >= edge)
    assert found == edge and len(tried - {100}) <= most_trials


def test_a_search_goes_on_when_its_answer_fails_the_thorough_trial():
    assert Search(0, 7, 100).run(lambda n, thorough: n >= (9 if thorough else 7)) == 9


@pytest.mark.parametrize("tugs", [1, 5, 200])
def test_each_kind_gets_what_it_needs_whatever_the_site_has(tmp_path, tugs):
    result = sized(tmp_path, Formula(), ["vehicles"], tugs)
    assert result["answers"]["vehicles"]["counts"] == {"tug": 5, "belt": 1, "stairs": 0}
    assert result["answers"]["vehicles"]["most_at_once"] == {"tug": 3, "belt": 1, "stairs": 0}
    assert result["combined"]["passes"] and result["simulations"] <= 12


def test_too_few_chargers_are_not_blamed_on_the_vehicles(tmp_path):
    pool = Formula(starved=lambda design, _: design.chargers[0] < 3)
    result = sized(tmp_path, pool, ["vehicles", "chargers"], chargers=chargers(1, 0))
    assert result["combined"]["vehicles"] == {"tug": 5, "belt": 1, "stairs": 0}
    assert result["combined"]["chargers"] == (3,)


def test_lateness_that_no_vehicle_cures_buys_none_and_is_told(tmp_path):
    result = sized(tmp_path, Formula({"belt": 99}), ["vehicles"])
    assert result["answers"]["vehicles"]["counts"]["belt"] == 1
    assert any("even with ample" in warning for warning in result["warnings"])


def test_a_vehicle_that_a_duty_names_is_kept(tmp_path):
    pool, duties = Formula(), [*DUTIES[:3], replace(DUTIES[3], vehicle="belt04")]
    sized(tmp_path, pool, ["vehicles"], duties=duties)
    assert all("belt04" in sample.depot.built(design).fleet for sample, design in pool.asked)


def test_every_kind_with_work_keeps_a_charger_that_fits(tmp_path):
    plugs = [
        {"ids": names(kind, 3), "current": "dc", "max_kw": 40, "kinds": [kind]}
        for kind in ("tug", "belt", "stairs")
    ]
    result = sized(tmp_path, Formula(), ["vehicles", "chargers"], chargers=plugs)
    assert result["combined"]["chargers"] == (1, 1, 0)
    with pytest.raises(InputError, match="none fits the kind 'belt'"):
        sized(tmp_path, Formula(), ["chargers"], chargers=plugs[:1])


def test_answers_that_fail_together_are_repaired_and_then_get_their_spares(tmp_path, capsys):
    def starved(design, _):
        count, kw = design.chargers[0], design.limit_kw
        return count < 4 or kw < 60 or (count < 5 and kw < 90)

    result = sized(
        tmp_path, Formula(starved=starved), ["vehicles", "chargers", "connection"], spares=1
    )
    assert result["answers"]["chargers"]["kinds"][0]["fewest"] == 4
    assert result["answers"]["connection"]["smallest_kw"] == 60
    combined = result["combined"]
    assert combined["chargers"] == (6,) and "1 more of 40 kW DC" in combined["repairs"]
    assert combined["vehicles"] == {"tug": 6, "belt": 2, "stairs": 0}
    assert combined["passes"] and combined["check"]["late_duties"] == 0
    assert combined["yearly_cost"] == 365 * 500 + 8 * 10_000 + 6 * 3200 + 10 * combined["limit_kw"]
    assert [kind["kind"] for kind in result["bad_week"]["kinds"]] == ["tug", "belt"]
    write_sizing(tmp_path / "page.html", result, Sources([("Site", "<b>.toml")]), "sized-site.toml")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "One tug is out throughout" in page and "&lt;b&gt;.toml" in page
    _show(result)
    assert "includes spares: 1 of each kind" in capsys.readouterr().out


@pytest.mark.parametrize(("saves_per_kw", "keeps_solar"), [(140, False), (2000, True)])
def test_solar_goes_if_what_a_cloudy_day_then_needs_costs_more(tmp_path, saves_per_kw, keeps_solar):
    def starved(design, _):
        return design.chargers[0] < (6 if design.solar_kw else 4)

    pool = Formula(starved=starved, saving=lambda design: saves_per_kw * design.solar_kw)
    result = sized(tmp_path, pool, ["chargers", "solar"])
    combined = result["combined"]
    assert result["answers"]["solar"]["best_kw"] > 0 and combined["passes"]
    assert (combined["solar_kw"] > 0, combined["chargers"]) == (keeps_solar, (4 + 2 * keeps_solar,))


def test_a_bad_week_has_snow_delays_a_hold_and_equipment_out(tmp_path):
    site = tug_site(tmp_path, 12, 2, 3)
    study, pool = study_of(site, 9, flights(12, 9)), Formula()
    evaluator = DesignEvaluator(study, samples_of(study, days=1, months=1, seeds=1), pool, Prices())
    week = busiest_week(study)
    assert bad_week(evaluator, week, evaluator.written)["days"] == 7
    ((bad, design),) = pool.asked
    before, after = week.study.scenario, bad.study.scenario
    later_s = [b.time - a.time for a, b in zip(before.flights, after.flights, strict=True)]
    assert min(later_s) == 0 and 0.2 < np.mean(np.array(later_s) > 0) < 0.45
    assert (list(after.outages), len(after.holds), design.vehicles) == (["DC01"], 1, (11,))
    assert bad.depot.built(design).duties[0].energy_kwh == 1.25 * site.duties[0].energy_kwh


def test_the_design_must_serve_days_that_were_not_sampled(tmp_path):
    pool = Formula(starved=lambda d, sample: d.vehicles[0] < 6 and not len(sample.starts))
    result = sized(tmp_path, pool, ["vehicles"], load=building(28))
    assert result["answers"]["vehicles"]["counts"]["tug"] == 6
    assert result["combined"]["check"]["late_duties"] == 0


@pytest.mark.parametrize(("enough", "each", "count"), [(5, 3400, 5), (7, 3000, 7), (5, 1500, 0)])
def test_the_number_of_bidirectional_chargers_is_searched(tmp_path, enough, each, count):
    """One costs 1,600 a year, so that all 19 never pay."""
    pool = Formula(saving=lambda design: each * min(enough, sum(design.two_way)))
    result = sized(tmp_path, pool, ["v2g"], load=building(28))
    found = result["answers"]["v2g"]
    assert (found["pays"], found["count"]) == (count > 0, count)
    assert result["combined"]["two_way"] == (count,)
    if count:
        assert (found["saving"], found["extra_cost"]) == (each * count, 1600 * count)


@pytest.mark.parametrize(
    ("terms", "each"),
    [
        ({"payment_per_kwh": 2, "expected_events": 30}, 30 * 80),
        ({"payment_per_kw_month": 40, "season_months": [11, 3]}, 80 + 5 * 400),
    ],
)
def test_a_program_can_make_them_pay(tmp_path, terms, each):
    found = sized(tmp_path, Formula(), ["v2g"], programs=[{"name": "Relief", **terms}])["answers"]
    assert (found["v2g"]["count"], found["v2g"]["event_income"]) == (19, 19 * each)


@pytest.mark.parametrize(
    ("earlier", "known", "warns"), [(28, 28, False), (13, 28, True), (2, 2, True)]
)
def test_short_history_is_made_up_from_other_weeks_and_told(tmp_path, earlier, known, warns):
    pool = Formula()
    result = sized(tmp_path, pool, ["v2g"], load=building(earlier))
    assert pool.asked[0][0].base_load_kw == pytest.approx(building(known).values)
    assert any("days of history" in warning for warning in result["warnings"]) == warns


@pytest.mark.parametrize(
    "emptier",
    [
        lambda design: 4 + (design.vehicles[0] < 8) + (design.chargers[0] < 19),
        lambda design: 1 if design.vehicles[0] < 8 else -1,
    ],
)
def test_ending_a_little_emptier_whatever_is_bought_buys_nothing_and_is_told(tmp_path, emptier):
    result = sized(tmp_path, Formula(emptier=emptier), ["vehicles", "chargers"])
    combined = result["combined"]
    assert (combined["passes"], combined["chargers"], combined["repairs"]) == (True, (1,), [])
    assert combined["vehicles"] == {"tug": 5, "belt": 1, "stairs": 0}
    assert any("kWh emptier" in warning for warning in result["warnings"])


def test_ending_emptier_is_cured_where_a_charger_cures_it(tmp_path):
    pool = Formula(emptier=lambda design: 1 if design.chargers[0] < 3 else -1)
    combined = sized(tmp_path, pool, ["vehicles", "chargers"])["combined"]
    assert (combined["passes"], combined["chargers"]) == (True, (3,))


def test_a_design_that_fails_is_listed_with_its_fault(tmp_path):
    pool = Formula(
        saving=lambda design: 200 * design.solar_kw,
        emptier=lambda design: 90 * (design.vehicles[0] < 8),
    )
    result = sized(tmp_path, pool, ["vehicles", "solar"])
    assert not result["combined"]["passes"] and "90 kWh emptier" in result["warnings"][0]
    assert sum("combined" in design["roles"] for design in result["designs"]) == 1
    assert {design.chargers for _, design in pool.asked} <= {(19,), (38,)}


def test_chargers_of_one_rating_are_told_apart_and_idle_ones_are_not_called_too_few(tmp_path):
    plugs = [
        {"ids": names(kind, 3), "current": "dc", "max_kw": kw, "kinds": [kind]}
        for kind, kw in (("tug", 40), ("belt", 40), ("stairs", 20))
    ]
    result = sized(tmp_path, Formula(), ["vehicles"], chargers=plugs)
    assert result["kinds"] == ["40 kW DC like tug01", "40 kW DC like belt01", "20 kW DC"]
    assert "more chargers" not in result["answers"]["vehicles"]["sentence"]


def test_the_terminal_gives_the_cost_that_the_report_gives(tmp_path, capsys):
    program = {"name": "Relief", "payment_per_kwh": 2, "expected_events": 30}
    result = sized(tmp_path, Formula(), ["v2g"], programs=[program])
    _show(result)
    cost = 365 * 500 + 14 * 10_000 + 19 * (3200 + 1600 - 2400)
    assert f"{cost + 10 * result['combined']['limit_kw']:,.0f} a year" in capsys.readouterr().out


def test_a_file_that_brings_no_work_is_not_sized_in_silence(tmp_path):
    result = sized(tmp_path, Formula(), ["connection"], duties=[])
    assert any("no work" in warning for warning in result["warnings"])


def test_what_had_to_grow_unasked_is_not_passed_off_as_the_least(tmp_path):
    pool = Formula(starved=lambda design, _: design.chargers[0] < 3)
    result = sized(tmp_path, pool, ["vehicles"], chargers=chargers(1, 0))
    assert result["combined"]["chargers"][0] > 3
    assert any("--ask chargers" in warning for warning in result["warnings"])


def test_sunshine_that_a_baseline_missed_is_no_income(tmp_path):
    pool = Formula(saving=lambda design: 200 * design.solar_kw)
    program = {"name": "Relief", "payment_per_kwh": 2, "payment_per_kw_month": 5}
    combined = sized(tmp_path, pool, ["solar"], programs=[program])["combined"]
    assert combined["solar_kw"] > 0 and combined["costs"]["events"] == 0

"""What a study's controller is told, and the fixed cap that it is set beside."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from gateway.cli.main import app
from gateway.files.sessions import SessionRow
from gateway.studies.fixed_cap import cap_by_replay, cost_with_shortfalls
from gateway.studies.knowledge import Knows
from gateway.studies.simulation import SimulationSettings, simulate_sessions
from tests.gateway.studies.test_session_studies import HOUR, START, any_depot, inputs_of, run
from tests.sites import make_site, write_site, write_tariff

AC = [{"ids": ["A", "B"], "current": "ac", "max_kw": 20, "efficiency": 1.0}]


def anonymous(charger, came_h, left_h, kwh, **more):
    return SessionRow(0, charger, START + came_h * HOUR, START + left_h * HOUR, kwh, **more)


def same_until(cut, first, second):
    past = first.starts < cut
    assert first.fleet_kw[past].any() and (first.fleet_kw != second.fleet_kw).any()
    return all((kw == second.powers_kw[name])[past].all() for name, kw in first.powers_kw.items())


@pytest.mark.parametrize(("knows", "same"), [(Knows.NOTHING, True), (Knows.ALL, False)])
@pytest.mark.parametrize("change", ["departure", "need"])
@pytest.mark.long
def test_only_what_is_told_of_the_future_changes_the_past(tmp_path, knows, same, change):
    """The changed stays, on DC and on AC, have begun an hour before the cut."""
    inputs, rows = any_depot(tmp_path, 3, hours=36)
    cut = START + 28 * HOUR
    earlier = [row for row in rows if row.departure <= cut - HOUR]
    last = [
        SessionRow(0, "A", cut - HOUR, cut + 6 * HOUR, None, "TUG1", 0.2, 0.8),
        SessionRow(0, "C", cut - HOUR, cut + 6 * HOUR, 40),
    ]
    changed = [
        replace(row, departure=cut + (421 if knows is Knows.NOTHING else 600)) for row in last
    ]
    if change == "need":
        changed = [replace(last[0], target_soc=0.9), replace(last[1], energy_kwh=12)]
    settings = SimulationSettings(knows=knows)
    runs = (simulate_sessions(inputs, earlier + these, settings) for these in (last, changed))
    assert same_until(cut, *runs) == same


def test_stated_tells_the_statement_and_not_the_truth(tmp_path):
    inputs = inputs_of(make_site(tmp_path, chargers=[AC[0] | {"min_kw": 0}]), [0] * 48)
    said = {"stated_departure": START + 10 * HOUR, "stated_kwh": 20}
    result = simulate_sessions(
        inputs, [anonymous("A", 0, 5, 20, **said)], SimulationSettings(knows=Knows.STATED)
    )
    assert result.shortfall_kwh == pytest.approx(10, abs=1)


@pytest.mark.parametrize("policy", ["optimal", "uncontrolled"])
def test_a_vehicle_whose_driver_asks_for_too_much_stops_at_its_true_need(tmp_path, policy):
    inputs = inputs_of(site := make_site(tmp_path), [0] * 48)
    row = SessionRow(0, "A", START, START + 5 * HOUR, None, "TUG1", 0.4, 0.6)
    rows = [replace(row, stated_kwh=1.5 * row.need_kwh(site))]
    result = simulate_sessions(inputs, rows, SimulationSettings(policy, knows=Knows.STATED))
    stored_kwh = result.charged_kwh * site.connectors["A"].efficiency
    assert stored_kwh == pytest.approx(row.need_kwh(site), abs=0.05)


def test_a_fixed_cap_shares_the_room_evenly_and_hands_on_what_a_full_vehicle_leaves(tmp_path):
    inputs = inputs_of(make_site(tmp_path, chargers=AC), [50] * 24)
    settings = SimulationSettings("fixed-cap", knows=Knows.NOTHING, cap_kw=66)
    result = simulate_sessions(
        inputs, [anonymous("A", 0, 6, 8), anonymous("B", 0, 6, 60)], settings
    )
    assert [result.powers_kw[name][3] for name in "AB"] == pytest.approx([8, 8])
    assert result.powers_kw["B"][20] == pytest.approx(16)
    assert result.site_kw.max() <= 66 + 1e-6 and result.shortfall_kwh == 0


def test_no_other_cap_is_cheaper_than_the_best(tmp_path):
    site = make_site(tmp_path, chargers=AC, policy={"shortfall_cost_per_kwh": 5})
    inputs, rows = inputs_of(site, [50] * 48), [anonymous("A", 0, 8, 48), anonymous("B", 2, 6, 20)]

    def cost(cap_kw):
        settings = SimulationSettings("fixed-cap", knows=Knows.NOTHING, cap_kw=cap_kw)
        return cost_with_shortfalls(site, simulate_sessions(inputs, rows, settings))

    best_kw = cap_by_replay(inputs, rows, Knows.NOTHING)
    assert cost(best_kw) <= 1.005 * min(map(cost, range(52, 72, 2)))


def test_the_best_cap_leaves_room_for_an_ac_minimum_beside_a_full_vehicle_on_dc(tmp_path):
    """A level 2 kW would do, but the charger runs at 4.14 kW or not at all."""
    chargers = [
        AC[0] | {"ids": ["A"], "min_kw": 4.14},
        {"ids": ["B"], "current": "dc", "max_kw": 50},
    ]
    site = make_site(tmp_path, chargers=chargers)
    inputs, rows = inputs_of(site, [50] * 48), [anonymous("A", 0, 10, 20), anonymous("B", 0, 10, 1)]
    best_kw = cap_by_replay(inputs, rows, Knows.NOTHING)
    settings = SimulationSettings("fixed-cap", knows=Knows.NOTHING, cap_kw=best_kw)
    assert simulate_sessions(inputs, rows, settings).shortfall_kwh < 0.1


@pytest.fixture
def arguments(tmp_path):
    rows = ["charger,arrival,departure,energy_kwh", "A,@00:00,@08:00,48", "B,@02:00,@06:00,20"]
    (tmp_path / "sessions.csv").write_text("\n".join(rows).replace("@", "2027-01-13 "))
    site = write_site(tmp_path, meter=None, chargers=AC)
    return ["simulate", str(site), "--sessions", f"{tmp_path}/sessions.csv", "--out", str(tmp_path)]


def test_summary_json_and_report_say_what_was_told_and_the_saving_over_the_cap(arguments, tmp_path):
    figures = run(*arguments, "--knows", "nothing", "--compare")
    ours, capped = (figures["compared"][name] for name in ("optimal", "best fixed cap"))
    saving = capped["bill"] - ours["bill"] + 5 * (capped["shortfall_kwh"] - ours["shortfall_kwh"])
    assert figures["knows"] == "nothing"
    assert figures["saving_over_fixed_cap"] == pytest.approx(saving, abs=0.1)
    summary = CliRunner().invoke(app, [*arguments, "--knows", "nothing"]).stdout
    for text in (summary, (tmp_path / "report.html").read_text()):
        assert "no departure and no need" in text and "best fixed cap" in text


@pytest.mark.long
def test_a_comparison_gives_the_same_in_two_processes_as_in_one(arguments, tmp_path):
    def compared(workers):
        figures = run(*arguments, "--compare", "--workers", workers)
        return figures, list(figures["compared"]), (tmp_path / "power.csv").read_text()

    assert compared(2) == compared(1)


@pytest.mark.parametrize(("minimum", "warned"), [(9000, True), (9, False)])
def test_a_minimum_bill_that_leaves_nothing_to_save_is_named(arguments, tmp_path, minimum, warned):
    write_tariff(tmp_path, mincharge=minimum, minchargeunits="$/month")
    assert ("minimum bill sets 2027-01" in str(run(*arguments)["warnings"])) == warned


def test_the_cap_that_is_asked_for_holds(arguments, tmp_path):
    assert run(*arguments, "--policy", "fixed-cap", "--cap-kw", 9)["peak_kw"] == pytest.approx(9)
    with (tmp_path / "power.csv").open() as file:
        assert max(float(row["kw"]) for row in csv.DictReader(file)) == pytest.approx(9)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ("--policy fixed-cap", "needs --cap-kw"),
        ("--policy fixed-cap --cap-kw nan", "needs --cap-kw"),
        ("--cap-kw 9", "goes with --policy fixed-cap"),
        ("--knows stated", "use --knows nothing"),
    ],
)
def test_options_that_do_not_fit_name_their_remedy(arguments, options, remedy):
    assert remedy in str(CliRunner().invoke(app, [*arguments, *options.split()]).exception)


def nights(count, kwh, **more):
    return [anonymous(c, 24 * n + 18, 24 * n + 29, kwh, **more) for n in range(count) for c in "AB"]


def test_a_first_night_that_went_as_guessed_does_not_raise_the_seconds_peak(tmp_path):
    policy = {"usual_stay_minutes": 660}
    site = make_site(tmp_path, chargers=AC, policy=policy)
    settings = SimulationSettings(knows=Knows.NOTHING)
    result = simulate_sessions(inputs_of(site, [0] * 216), nights(2, 30), settings)
    first_kw, second_kw = (kw.max() for kw in np.split(result.site_kw, [12 * 24]))
    assert second_kw < 1.5 * first_kw and result.shortfall_kwh < 1


def test_the_best_cap_leaves_room_for_a_chargers_minimum(tmp_path):
    inputs = inputs_of(make_site(tmp_path, chargers=AC), [50] * 216)
    assert cap_by_replay(inputs, nights(2, 9), Knows.NOTHING) == pytest.approx(54.2, abs=0.11)


@pytest.mark.parametrize("said", [{"stated_departure": START + 9000 * HOUR}, {"stated_kwh": 0.0}])
def test_a_statement_that_cannot_be_meant_starves_nobody(tmp_path, said):
    inputs = inputs_of(make_site(tmp_path, chargers=AC), [0] * 120)
    result = simulate_sessions(
        inputs, nights(1, 20, **said), SimulationSettings(knows=Knows.STATED)
    )
    assert result.shortfall_kwh == 0

"""What a reader of a sizing study should doubt, and how sure its design is."""

from collections.abc import Iterator

from gateway.studies.size.design import Prices, kinds_of
from gateway.studies.size.evaluator import DesignEvaluator
from gateway.studies.size.samples import HISTORY_DAYS
from gateway.studies.size.study import Sizing

_WHOLE_MONTH_DAYS = 28


def warnings(evaluator: DesignEvaluator, sizing: Sizing, invented_sun: bool) -> Iterator[str]:
    check = sizing.combined.check
    emptier = f"the batteries end {check.drawn_down_kwh:,g} kWh emptier"
    if not sizing.combined.passes:
        more = f" On the whole file {emptier}." if check.drawn_down_kwh > 0 else ""
        yield (
            "No combined design passed its check, and the one given had the fewest faults. Do not "
            f"buy it as it is.{more} Simulate its site file to see what fails."
        )
    elif check.drawn_down_kwh > 0:
        yield (
            f"On the whole file {emptier}. So they do in the site as written or in a larger one, "
            "and nothing is bought for it. More days of work will show whether they keep falling."
        )
    if evaluator.work and not any(work.duties for work in evaluator.work.values()):
        yield (
            "The flights bring no work, so this is the design of an idle fleet. Give the site file "
            "[[duties]] for their aircraft."
        )
    if evaluator.reference != evaluator.written or not evaluator.serves(evaluator.written):
        yield (
            "The site as written does not serve the fleet, so each answer starts from a larger "
            "design. The table shows what goes with it."
        )
    written = evaluator.written
    for question, sizes in (
        ("chargers", zip(sizing.combined.without_spares.chargers, written.chargers, strict=True)),
        ("connection", [(sizing.combined.without_spares.limit_kw, written.limit_kw)]),
    ):
        if question not in sizing.answers and any(new > old for new, old in sizes):
            yield (
                f"The {question} had to grow, perhaps by more than is needed. Add --ask {question} "
                "to find the least."
            )
    best, share = evaluator.total(evaluator.yardstick()), evaluator.late_share
    if any(t.missed > max(0.5, share * t.work) or t.reserve_breaches for t in (best, check)):
        more = "" if "vehicles" in sizing.answers else "the number of vehicles (--ask vehicles), "
        yield (
            "Work is missed or reserves are breached even with ample chargers and power, and that "
            f"much is allowed in every design. Look at {more}the batteries, their time to "
            "charge, duties that name one vehicle at once, and any [[circuits]]."
        )
    prices, usual = evaluator.prices.named(), Prices().named()
    if all(kind in evaluator.prices.by_kind for kind in kinds_of(evaluator.site)):
        del usual["vehicle"]
    if defaults := [key for key, price in usual.items() if prices[key] == price]:
        yield f"The prices of {', '.join(defaults)} are placeholders. Give yours with --price."
    if invented_sun and "solar" in sizing.answers:
        yield "The sunshine is invented and has no seasons. Give a nearby array's with --solar."
    if min(sample.days for sample in evaluator.samples) < _WHOLE_MONTH_DAYS:
        yield (
            "Yearly costs are scaled up from a few busy days, which may miss the month's peak and "
            "what shaving it is worth. Confirm with --days 31 before buying."
        )
    history_days = min(sample.history_days for sample in evaluator.samples)
    if history_days < HISTORY_DAYS:
        yield (
            f"The load file has only {int(history_days)} days of history before the sampled days, "
            f"and the forecast learns from {HISTORY_DAYS}. Its other weeks stand in as far as they "
            "go, so what V2G and peak shaving save is uncertain. Give more earlier load."
        )
    for program in sizing.events.programs:
        if program.expected_events == 1:
            yield (
                f"The program {program.name!r} is taken to call one event a year. Give its "
                "expected_events."
            )


def confidence(evaluator: DesignEvaluator, sizing: Sizing) -> Iterator[str]:
    design, samples, whole = sizing.combined.design, evaluator.samples, evaluator.whole
    days = sum(sample.days for sample in evaluator.first_seed)
    yield (
        f"Days of work that the searches saw: {days} of {whole.days}. The design was checked on "
        "every one. A busier day than any of those may need more."
    )
    results = evaluator.results(design)
    if not results[1:]:
        yield "It has met only one draw of chance. Add --seeds to see how much that matters."
    else:
        equipment = sum(evaluator.prices.a_year(evaluator.site, design).values())
        costs = [result.running_cost + equipment for result in results]
        yield (
            f"Over {len(samples)} runs its yearly cost lay between {min(costs):,.0f} and "
            f"{max(costs):,.0f}, before any income from events."
        )
    if evaluator.work:
        total = evaluator.total(design)
        yield (
            f"In the sampled runs {total.missed:,.0f} of {total.work:,.0f} duties were late, and "
            f"{total.reserve_breaches:,.0f} ended below the reserve."
        )
        fleet = zip(evaluator.work.items(), design.vehicles, strict=True)
        if tight := [kind for (kind, work), n in fleet if 0 < n <= work.most_at_once]:
            yield (
                f"At the busiest moment every vehicle of these kinds is at work: {', '.join(tight)}"
                ". One breakdown then makes a duty late, unless there are --spares."
            )

"""How many chargers should be bidirectional."""

from statistics import fmean

from gateway.site.model import Site
from gateway.studies.size.answer import SizingAnswer
from gateway.studies.size.design import Design, charger_kw, discharge_kw
from gateway.studies.size.evaluator import DesignEvaluator
from gateway.studies.size.events import EventIncome

# The counts that are tried first, as shares of the chargers that could discharge. The saving is not
# smooth in the count, so no bisection would find its best.
_SHARES = (1 / 8, 1 / 4, 1 / 2)
# A count is passed over if it costs this many times what all of them save. A judgement: fewer
# chargers do save more at times, but not twice as much.
_OUT_OF_REACH = 2


def best_v2g(evaluator: DesignEvaluator, base: Design, events: EventIncome) -> SizingAnswer:
    site, first, tables = evaluator.site, evaluator.first_seed, _able_tables(evaluator.site)
    most = sum(base.chargers[table] for table in tables)
    if not most:
        why = "no vehicle may discharge" if site.vehicles else "the site file has no [[vehicles]]"
        sentence = f"Bidirectional chargers: not tried, since {why}."
        return SizingAnswer(base, sentence, {"pays": None, "count": None})

    def design(count: int) -> Design:
        two_way = [0] * len(base.chargers)
        for table in tables:
            two_way[table] = min(base.chargers[table], count - sum(two_way))
        return base._replace(two_way=tuple(two_way))

    def extra(count: int) -> float:
        return evaluator.prices.v2g * discharge_kw(site, design(count))

    def income(count: int) -> float:
        return events.a_year(design(count)) - events.a_year(design(0))

    def savings(count: int, thorough: bool = False) -> list[float]:
        samples = evaluator.samples if thorough else first
        evaluator.start([design(0), design(count)], samples)
        runs = (evaluator.results(design(n), samples) for n in (0, count))
        return [a.running_cost - b.running_cost + income(count) for a, b in zip(*runs, strict=True)]

    if evaluator.work and not (
        evaluator.building_kw or site.site.export_limit_kw or events.programs
    ):
        sentence = (
            "Bidirectional chargers: they do not pay, with no building to supply, no export and no "
            "program. If the depot shares a meter with a building, give its --load."
        )
        figures = {"pays": False, "count": 0, "saving": 0.0, "extra_cost": round(extra(most), 2)}
        return SizingAnswer(design(0), sentence, figures | {"event_income": 0.0, "tried": []})

    gains = {0: 0.0}
    reach = _OUT_OF_REACH * fmean(savings(most))

    def weigh(counts: set[int]) -> None:
        new = sorted(n for n in counts - set(gains) if n == most or extra(n) < reach)
        evaluator.start([design(count) for count in new], first)
        gains.update({count: fmean(savings(count)) - extra(count) for count in new})

    def ranked() -> list[int]:
        return sorted((n for n in gains if gains[n] > 0), key=lambda n: (-gains[n], n))

    weigh({most, *(max(1, round(share * most)) for share in _SHARES)})
    best = next(iter(ranked()), 0)
    below = max((n for n in gains if n < best), default=0)
    above = min((n for n in gains if n > best), default=best)
    weigh({(below + best + 1) // 2, (best + above) // 2})

    def holds(count: int) -> bool:
        return fmean(savings(count, True)) > extra(count) and evaluator.serves(design(count))

    count = next(filter(holds, ranked()), 0)
    shown = count or next(iter(ranked()), most)
    by_sample = savings(shown, thorough=shown in ranked())
    saving = fmean(by_sample)
    finding = f"{count} of {most} pay best" if count else "they do not pay"
    if not count and saving > extra(shown):
        finding = "they save money, but the fleet is served less well"
    saves = f"saves {saving:,.0f} a year" if saving > 0 else "saves nothing"
    if by_sample[1:]:
        saves += f" ({min(by_sample):,.0f} to {max(by_sample):,.0f} by sample)"
    sentence = (
        f"Bidirectional chargers: {finding}. With {shown}, {discharge_kw(site, design(shown)):,g} "
        f"kW of discharge {saves}, and costs {extra(shown):,.0f} a year."
    )
    if events.programs:
        sentence += f" Utility events bring {income(shown):,.0f} of the saving."
    tried = [
        {"count": n, "saving": round(gain + extra(n), 2), "extra_cost": round(extra(n), 2)}
        for n, gain in sorted(gains.items())
    ]
    return SizingAnswer(
        design(count),
        sentence,
        {
            "pays": bool(count),
            "count": count,
            "saving": round(saving, 2),
            "extra_cost": round(extra(shown), 2),
            "event_income": round(income(shown), 2),
            "tried": tried,
        },
    )


def _able_tables(site: Site) -> list[int]:
    """Those that discharge already, and then the DC ones, strongest first. Failing both, all."""
    kinds = {group.kind for group in site.vehicles if group.max_discharge_kw != 0}
    fitting = {n: g for n, g in enumerate(site.chargers) if any(map(g.fits, kinds))}
    able = {n: g for n, g in fitting.items() if g.max_discharge_kw or g.current == "dc"} or fitting
    return sorted(able, key=lambda n: (not able[n].max_discharge_kw, -charger_kw(able[n])))

"""Energy tiers that mix kWh with kWh for each kW of the peak.

Such a rate has blocks of so many kWh per kW, and some blocks are divided into steps of kWh. URDB
has one flat list for both, which is filled in one of two ways:

1. A kWh/kW tier with no rate heads the steps of its block, which count from the block's start.
2. With no heading, steps count from zero, and lie within the kWh/kW tier that follows them.
"""

import math
from collections.abc import Collection, Iterator, Sequence

from optimizer.tariff import Tier


def nested(tiers: Sequence[Tier], unpriced: Collection[int]) -> dict[int, Tier]:
    """By their places in the list, without the headings. `unpriced` are those with no rate."""
    found: dict[int, Tier] = {}
    below, at = 0.0, 0
    while at < len(tiers):
        tier = tiers[at]
        steps = _steps(tiers, at + 1) if tier.per == "kw" and at in unpriced else range(0)
        # A block with no rate before just one last tier is free, and heads nothing.
        if steps and (steps.stop < len(tiers) or len(steps) > 1 or math.isinf(tier.up_to)):
            found |= {i: tiers[i]._replace(block=(below, tier.up_to)) for i in steps}
        else:
            ends = (later.up_to for later in tiers[at:] if later.per == "kw")
            within = next(ends, math.inf) if tier.per == "month" else math.inf
            found[at], steps = tier._replace(block=(0.0, within)), range(0)
        below = tier.up_to if tier.per == "kw" else below
        at += 1 + len(steps)
    return found


def _steps(tiers: Sequence[Tier], first: int) -> range:
    """The run of kWh tiers from there, up to the first that has no end."""
    stop = first
    while stop < len(tiers) and tiers[stop].per == "month":
        stop += 1
        if math.isinf(tiers[stop - 1].up_to):
            break
    return range(first, stop)


def doubts(tiers: dict[int, Tier], place: str) -> Iterator[str]:
    """Limits that cannot be meant, in the tiers of one period."""
    last, reached = max(tiers), dict[object, float]()
    for at, tier in tiers.items():
        kind = (tier.per, tier.block)
        if math.inf in (reached.get(None), reached.get(kind)) or (
            at != last and tier.up_to <= reached.get(kind, 0.0)
        ):
            yield f"{place}[{at}] is never billed: an earlier tier has a higher max, or none."
        elif at == last and math.isfinite(tier.up_to):
            yield f"{place}[{at}] is the last tier, so its rate also applies above its max."
        reached[kind] = max(tier.up_to, reached.get(kind, 0.0))
        if math.isinf(tier.up_to) and math.isinf(tier.block[1]):
            reached[None] = math.inf

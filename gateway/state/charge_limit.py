"""The state of charge at which a vehicle stops by itself, whatever its target is.

Its own menu, its battery management or a charger may set one. A plan that did not know of it would
buy a peak for energy that is never taken.
"""

from collections.abc import Sequence

from gateway.state.history import SessionRecord

_SAME_SOC = 0.02  # vehicles report whole percent, and the meter moves that on between reports
PAST_SOC = 0.005  # A judgement: to doubt a limit costs little, so this much past it is enough.
_STOPS = 3  # A judgement: once is a fault, and twice may be the same one.


def charge_limit_soc(stays: Sequence[SessionRecord]) -> float | None:
    """From one vehicle's stays, in order of time: the level of its last stops, if they agree.

    Any stay since the first of those that went past it shows that there is no such limit.
    """
    stops: list[float] = []
    highest_soc = 0.0  # of the stays that did not end at a stop
    for stay in reversed(stays):
        if stay.stopped_soc and (stay.highest_soc or 0.0) <= stay.stopped_soc + _SAME_SOC:
            stops.append(stay.stopped_soc)
        else:
            highest_soc = max(highest_soc, stay.highest_soc or 0.0)
        if len(stops) == _STOPS:
            agree = max(stops) - min(stops) <= _SAME_SOC
            return max(stops) if agree and highest_soc <= max(stops) + PAST_SOC else None
    return None

"""What a policy asks of the allocator. The allocator keeps every limit whatever it is asked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from gateway.control.snapshot import Snapshot


class PowerRequest(NamedTuple):
    """What a policy asks for one session."""

    kw: float
    """Negative to discharge."""
    urgent: bool = False
    """It has no slack left. It is cut last for a peak, and never for a utility event."""
    up_to_kw: float = 0.0
    """How fast it is worth charging when there turns out to be headroom under the ceiling."""
    standby_kw: float = 0.0
    """How much discharge is worth it when the site would otherwise cross the ceiling."""
    reason: str = ""
    """One plain sentence for the shift lead."""
    provisional: bool = False
    """A decision is moments away. A session with no lease gets none, unless a limit needs it."""


class RegulationOffer(NamedTuple):
    """The frequency regulation of one clock hour. Powers are either way from the plan."""

    start: float
    able_kw: float
    kw: float
    """What is offered."""
    price: float
    """Per kW."""
    wear: float
    """Expected, with the losses: of the offer or, if there is none, of `able_kw`."""
    planned_kw: float
    """The fleet's mean, in the plan that it was made from."""


def offer_at(offers: Sequence[RegulationOffer], moment: float) -> RegulationOffer | None:
    return next((offer for offer in offers if offer.start <= moment < offer.start + 3600), None)


@dataclass(frozen=True, slots=True)
class PolicyOutput:
    """A policy's answer for one cycle: a request for each session, and the peak targets."""

    requests: Mapping[str, PowerRequest]
    """By connector id. A session with no request waits."""
    peak_targets_kw: Mapping[str, float] = field(default_factory=dict)
    """By demand charge. The allocator keeps each window's mean within the higher of this and
    the charge's floor. With the event signals in force, this makes the ceiling."""
    fill: bool = False
    """The plan presses on the ceiling, so headroom goes to less discharge, then more charge."""
    cap_kw: float = math.inf
    """A ceiling on the site at every instant, whatever the tariff."""
    regulation: Sequence[RegulationOffer] = ()
    """For this hour and those to come. The EMS calls on it through its offset."""


class Policy(Protocol):
    """Says how much each session should draw. The allocator keeps the limits for it."""

    def request_power(self, snapshot: Snapshot) -> PolicyOutput:
        """Called every cycle. It must not wait for a solver."""


class CycleObserver(Protocol):
    """Reads each cycle's snapshot, after the setpoints are decided."""

    def observe(self, snapshot: Snapshot) -> None:
        """Called every cycle, except that one which cuts power may leave it to the next.

        What it tells the live state shows in the next snapshot.
        """

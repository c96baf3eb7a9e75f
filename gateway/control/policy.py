"""What a policy asks of the allocator. The allocator keeps every limit whatever it is asked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from gateway.control.snapshot import Snapshot


class PowerRequest(NamedTuple):
    kw: float
    """Negative to discharge."""
    urgent: bool = False
    """It has no slack left. It is cut last for a peak, and never for a utility event."""
    up_to_kw: float = 0.0
    """How fast it is worth charging when there turns out to be room under the ceiling."""
    standby_kw: float = 0.0
    """How much discharge is worth it when the site would otherwise cross the ceiling."""
    reason: str = ""
    """One plain sentence for the shift lead."""


@dataclass(frozen=True, slots=True)
class PolicyOutput:
    requests: Mapping[str, PowerRequest]
    """By outlet id. A stay with no wish waits."""
    peak_targets_kw: Mapping[str, float] = field(default_factory=dict)
    """By demand charge. The allocator keeps each window's mean within the higher of this and
    the charge's floor. With the power spans in force, this makes the ceiling."""
    fill: bool = False
    """The plan presses on the ceiling, so spare room goes to less discharge, then more charge."""


class Policy(Protocol):
    def request_power(self, snapshot: Snapshot) -> PolicyOutput:
        """Called every cycle. It must not wait for a solver."""


class CycleObserver(Protocol):
    def observe(self, snapshot: Snapshot) -> None:
        """Called every cycle. What it tells the Depot shows in the next snapshot."""

"""Whether each link to a device or a server is up."""

from dataclasses import dataclass

from gateway.common.clock import Clock
from gateway.state.alarms import Alarms


@dataclass(frozen=True, slots=True)
class LinkStatus:
    """Whether one link is up and since when, or why it is down."""

    up: bool
    detail: str
    since: float


class Links:
    """Holds the status of each link, and raises the `link_down` alarm."""

    def __init__(self, clock: Clock, alarms: Alarms) -> None:
        self.by_name: dict[str, LinkStatus] = {}
        self.heard_at: dict[str, float] = {}
        """When each feed last brought a usable message, by the monotonic clock."""
        self._clock = clock
        self._alarms = alarms

    def changed(self, name: str, up: bool, detail: str = "") -> None:
        """While it is down, `detail` names the cause and the remedy. Repeats are harmless."""
        before = self.by_name.get(name)
        since = before.since if before and before.up == up else self._clock.now()
        self.by_name[name] = LinkStatus(up, detail, since)
        self._alarms.set("link_down", name, None if up else f"{name}: {detail}")

    def heard(self, feed: str) -> None:
        self.heard_at[feed] = self._clock.monotonic()

    def forget(self, name: str) -> None:
        """For an adapter that ends: after a reload there may be nobody to clear its alarm."""
        self.by_name.pop(name, None)
        self._alarms.set("link_down", name, None)

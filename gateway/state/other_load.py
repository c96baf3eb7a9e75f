"""The building's own load, for showing and for learning from.

The base load takes in whatever a charger draws once it is offline, as a limit must allow for that.
But a vehicle's charging is no part of the building's habits.
"""

from collections.abc import Iterable

from gateway.state.connector import ConnectorState


class OtherLoad:
    """Takes the chargers that are offline out of the base load."""

    def __init__(self) -> None:
        self.kw: float | None = None

    def update(
        self, base_load_kw: float | None, offline: Iterable[ConnectorState], now: float
    ) -> None:
        """A charger that is offline may follow its lease, or may have lost its power. Within that
        range, the building is taken to have stayed as it was."""
        most_kw = sum(max(0.0, each.likely_kw(now)) for each in offline if each.session)
        if base_load_kw is None or self.kw is None:
            self.kw = base_load_kw
        else:
            self.kw = min(base_load_kw, max(self.kw, base_load_kw - most_kw))

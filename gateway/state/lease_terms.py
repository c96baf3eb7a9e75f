"""Keeps count of what chargers may still hold from an earlier process or an earlier site file.

Single leases are not stored, as the cycle cannot wait for the disk. The terms under which they
are given are: the longest lease, the powers that it may name, and the fallback.
"""

from collections.abc import Iterable

from gateway.state.connector import ConnectorState
from gateway.state.history import History, LeaseTerms
from gateway.state.records import Recorder


class LeaseTermsTracker:
    """Stores each connector's `LeaseTerms`, and applies those of an earlier process."""

    def __init__(self, history: History, record: Recorder, started: float) -> None:
        self._history = history
        self._record = record
        self._started = started
        self._stored: dict[str, LeaseTerms] = {}
        self._running_out: dict[str, list[tuple[LeaseTerms, float]]] = {}
        """Earlier terms, each with the end of the last lease that was given under them."""

    def review(self, connectors: Iterable[ConnectorState], lease_s: float, now: float) -> None:
        """Take up terms that the store has given, and drop those that have run out."""
        for connector in connectors:
            name = connector.spec.id
            terms = self._history.lease_terms.get(name)
            if terms is not None and terms is not self._stored.get(name):
                self._inherit(connector, terms, lease_s, now)
            elif name not in self._running_out or all(u > now for _, u in self._running_out[name]):
                continue
            self.store(connector, lease_s, now)

    def retire(self, connector: ConnectorState, now: float) -> None:
        """Call it before the site file changes."""
        if terms := self._stored.get(connector.spec.id):
            self._running_out.setdefault(terms.connector_id, []).append(
                (terms, now + terms.lease_s)
            )
            connector.held_fallback_kw = connector.fallback_kw

    def store(self, connector: ConnectorState, lease_s: float, now: float) -> None:
        """Store the most that it may hold, once it has been in touch and so may hold anything."""
        spec = connector.spec
        if spec.id not in self._stored and connector.fallback_stored is None:
            return
        earlier = [pair for pair in self._running_out.pop(spec.id, ()) if pair[1] > now]
        if earlier:
            self._running_out[spec.id] = earlier
        terms = LeaseTerms(
            spec.id,
            max([lease_s, *(old.lease_s for old, _ in earlier)]),
            max([spec.max_kw, *(old.max_kw for old, _ in earlier)]),
            max([spec.max_discharge_kw, *(old.max_discharge_kw for old, _ in earlier)]),
            connector.default_kw,
        )
        if terms != self._stored.get(spec.id):
            self._stored[spec.id] = self._history.lease_terms[spec.id] = terms
            self._record(terms)

    def assume_the_worst(
        self, connectors: Iterable[ConnectorState], lease_s: float, now: float
    ) -> None:
        """The store may have held terms for those that it gave none for."""
        for connector in connectors:
            if connector.spec.id not in self._stored:
                spec = connector.spec
                connector.inherit(spec.max_kw, spec.max_discharge_kw, self._started + lease_s, now)

    def _inherit(
        self, connector: ConnectorState, terms: LeaseTerms, lease_s: float, now: float
    ) -> None:
        self._stored[terms.connector_id] = terms
        self._running_out.setdefault(terms.connector_id, []).append(
            (terms, self._started + terms.lease_s)
        )
        if connector.fallback_stored is None:
            connector.held_fallback_kw = terms.fallback_kw
            connector.tracker.default_kw = connector.default_kw
        # The present terms may have been in force too, on a disk that did not take them.
        connector.inherit(
            max(terms.max_kw, connector.spec.max_kw),
            max(terms.max_discharge_kw, connector.spec.max_discharge_kw),
            self._started + max(terms.lease_s, lease_s),
            now,
        )

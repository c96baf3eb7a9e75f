"""Makes each OpenADR 3 report when it is due, and keeps it until the VTN has taken it."""

import logging
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import islice
from typing import Any

from protocols.demand_response.memory import LinkMemory, recalled
from protocols.demand_response.values import PayloadError, Resource
from protocols.failures import status_cause
from protocols.openadr import reports3
from protocols.openadr.api3 import Api, StatusError, TooManyError
from protocols.openadr.known3 import KnownEvent, KnownEvents
from protocols.openadr.link import LASTING_REFUSALS, VenConfig
from protocols.openadr.periods3 import objects, targets_of
from protocols.openadr.reports3 import ReportDescriptor
from protocols.openadr.timing3 import ReportTiming, Span

log = logging.getLogger(__name__)

# How late a report is still made or sent. A judgement: it covers a weekend's outage, and spares the
# VTN a flood of old ones.
LATEST = timedelta(days=2)
# Judgements. A few cycles after an interval ends, its energy has been recorded. A figure that is
# missing may come when the quarter hour closes, or when the chargers are back after a restart.
_RECORDED_WITHIN = timedelta(seconds=5)
_AWAITED = timedelta(minutes=16)
# A judgement: a figure of the present stands for an interval that ended this recently.
_PRESENT = timedelta(minutes=2)
# A judgement: a backlog of reports may hold up neither the control cycle nor the next poll.
_MOST_AT_ONCE = 20
# A judgement: two days of four reports every five minutes. More are made when there is room.
_MOST_QUEUED = 2500
# In multiples of `retry_s`. A judgement: a VTN that is failing is left alone a while.
_RETRY_REFUSED = 60
# A judgement: a report that was lost stays on show for long enough to be noticed.
_LOSS_SHOWN_S = 3600


@dataclass
class _Queued:
    body: dict[str, Any]
    made: float
    refusals: int = 0
    refusal: str = ""
    not_before: float = 0.0

    @property
    def key(self) -> str:
        return f"report/{self.body['eventID']}/{self.body['reportName']}"


class Reporter:
    """Reports are made whether or not the VTN can be reached, as some figures do not keep."""

    def __init__(
        self,
        config: VenConfig,
        api: Api,
        known: KnownEvents,
        resource: Resource,
        memory: LinkMemory,
    ) -> None:
        self._config, self._api, self._known = config, api, known
        self._resource, self._memory = resource, memory
        self._queue: dict[str, _Queued] = {}
        self._at_vtn: dict[str, set[str]] = {}
        """By event: the names of the reports that the VTN had when it was asked."""
        self._warned: set[tuple[str, str]] = set()
        self._loss, self._loss_until = "", 0.0

    def restore(self, documents: Mapping[str, Any]) -> None:
        stored = recalled(self._memory, documents, "report/", _queued_from)
        self._queue = dict(sorted(stored, key=lambda found: found[1].made))

    def trouble(self) -> str:
        for queued in self._queue.values():
            if queued.refusals >= LASTING_REFUSALS:
                return f"reports are not getting through: {queued.refusal}"
        return self._loss if time.monotonic() < self._loss_until else ""

    def make(self, now: datetime, ours: set[str]) -> None:
        """Queue the reports that have fallen due. `ours` are the targets that mean the depot."""
        for known in list(self._known.by_id.values()):
            made = len(known.reported)
            try:
                for name, wanted, spans in self._due(known, now, ours):
                    self._make(name, wanted, spans, known, now)
            except (PayloadError, OverflowError) as error:
                self._warn(known, str(error))
            if len(known.reported) != made:
                oldest = (now - LATEST).timestamp()
                known.reported = {name: at for name, at in known.reported.items() if at >= oldest}
                self._known.save_reported(known)
            if known.unlisted and now - known.unlisted > _AWAITED + _PRESENT:
                self._known.forget(known.event.id)
        for queued in list(self._queue.values()):
            if queued.made < (now - LATEST).timestamp():
                self._give_up(queued, "it could not be delivered for two days")
        self._warned = {one for one in self._warned if one[0] in self._known.by_id}

    async def send(self) -> None:
        ready = [one for one in self._queue.values() if time.monotonic() >= one.not_before]
        for queued in ready[:_MOST_AT_ONCE]:
            event_id, status = queued.body["eventID"], 200
            if queued.body["reportName"] not in await self._names_at_vtn(event_id):
                # If the reply is lost, only the VTN knows whether it has the report.
                names = self._at_vtn.pop(event_id)
                status, _ = await self._api.request("POST", "reports", json=queued.body)
                self._at_vtn[event_id] = names
            if status in (200, 201, 204, 409):
                self._loss_until = 0.0
                self._remove(queued)
            else:
                self._refused(queued, status)
        self._at_vtn = {k: names for k, names in self._at_vtn.items() if k in self._known.by_id}

    def _due(
        self, known: KnownEvent, now: datetime, ours: set[str]
    ) -> Iterator[tuple[str, ReportDescriptor, list[Span]]]:
        descriptors = objects(known.raw.get("reportDescriptors"), "reportDescriptors")
        event = known.event
        if not (descriptors and known.ours) or event.problem or event.status != "live":
            return
        if (event.end and event.end < now - LATEST) or len(self._queue) >= _MOST_QUEUED:
            return
        timing = ReportTiming(known.raw, event, known.first_seen)
        for index, asked in enumerate(descriptors):
            try:
                named = {name for _, name in targets_of(asked)}
                wanted = reports3.read_descriptor(asked, known.units.of_reports)
            except PayloadError as error:
                self._warn(known, str(error))
                continue
            if named and self._config.targets and ours.isdisjoint(named):
                continue
            until = min(now if wanted.momentary else now - _RECORDED_WITHIN, known.unlisted or now)
            since = now - (_AWAITED if wanted.momentary else LATEST)
            batches = timing.batches(asked, since, until, momentary=wanted.momentary)
            due = ((f"{wanted.payload_type}-{index}-{b[-1].end:%Y%m%dT%H%M%S}", b) for b in batches)
            unmade = ((name, wanted, spans) for name, spans in due if name not in known.reported)
            yield from islice(unmade, _MOST_AT_ONCE)

    def _make(
        self,
        name: str,
        wanted: ReportDescriptor,
        spans: list[Span],
        known: KnownEvent,
        now: datetime,
    ) -> None:
        """An unknown figure is left out, never sent as zero."""
        end = spans[-1].end
        if wanted.momentary:
            # It says nothing of earlier intervals, and one that is late says when it was read.
            current = spans[-1].start < end and now - end <= _PRESENT
            spans = [spans[-1] if current else Span(spans[-1].id, now, now)]
        found = {s: reports3.value_of(wanted, s, known.event, self._resource) for s in spans}
        if found[spans[-1]] is None and now - end < _AWAITED:
            return
        known.reported[name] = end.timestamp()
        if values := {span: value for span, value in found.items() if value is not None}:
            version = self._api.version
            body = reports3.report(name, wanted, values, known.event, self._config, version)
            queued = _Queued(body, now.timestamp())
            self._queue[queued.key] = queued
            self._memory.save(queued.key, {"body": body, "made": queued.made})

    async def _names_at_vtn(self, event_id: str) -> set[str]:
        if event_id not in self._at_vtn:
            query = ("eventID", event_id), ("clientName", self._config.name)
            try:
                sent = objects(await self._api.items("reports", *query, optional=True), "/reports")
            except (StatusError, TooManyError, PayloadError):
                sent = []  # a report that comes twice does less harm than none
            self._at_vtn[event_id] = {
                str(one.get("reportName")) for one in sent if one.get("eventID") == event_id
            }
        return self._at_vtn[event_id]

    def _refused(self, queued: _Queued, status: int) -> None:
        cause, remedy = status_cause(status, "that the client may write reports, and scope")
        if status in (400, 404, 413, 422):  # it is this report that the VTN will not have
            self._give_up(queued, f"the VTN refused it with {cause}")
            return
        queued.refusal = f"the VTN answered /reports with {cause}. {remedy}."
        if not queued.refusals:
            log.warning("A report was not taken, and stays queued: %s", queued.refusal)
        queued.refusals += 1
        queued.not_before = time.monotonic() + _RETRY_REFUSED * self._config.retry_s

    def _give_up(self, queued: _Queued, why: str) -> None:
        event_id = queued.body["eventID"]
        log.warning("A report on event %s is lost: %s", event_id, why)
        known = self._known.by_id.get(event_id)
        if known and not known.unlisted:  # none is expected on an event that is gone
            self._loss = f"a report on event {event_id!r} is lost: {why}. Tell the utility."
            self._loss_until = time.monotonic() + _LOSS_SHOWN_S
        self._remove(queued)

    def _remove(self, queued: _Queued) -> None:
        self._queue.pop(queued.key, None)
        self._memory.save(queued.key, None)

    def _warn(self, known: KnownEvent, why: str) -> None:
        if (known.event.id, why) not in self._warned:
            self._warned.add((known.event.id, why))
            log.warning("Event %s asks for a report that is not sent: %s", known.event.id, why)


def _queued_from(document: Any) -> tuple[str, _Queued]:
    queued = _Queued(document["body"], float(document["made"]))
    return queued.key, queued

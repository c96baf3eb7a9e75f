"""An OpenADR 2.0b VEN: simple HTTP, pull model.

Each step registers if need be, polls when that is due, and sends the answers, reports and opt
schedules that are owed. After any failure the events are asked for again, since a list may have
been lost with the reply. After a lost connection or a refusal the VEN also registers again, since a
VTN that has restarted may have forgotten it without saying so.
"""

import asyncio
import logging
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import aiohttp
from lxml import etree

from protocols.demand_response.polling import keep_trying
from protocols.demand_response.values import (
    EventListing,
    OptResponse,
    OptSchedule,
    PayloadError,
    Resource,
    ResponseCode,
    UtilityLinkError,
)
from protocols.openadr import messages
from protocols.openadr.document import Element, child, message_of, name_of, parse, result_of, text
from protocols.openadr.events2 import read_events
from protocols.openadr.link import DEFAULT_POLL_S, NoConnectionError, VenConfig, fetch, open_session
from protocols.openadr.reports2 import Reports
from protocols.openadr.targets import aimed
from protocols.openadr.values import read_duration

if TYPE_CHECKING:
    from protocols.openadr.signatures import Signer, Verifier

log = logging.getLogger(__name__)

# A judgement: an opt answer goes out promptly, and reports of one sample a second stay on time.
_TICK_S = 0.25
# In multiples of `retry_s`. A judgement: what the VTN has just refused, it will refuse again if
# asked at once. A registration is tried sooner, as no event arrives without one.
_RETRY_REFUSED = 60
_RETRY_CANCELLED = 10
_OADR = messages.NAMESPACES["oadr"]
# Bounds on the VTN's poll period. A judgement: zero would spin, and hours would miss events.
_FASTEST_POLL_S, _SLOWEST_POLL_S = 1.0, 3600.0


class _Refused(UtilityLinkError):
    """The VTN is there, and says no to this one message."""


class _Unregistered(UtilityLinkError):
    """The VTN does not know this VEN, or wants it to register again."""


@dataclass
class _Owed:
    """An event that the VTN wants an opt answer to, and the answer that it has had."""

    request_id: str
    revision: int
    sent: OptResponse | None = None
    not_before: float = 0.0


class Ven2:
    """The OpenADR 2.0b client: it brings a VTN's events to the depot, and answers and reports."""

    def __init__(
        self,
        config: VenConfig,
        resource: Resource,
        signer: "Signer | None" = None,
        verifier: "Verifier | None" = None,
    ) -> None:
        self._config, self._resource = config, resource
        self._signer, self._verifier = signer, verifier
        self._ven_id, self._registration_id = config.ven_id, ""
        self._registered = self._in_step = self._in_doubt = False
        self._poll_s = config.poll_s or DEFAULT_POLL_S
        self._next_poll = self._register_after = 0.0
        self._last_kind = ""
        self._owed: dict[str, _Owed] = {}
        self._reports = Reports(config.resource_id)
        self._reports_after = self._opts_after = 0.0
        self._opt_schedules: dict[str, OptSchedule] = {}
        self._session: aiohttp.ClientSession

    async def run(self) -> None:
        async with open_session(self._config) as self._session, asyncio.TaskGroup() as tasks:
            tasks.create_task(self._sample())
            await keep_trying(self._step, self._resource, self._config.retry_s)

    async def _sample(self) -> None:
        """Apart from the exchanges, so that samples go on while a request hangs."""
        while True:
            before = time.monotonic()
            await asyncio.sleep(_TICK_S)
            if self._reports.requests:
                self._reports.sample(_now(), self._resource.reading(), time.monotonic() - before)

    async def _step(self) -> float:
        was_in_step, self._in_step = self._in_step, False
        try:
            await self._converse(was_in_step and self._registered)
        except _Unregistered:
            self._registered = False
            if not was_in_step:
                raise
            return 0.0
        except (NoConnectionError, _Refused):
            # Not every VTN that has forgotten a VEN says so.
            self._in_doubt = True
            raise
        self._in_step = True
        return min(_TICK_S, self._poll_s)

    async def _converse(self, in_step: bool) -> None:
        if self._in_doubt or not self._registered:
            await self._register()
        if not in_step:
            # A list of events may have been lost with a reply.
            await self._request_events()
            self._next_poll = 0.0
        await self._send_answers()
        if self._reports.offer_wanted:
            await self._offer_reports()
        if time.monotonic() >= self._next_poll:
            await self._poll()
            await self._send_answers()
        await self._send_reports()
        await self._send_opt_schedules()

    async def _register(self) -> None:
        if time.monotonic() < self._register_after:
            raise UtilityLinkError("the VTN cancelled the registration. Ask the utility why.")
        request = messages.register(
            self._config.name, self._ven_id, self._registration_id, bool(self._signer)
        )
        try:
            reply = await self._post("EiRegisterParty", request)
            if not text(reply, "registrationID") or not (text(reply, "venID") or self._ven_id):
                raise _Refused("the VTN gave no registration")
        except (_Refused, _Unregistered) as error:
            if self._registered:  # it was only a precaution, and the next poll will tell
                self._in_doubt = False
                return
            # A VTN that has lost its records may refuse the old ids, so next ask afresh.
            self._ven_id, self._registration_id = self._config.ven_id, ""
            raise UtilityLinkError(
                f"{error}. Check url, and that the utility knows {self._config.name!r}."
            ) from None
        if not self._registered or text(reply, "registrationID") != self._registration_id:
            self._reports.start_over()
            self._opt_schedules, self._owed = {}, {}
        self._ven_id = text(reply, "venID") or self._ven_id
        self._registration_id = text(reply, "registrationID")
        self._poll_s = self._config.poll_s or _requested_poll_s(reply)
        self._registered = self._reports.offer_wanted = True
        self._in_doubt, self._reports_after = False, 0.0
        log.info("Registered with the VTN as %s, polling every %g s", self._ven_id, self._poll_s)

    async def _request_events(self) -> None:
        try:
            await self._handle(await self._post("EiEvent", messages.request_events(self._ven_id)))
        except (_Refused, PayloadError) as error:
            log.warning("Asking the VTN for its events failed, so polls must bring them: %s", error)

    async def _poll(self) -> None:
        reply = await self._post("OadrPoll", messages.poll(self._ven_id))
        kind = "oadrResponse" if reply is None else name_of(reply)
        # More may be queued behind a message, but some VTNs repeat one for ever.
        more = kind not in ("oadrResponse", self._last_kind)
        self._last_kind = kind
        self._next_poll = time.monotonic() + (0 if more else self._poll_s)
        await self._handle(reply)

    async def _handle(self, message: Element | None) -> None:
        if message is None:
            return
        request_id = text(message, "requestID")
        match name_of(message):
            case "oadrDistributeEvent":
                self._take_events(message, request_id)
            case "oadrCreateReport":
                await self._take_report_requests(message, request_id)
            case "oadrCancelReport":
                await self._cancel_reports(message)
            case "oadrRegisterReport":
                await self._acknowledge("EiReport", "oadrRegisteredReport", request_id)
            case "oadrUpdateReport":
                await self._acknowledge("EiReport", "oadrUpdatedReport", request_id)
            case "oadrCancelPartyRegistration":
                await self._deregister(text(message, "registrationID"), request_id)

    def _take_events(self, message: Element, request_id: str) -> None:
        events, complete = read_events(message)
        events = [aimed(event, self._config, self._ven_id) for event in events]
        self._resource.listed(EventListing(events, complete))
        owed = {e.id: _Owed(request_id, e.revision) for e in events if e.id and e.needs_answer}
        self._owed = owed if complete else self._owed | owed

    async def _send_answers(self) -> None:
        """One message each: some VTNs drop all the answers in a message for one they dislike."""
        for event_id, owed in list(self._owed.items()):
            answer = self._resource.answer(event_id)
            if answer and answer.revision > owed.revision:
                answer = OptResponse(owed.revision, answer.opt_in, ResponseCode.OUT_OF_SEQUENCE)
            if answer is None or answer == owed.sent or time.monotonic() < owed.not_before:
                continue
            request = messages.answer_event(self._ven_id, owed.request_id, event_id, answer)
            try:
                await self._post("EiEvent", request)
                owed.sent = answer
            except (_Refused, PayloadError) as error:
                if not owed.not_before:
                    log.warning("The answer to event %s was not taken: %s", event_id, error)
                owed.not_before = self._much_later()

    async def _deregister(self, registration_id: str, request_id: str) -> None:
        ours = registration_id == self._registration_id
        named = messages.ei.registrationID(registration_id)
        name = "oadrCanceledPartyRegistration"
        await self._acknowledge("EiRegisterParty", name, request_id, named, ok=ours)
        if ours:
            self._resource.listed(EventListing([], complete=True))
            self._ven_id, self._registration_id = self._config.ven_id, ""
            self._register_after = time.monotonic() + _RETRY_CANCELLED * self._config.retry_s
            raise _Unregistered("the VTN cancelled the registration. Ask the utility why.")

    async def _offer_reports(self) -> None:
        reply = None
        try:
            reply = await self._post("EiReport", self._reports.offer(self._ven_id, _now()))
        except (_Refused, PayloadError) as error:
            log.warning("The VTN takes no reports: %s", error)
        if reply is not None and child(reply, "oadrReportRequest") is not None:
            self._reports.start_over(replaced_by=reply)
            await self._take_report_requests(reply, text(reply, "eiResponse/requestID"))
        self._reports.offer_wanted = False

    async def _take_report_requests(self, message: Element, request_id: str) -> None:
        served = self._reports.accept(message, _now())
        pending = messages.pending_reports(self._reports.requests)
        await self._acknowledge("EiReport", "oadrCreatedReport", request_id, pending, ok=served)

    async def _cancel_reports(self, message: Element) -> None:
        self._reports.cancel(message, _now(), self._resource.reading())
        pending = messages.pending_reports(self._reports.requests)
        request_id = text(message, "requestID")
        await self._acknowledge("EiReport", "oadrCanceledReport", request_id, pending)

    async def _send_reports(self) -> None:
        if time.monotonic() < self._reports_after:
            return
        for request in self._reports.due(_now()):
            update, count = self._reports.update(self._ven_id, request, _now())
            try:
                reply = await self._post("EiReport", update)
            except (_Refused, PayloadError) as error:
                log.warning("A report was not taken, and stays queued: %s", error)
                self._reports_after = self._much_later()
                continue
            self._reports.delivered(request, count, _now())
            if (cancellation := child(reply, "oadrCancelReport")) is not None:
                await self._cancel_reports(cancellation)

    async def _send_opt_schedules(self) -> None:
        if time.monotonic() < self._opts_after:
            return
        wanted = {opt_schedule.id: opt_schedule for opt_schedule in self._resource.opt_schedules()}
        try:
            for opt_id in self._opt_schedules.keys() - wanted.keys():
                if self._opt_schedules[opt_id].end > _now():
                    await self._post("EiOpt", messages.cancel_opt(self._ven_id, opt_id))
                del self._opt_schedules[opt_id]
            for opt_id in wanted.keys() - self._opt_schedules.keys():
                await self._post("EiOpt", messages.create_opt(self._ven_id, wanted[opt_id], _now()))
                self._opt_schedules[opt_id] = wanted[opt_id]
        except (_Refused, PayloadError) as error:
            if not self._opts_after:
                log.warning("The VTN did not take the opt schedule: %s", error)
            self._opts_after = self._much_later()

    def _much_later(self) -> float:
        return time.monotonic() + _RETRY_REFUSED * self._config.retry_s

    async def _acknowledge(
        self, service: str, name: str, request_id: str, *parts: Element, ok: bool = True
    ) -> None:
        code = 200 if ok else 452
        try:
            await self._post(
                service, messages.acknowledge(name, self._ven_id, request_id, *parts, code=code)
            )
        except (_Refused, _Unregistered, PayloadError) as error:
            log.debug("%s was not taken: %s", name, error)

    async def _post(self, service: str, message: Element) -> Element | None:
        """The reply, or None if it is empty."""
        status, body = await fetch(
            self._session,
            "POST",
            f"{self._config.url}/{service}",
            data=self._wrap(message),
            headers={"Content-Type": "application/xml"},
        )
        if status in (502, 503, 504):
            raise UtilityLinkError(
                f"the VTN is out of service (HTTP {status}). It will be tried again."
            )
        if status not in (200, 204):
            raise _Refused(f"the VTN answered {name_of(message)} with HTTP {status}")
        if not body.strip():
            return None
        root = parse(body)
        reply = message_of(self._verifier.verify(root, _now()) if self._verifier else root)
        if name_of(reply) == "oadrRequestReregistration":
            if name_of(message) == "oadrPoll":
                await self._acknowledge("EiRegisterParty", "oadrResponse", "")
            raise _Unregistered("the VTN keeps asking for a new registration. Tell the utility.")
        code, description = result_of(reply)
        refusal = f"the VTN answered {name_of(message)} with {code[:10]} {description}".strip()
        if code in ("452", "463") and name_of(message) == "oadrPoll":
            raise _Unregistered(refusal)
        if not code.startswith("2"):
            raise _Refused(refusal)
        return reply

    def _wrap(self, message: Element) -> bytes:
        signed = messages.oadr.oadrSignedObject({f"{{{_OADR}}}Id": "oadrSignedObject"}, message)
        parts = [self._signer.sign(signed, _now()), signed] if self._signer else [signed]
        # Joined as text, because moving a signed tree under a parent rewrites its prefixes.
        inside = "".join(etree.tostring(part, encoding="unicode") for part in parts)
        return (
            '<?xml version="1.0" encoding="UTF-8"?>'
            f'<oadr:oadrPayload xmlns:oadr="{_OADR}">{inside}</oadr:oadrPayload>'
        ).encode()


def _now() -> datetime:
    return datetime.now(UTC)


def _requested_poll_s(reply: Element | None) -> float:
    try:
        asked = read_duration(text(reply, "oadrRequestedOadrPollFreq"), "the poll period")
    except PayloadError:
        return DEFAULT_POLL_S
    return min(max(asked.total_seconds(), _FASTEST_POLL_S), _SLOWEST_POLL_S)

"""2.0b telemetry: what is offered, what the VTN asked for, and the samples not yet delivered."""

from collections import deque
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import islice
from typing import Any, NamedTuple

from protocols.demand_response.values import PayloadError, ResourceReading
from protocols.openadr import messages
from protocols.openadr.document import Element, child, children, content, text
from protocols.openadr.messages import ei, flag, oadr, power, scale, strm
from protocols.openadr.values import after, read_duration, read_time, write_time

USAGE, STATUS = "TELEMETRY_USAGE", "TELEMETRY_STATUS"
POINTS = {USAGE: ("site_power", "fleet_power", "site_energy"), STATUS: ("status",)}
# A judgement: five hours of samples at the fastest rate on offer, one a second, fit the queue. The
# other two bound a VTN's requests and the size of one report.
_MAX_QUEUED = 20_000
_MAX_REQUESTS = 20
_BATCH = 200
_SECOND = timedelta(seconds=1)
# A judgement: an interval's energy is scaled up over a gap in the meter, but not from under half.
_LEAST_METERED_SHARE = 0.5


class ReportSample(NamedTuple):
    """The depot's reading at one moment, waiting to be reported."""

    at: datetime
    reading: ResourceReading
    length: timedelta
    site_kwh: float | None
    """Over the `length` before it."""


@dataclass
class ReportRequest:
    """One report that the VTN has asked for: its points, its timing and its unsent samples."""

    id: str
    specifier: str
    points: tuple[str, ...]
    every: timedelta
    send_every: timedelta
    """Zero for a single report."""
    next_sample: datetime
    next_send: datetime
    end: datetime | None
    finished: bool = False
    queue: deque[ReportSample] = field(default_factory=lambda: deque(maxlen=_MAX_QUEUED))
    metered_s: float = 0.0
    site_kws: float = 0.0

    def take(self, now: datetime, reading: ResourceReading, elapsed_s: float) -> None:
        if self.finished or now < self.next_sample - self.every:
            return
        if reading.site_kw is not None:
            self.metered_s += elapsed_s
            self.site_kws += reading.site_kw * elapsed_s
        if now < self.next_sample:
            return
        length_s = self.every.total_seconds()
        covered = self.metered_s >= _LEAST_METERED_SHARE * length_s
        kwh = self.site_kws / self.metered_s * length_s / 3600 if covered else None
        self.queue.append(ReportSample(now, reading, self.every, kwh))
        self.metered_s = self.site_kws = 0.0
        self.next_sample += self.every * ((now - self.next_sample) // self.every + 1)
        self.finished = not self.send_every or bool(self.end and self.next_sample > self.end)


class Reports:
    """Offers telemetry to a 2.0b VTN, samples what it asks for, and builds the reports."""

    def __init__(self, resource_id: str) -> None:
        self.requests: dict[str, ReportRequest] = {}
        self.offer_wanted = False
        self._resource_id = resource_id
        self._undelivered: dict[str, deque[ReportSample]] = {}

    def offer(self, ven_id: str, now: datetime) -> Element:
        reports = [
            oadr.oadrReport(
                messages.duration(timedelta(hours=5)),
                *(self._describe(point) for point in points),
                *_trailer("0", name, f"METADATA_{name}", now),
            )
            for name, points in POINTS.items()
        ]
        parts = messages.new_request_id(), *reports, ei.venID(ven_id)
        return messages.message("oadrRegisterReport", *parts)

    def _describe(self, point: str) -> Any:
        kind, reading_type = "usage", "Direct Read"
        if point == "status":
            kind, reading_type = "x-resourceStatus", "x-notApplicable"
        return oadr.oadrReportDescription(
            ei.rID(point),
            ei.reportDataSource(ei.resourceID(self._resource_id)),
            ei.reportType(kind),
            *_unit(point),
            ei.readingType(reading_type),
            oadr.oadrSamplingRate(
                oadr.oadrMinPeriod("PT1S"), oadr.oadrMaxPeriod("PT1H"), oadr.oadrOnChange("false")
            ),
        )

    def start_over(self, replaced_by: Element | None = None) -> None:
        """Void all requests, or those that a message asks anew. Successors get their samples."""
        path = "oadrReportRequest/reportSpecifier/reportSpecifierID"
        renewed = {content(node) for node in children(replaced_by, path)}
        for request in list(self.requests.values()):
            if replaced_by is None or request.specifier in renewed:
                del self.requests[request.id]
                self._undelivered[request.specifier] = request.queue

    def accept(self, message: Element, now: datetime) -> bool:
        """Take the requests in a message. False if any of them cannot be served."""
        served = True
        for node in children(message, "oadrReportRequest"):
            if text(node, "reportSpecifier/reportSpecifierID") == "METADATA":
                self.offer_wanted = True
                continue
            try:
                request = _read_request(node, now)
            except PayloadError:
                served = False
                continue
            if request.id not in self.requests and len(self.requests) >= _MAX_REQUESTS:
                served = False
            elif request.id not in self.requests:
                request.queue.extend(self._undelivered.pop(request.specifier, ()))
                self.requests[request.id] = request
        return served

    def cancel(self, message: Element, now: datetime, reading: ResourceReading) -> None:
        follow = text(message, "reportToFollow") in ("true", "1")
        for node in children(message, "reportRequestID"):
            request = self.requests.get(content(node))
            if request and follow:
                request.queue.append(ReportSample(now, reading, request.every, None))
                request.finished = True
            elif request:
                del self.requests[request.id]

    def sample(self, now: datetime, reading: ResourceReading, elapsed_s: float) -> None:
        for request in self.requests.values():
            request.take(now, reading, elapsed_s)

    def due(self, now: datetime) -> list[ReportRequest]:
        return [r for r in self.requests.values() if r.queue and (r.finished or now >= r.next_send)]

    def update(self, ven_id: str, request: ReportRequest, now: datetime) -> tuple[Element, int]:
        """The next report, and how many samples it holds. They stay queued until `delivered`."""
        samples = list(islice(request.queue, _BATCH))
        intervals = [_interval(point, sample) for sample in samples for point in request.points]
        report = oadr.oadrReport(
            messages.dtstart(min(_start(point, samples[0]) for point in request.points)),
            strm.intervals(*intervals),
            *_trailer(request.id, request.specifier, request.specifier, now),
        )
        parts = messages.new_request_id(), report, ei.venID(ven_id)
        return messages.message("oadrUpdateReport", *parts), len(samples)

    def delivered(self, request: ReportRequest, count: int, now: datetime) -> None:
        for _ in range(count):
            request.queue.popleft()
        if request.queue:
            return
        if request.finished:
            self.requests.pop(request.id, None)
        elif now >= request.next_send:
            missed = (now - request.next_send) // request.send_every
            request.next_send += request.send_every * (missed + 1)


def _read_request(node: Element, now: datetime) -> ReportRequest:
    wanted = child(node, "reportSpecifier")
    specifier = text(wanted, "reportSpecifierID")
    points = tuple(text(point, "rID") for point in children(wanted, "specifierPayload"))
    if not points or not set(points) <= set(POINTS.get(specifier, ())):
        raise PayloadError("it asks for something that was not offered")
    send_every = read_duration(text(wanted, "reportBackDuration"), "reportBackDuration")
    every = read_duration(text(wanted, "granularity"), "granularity") or send_every
    every, start, end = max(every, _SECOND), now, None
    if (period := child(wanted, "reportInterval/properties")) is not None:
        start = read_time(text(period, "dtstart"), "the start")
        length = read_duration(text(period, "duration"), "the duration")
        end = after(start, length) if length else None
    start = max(start, now)
    first = start + every if send_every else start
    request_id = text(node, "reportRequestID")
    points = tuple(dict.fromkeys(points))
    return ReportRequest(
        request_id, specifier, points, every, send_every, first, start + send_every, end
    )


def _trailer(request_id: str, specifier: str, name: str, now: datetime) -> list[Element]:
    return [
        ei.reportRequestID(request_id),
        ei.reportSpecifierID(specifier),
        ei.reportName(name),
        ei.createdDateTime(write_time(now)),
    ]


def _unit(point: str) -> list[Element]:
    if point == "status":
        return []
    kilo = scale.siScaleCode("k")
    if point == "site_energy":
        return [power.energyReal(power.itemDescription("RealEnergy"), power.itemUnits("Wh"), kilo)]
    # The schema demands these attributes, and the gateway measures neither.
    supply = power.powerAttributes(power.hertz("0"), power.voltage("0"), power.ac("true"))
    return [power.powerReal(power.itemDescription("RealPower"), power.itemUnits("W"), kilo, supply)]


def _start(point: str, sample: ReportSample) -> datetime:
    return sample.at - sample.length if point == "site_energy" else sample.at


def _interval(point: str, sample: ReportSample) -> Any:
    reading = sample.reading
    values = {"site_power": reading.site_kw, "fleet_power": reading.fleet_kw}
    value = values.get(point, sample.site_kwh)
    known = point == "status" or value is not None
    if point == "status":
        payload = oadr.oadrPayloadResourceStatus(
            oadr.oadrOnline(flag(reading.online)), oadr.oadrManualOverride(flag(reading.overridden))
        )
    else:
        # The schema has no way to leave a value out; the quality says that there is none.
        payload = ei.payloadFloat(ei.value(f"{value or 0:.4f}"))
    quality = "Quality Good - Non Specific" if known else "No Quality - No Value"
    return ei.interval(
        messages.dtstart(_start(point, sample)),
        *([messages.duration(sample.length)] if point == "site_energy" else []),
        oadr.oadrReportPayload(ei.rID(point), payload, oadr.oadrDataQuality(quality)),
    )

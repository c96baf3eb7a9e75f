"""An IEEE 2030.5 client. py20305 does the talking; every control goes on with its own end."""

import time
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlsplit

from py20305.client.csip_client import CsipClient
from py20305.client.errors import Sep2Error
from py20305.client.retry import RetryPolicy
from py20305.client.state import DerProgramState
from py20305.client.tls import TlsConfig
from py20305.connectors.base import ScheduleNotification
from py20305.events.dispatch import NullDispatcher
from py20305.json_form import safe_serialize

from protocols.demand_response.polling import keep_trying
from protocols.demand_response.values import Event, EventListing, Resource, UtilityLinkError
from protocols.ieee2030_5.controls import read_control

# A judgement: programs are seldom reassigned, and finding them again costs many requests.
_REDISCOVER_S = 900.0
# For a server that names no poll rate. A judgement: a new control waits this long at most.
_USUAL_POLL_S = 300
_WITHDRAWN = (2, 3, 4)  # EventStatus: cancelled, cancelled at random, superseded
# A rank is the primacy times this, less the 32 bits of the creation time, so primacy comes first.
_EPOCHS = 2**32
# A judgement: the server's clock is read with some jitter, and each change moves every event.
_CLOCK_SLACK_S = 5


class _Times(NullDispatcher):
    """Each control's start and end after py20305's randomisation, as its responses report them."""

    def __init__(self) -> None:
        self.by_mrid: dict[str, tuple[int, int]] = {}

    async def relay_schedule_notification(
        self, lfdis: list[str], notification: ScheduleNotification
    ) -> None:
        if notification.start is not None and notification.end is not None:
            self.by_mrid[notification.mrid] = (notification.start, notification.end)


class Ieee20305Client:
    """Polls an IEEE 2030.5 server, and lists this device's controls as events."""

    def __init__(
        self,
        url: str,
        tls: TlsConfig,
        resource: Resource,
        poll_s: float | None = None,
        retry_s: float = 1.0,
    ) -> None:
        parts = urlsplit(url)
        self._resource, self._poll_s, self._retry_s = resource, poll_s, retry_s
        self._times = _Times()
        self._client = CsipClient(
            f"{parts.scheme}://{parts.netloc}",
            tls=tls,
            retry=RetryPolicy(max_transient=1, max_tls=1),
            dispatcher=self._times,
            dcap_path=parts.path or "/dcap",
        )
        self._rediscover_at = self._ahead_s = 0.0
        self._started = datetime.now(UTC).replace(microsecond=0)

    async def run(self) -> None:
        try:
            await keep_trying(self._step, self._resource, self._retry_s)
        finally:
            await self._client.shutdown(timeout=1)

    async def _step(self) -> float:
        rediscover_at, self._rediscover_at = self._rediscover_at, 0.0
        try:
            if time.monotonic() >= rediscover_at:
                await self._client.connect()
                rediscover_at = time.monotonic() + _REDISCOVER_S
            await self._client.poll_now()
            if not self._client.http.server_alive:
                raise Sep2Error(self._client.http.last_error)
        except Sep2Error as error:
            raise UtilityLinkError(f"{str(error)[:200]}. Check url and the certificates.") from None
        ahead_s = self._client.timebase.now() - time.time()
        if abs(ahead_s - self._ahead_s) > _CLOCK_SLACK_S:
            self._ahead_s = round(ahead_s)
        programs = self._our_programs()
        events = [event for program in programs for event in self._events(program)]
        complete = all(
            program.der_controls_complete or program.program.dercontrol_list_link is None
            for program in programs
        )
        self._resource.listed(EventListing(events, complete))
        self._times.by_mrid = {
            mrid: times
            for mrid, times in self._times.by_mrid.items()
            if times[1] > time.time() - 86400
        }
        self._rediscover_at = rediscover_at
        return self._poll_s or self._client.state.poll_rates.get("derp") or _USUAL_POLL_S

    def _our_programs(self) -> list[DerProgramState]:
        state, lfdi = self._client.state, (self._client.http.client_lfdi or "").lower()
        devices = [href for href, device in state.end_devices.items() if device.lfdi.hex() == lfdi]
        if not devices:
            raise UtilityLinkError(
                f"the server knows no device {lfdi.upper()}. Give the utility this LFDI."
            )
        hrefs = {h for d in devices for h in state.device_mapping.device_to_programs.get(d, ())}
        return [program for href, program in state.der_programs.items() if href in hrefs]

    def _events(self, program: DerProgramState) -> Iterator[Event]:
        """The lower primacy wins, then the newer control. Every control outranks a default."""
        for control in program.der_controls:
            if control.event_status and control.event_status.current_status in _WITHDRAWN:
                continue
            mrid, given = control.m_rid.value.hex(), control.interval
            planned = (given.start.value, given.start.value + given.duration)
            start, end = map(self._local, self._times.by_mrid.get(mrid, planned))
            rank = (program.primacy + 1) * _EPOCHS - control.creation_time.value % _EPOCHS
            yield read_control(mrid, _modes(control), start, end, rank)
        if default := program.default_dercontrol:
            rank = (program.primacy + 257) * _EPOCHS  # a primacy is at most 255
            event = read_control(
                default.m_rid.value.hex(), _modes(default), self._started, None, rank
            )
            if event.signals:
                yield event

    def _local(self, server_time: int) -> datetime:
        return datetime.fromtimestamp(min(max(server_time - self._ahead_s, 0), 2**34), UTC)


def _modes(control: Any) -> dict[str, Any]:
    return safe_serialize(control.dercontrol_base) or {}

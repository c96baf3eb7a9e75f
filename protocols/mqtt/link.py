"""A connection to the broker that comes back by itself."""

import asyncio
import contextlib
import logging
import ssl
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import aiomqtt

from protocols.cancellation import honour_cancellation

log = logging.getLogger(__name__)

Publish = Callable[[str, bytes], Awaitable[None]]
"""Sends a retained message, and returns once the broker has it."""

_QUIET = logging.getLogger("aiomqtt")
_QUIET.setLevel(logging.CRITICAL)  # it would log each failed attempt and each dropped message
# A judgement: a dead link is noticed, and a broker that is back is found, well before telemetry is
# too old to use. Much less would drop a link that is only slow.
_KEEPALIVE_S = 15
_TIMEOUT_S = 10.0
_LONGEST_PAUSE_S = 10.0
# aiomqtt's queue has no bound of its own. A judgement: ten reports each from 2,000 vehicles.
_MOST_QUEUED = 20_000


@dataclass(frozen=True, slots=True)
class Login:
    """A broker's address, and the credentials for it."""

    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None


class BrokerListener(Protocol):
    """The user of a broker connection: it takes messages, publishes, and hears of the link."""

    async def received(self, topic: str, payload: bytes, retained: bool) -> None: ...

    async def speak(self, publish: Publish) -> None:
        """Runs for as long as one connection lasts."""

    def link_changed(self, up: bool, detail: str) -> None: ...


class BrokerConnection:
    """Keeps a connection to the broker up, with its subscriptions and its last will.

    `presence` is a retained topic that says "online" or "offline".
    """

    def __init__(
        self,
        login: Login,
        client_id: str,
        presence: str,
        subscriptions: Sequence[tuple[str, int]],
        listener: BrokerListener,
        retry_s: float = 1.0,
    ) -> None:
        self._login, self._client_id, self._presence = login, client_id, presence
        self._subscriptions, self._listener, self._retry_s = list(subscriptions), listener, retry_s
        self._pause_s = retry_s

    async def run(self) -> None:
        while True:
            try:
                # A task of its own, as a failed TaskGroup can leave its task marked as cancelled.
                await asyncio.create_task(self._session())
            except* aiomqtt.MqttError as errors:
                self._listener.link_changed(False, explain(self._login, errors.exceptions[0]))
            except* Exception:  # a fault of ours must not end the feed for good
                log.exception("Fault in the MQTT link")
                self._listener.link_changed(False, "a fault in the link. Please report it.")
            honour_cancellation()
            await asyncio.sleep(self._pause_s)
            self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S * self._retry_s)

    async def _session(self) -> None:
        # The MQTT session persists, so the broker holds QoS 1 messages while the gateway is away.
        will = aiomqtt.Will(self._presence, b"offline", qos=1, retain=True)
        async with _client(self._login, self._client_id, will) as client:

            async def publish(topic: str, payload: bytes) -> None:
                await client.publish(topic, payload, qos=1, retain=True)
                honour_cancellation()

            try:
                await self._subscribe(client)
                await publish(self._presence, b"online")
                self._pause_s = self._retry_s
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._listener.speak(publish))
                    tasks.create_task(self._listen(client))
            except asyncio.CancelledError:
                # The will is sent only when a connection breaks, not on a clean goodbye.
                with contextlib.suppress(aiomqtt.MqttError):
                    await client.publish(self._presence, b"offline", 1, retain=True, timeout=1)
                raise

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        codes = await client.subscribe(self._subscriptions)
        honour_cancellation()
        pairs = zip(self._subscriptions, codes, strict=False)
        refused = [topic for (topic, _), code in pairs if getattr(code, "value", code) == 0x80]
        detail = f"the broker refuses {', '.join(refused)}. Allow this login to read it."
        self._listener.link_changed(not refused, detail if refused else "")

    async def _listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            await self._listener.received(message.topic.value, message.payload, message.retain)


async def try_login(login: Login) -> str | None:
    """What is wrong, if anything. It leaves a running gateway's session alone."""
    try:
        async with _client(login, None, None):
            return None
    except aiomqtt.MqttError as error:
        return explain(login, error)


def explain(login: Login, error: BaseException) -> str:
    cause = str(error).rstrip(".")
    if "authorized" in cause.lower() or "password" in cause.lower():
        remedy = "Check username and password."
    elif "SSL" in cause or "certificate" in cause:
        remedy = "Check tls, ca_file, and that host is the name on the broker's certificate."
    else:
        remedy = "Check that the broker runs, and host, port and tls."
    return f"{login.host}:{login.port}: {cause}. {remedy}"


def _client(login: Login, client_id: str | None, will: aiomqtt.Will | None) -> aiomqtt.Client:
    return aiomqtt.Client(
        login.host,
        login.port,
        username=login.username,
        password=login.password,
        tls_context=login.tls,
        identifier=client_id,
        clean_session=client_id is None,
        will=will,
        keepalive=_KEEPALIVE_S,
        timeout=_TIMEOUT_S,
        max_queued_incoming_messages=_MOST_QUEUED,
        logger=_QUIET,
    )

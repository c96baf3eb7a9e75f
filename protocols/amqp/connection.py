"""One connection to a broker, with one link that receives from a queue.

Proton is used only as an engine: bytes go in and bytes come out. The socket and TLS are asyncio's,
so there is no thread, and certificates are checked as on every other link.
"""

import asyncio
import uuid
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple
from urllib.parse import urlsplit

import proton

from protocols.amqp.sections import body_of
from protocols.document import DocumentError
from protocols.failures import FEED_PROVIDER, network_cause
from protocols.source import Source, SourceError

_PORTS = {"amqp": 5672, "amqps": 5671}  # AMQP 1.0, 2.8.19
# A judgement: time for a slow link. And a dead one is noticed long before a flight is out of date.
_CONNECT_S, _IDLE_S = 10.0, 60.0
_LARGEST_FRAME = 65_536  # a judgement: it bounds what Proton holds, and most messages fit in one
# A judgement: heartbeats are seen to at least this often, and brokers ask for one in tens of that.
_TICK_S = 1.0
_SECTIONS_BYTES = 65_536  # a judgement: room for the headers and properties around a body
_REMEDIES = {
    "amqp:unauthorized-access": "Check username, password and certificate, and their rights",
    "amqp:not-found": "Check queue and virtual_host",
    "amqp:invalid-field": "Check queue and virtual_host",
    "amqp:resource-locked": "Another client holds the queue. Give the gateway one of its own",
    "amqp:resource-limit-exceeded": "Check the network, and that the broker runs",
    "amqp:connection:framing-error": "Check the port and scheme in url, and that it is AMQP 1.0",
}


class Message(NamedTuple):
    """One message from the queue. The broker keeps it until it is settled."""

    body: bytes
    """With a `problem`, as much of the encoded message as was kept."""
    problem: str | None
    delivery: proton.Delivery


class Subscription:
    """The link to a queue. It is sent only as many messages as it has asked for."""

    def __init__(
        self, source: Source, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._source, self._reader, self._writer = source, reader, writer
        self._arrived: list[Message] = []
        self._partial = bytearray()
        name = f"depot-gateway-{uuid.uuid4()}"  # some brokers refuse a second client of one name
        self._connection = connection = proton.Connection()
        connection.container = name
        connection.hostname = source.virtual_host or urlsplit(source.url).hostname
        self._transport = transport = proton.Transport()
        transport.idle_timeout, transport.max_frame_size = _IDLE_S, _LARGEST_FRAME
        sasl = transport.sasl()
        sasl.allow_insecure_mechs = True  # Proton cannot see the TLS around it
        sasl.allowed_mechs("PLAIN" if source.username else "EXTERNAL ANONYMOUS")
        if source.username:
            connection.user, connection.password = source.username, source.password
        transport.bind(connection)
        self._session = connection.session()
        self._link = link = self._session.receiver(name)
        link.source.address, link.snd_settle_mode = source.queue, proton.Link.SND_UNSETTLED
        for endpoint in (connection, self._session, link):
            endpoint.open()

    async def attach(self) -> None:
        """A broker refuses a link by attaching one with no source, and then closing it."""
        link = self._link
        while not (link.state & proton.Endpoint.REMOTE_ACTIVE and link.remote_source.type):
            await self._exchange()

    async def receive(self, most: int) -> list[Message]:
        """Up to that many, in order, or none after a short wait. Raises SourceError."""
        if (more := most - len(self._arrived) - self._link.credit) > 0:
            self._link.flow(more)
        if not self._arrived:
            await self._exchange()
        arrived, self._arrived = self._arrived, []
        return arrived

    def accept(self, deliveries: Iterable[proton.Delivery]) -> None:
        """Acknowledge them. The broker then forgets them."""
        for delivery in deliveries:
            delivery.update(delivery.ACCEPTED)
            delivery.settle()
        self._flush()

    def close(self) -> None:
        """What is not settled goes back to the queue."""
        self._connection.close()
        self._flush()
        self._transport.unbind()

    async def _exchange(self) -> None:
        self._flush()
        self._check()
        transport, data = self._transport, None
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    data = await self._reader.read(_LARGEST_FRAME)
        except ConnectionError:
            data = b""
        except OSError as error:
            raise _network_failure(self._source, error) from None
        if data == b"":
            remedy = "If this lasts, check url, virtual_host, the login and the certificate"
            raise self._source.failure("the broker hung up", remedy)
        while data and (room := transport.capacity()) > 0:
            with suppress(proton.TransportException):  # its condition says why
                transport.push(data[:room])
            data = data[room:]
        transport.tick(asyncio.get_running_loop().time())
        self._collect()
        self._flush()
        self._check()

    def _flush(self) -> None:
        while (size := self._transport.pending()) > 0:
            if not self._writer.is_closing():
                self._writer.write(bytes(self._transport.peek(size)))
            self._transport.pop(size)

    def _collect(self) -> None:
        """The rest of a huge message is dropped here. A broker that is told of a limit would close
        the link instead, and offer the same message again for good."""
        link, most = self._link, self._source.most_bytes + _SECTIONS_BYTES
        while (delivery := link.current) and delivery.readable:
            if delivery.aborted:
                self._partial.clear()
                delivery.settle()
                continue
            self._partial += link.recv(delivery.pending) or b""
            del self._partial[most + 1 :]
            if delivery.partial:
                return
            link.advance()
            encoded, self._partial = bytes(self._partial), bytearray()
            try:
                if len(encoded) > most:
                    limit_mb = self._source.most_bytes / 1e6
                    raise DocumentError(f"it is over {limit_mb:g} MB; send it in parts")
                message = Message(body_of(encoded, self._source.most_bytes), None, delivery)
            except DocumentError as error:
                message = Message(encoded, str(error), delivery)
            self._arrived.append(message)

    def _check(self) -> None:
        ends = (self._link, self._session, self._connection)
        condition = next(filter(None, (end.remote_condition for end in ends)), None)
        condition = condition or self._transport.condition
        if condition:
            remedy = _REMEDIES.get(condition.name, f"If this lasts, tell {FEED_PROVIDER.name}")
            said = " ".join(f"{condition.name} {condition.description or ''}".split())
            raise self._source.failure(f"the link failed ({said:.200})", remedy)
        if any(end.state & proton.Endpoint.REMOTE_CLOSED for end in ends):
            raise self._source.failure("the broker closed the link", "If this lasts, check queue")


@asynccontextmanager
async def subscribe(source: Source) -> AsyncIterator[Subscription]:
    """Raises SourceError. Entering takes no message from the queue."""
    parts = urlsplit(source.url)
    try:
        async with asyncio.timeout(_CONNECT_S):
            reader, writer = await asyncio.open_connection(
                parts.hostname, parts.port or _PORTS[parts.scheme], ssl=source.tls
            )
    except (OSError, UnicodeError) as error:
        raise _network_failure(source, error) from None
    subscription = Subscription(source, reader, writer)
    try:
        try:
            async with asyncio.timeout(_CONNECT_S):
                await subscription.attach()
        except TimeoutError:
            raise source.failure("the broker does not open the link", "Check url") from None
        yield subscription
    finally:
        subscription.close()
        writer.close()


def _network_failure(source: Source, error: Exception) -> SourceError:
    if isinstance(error, TimeoutError):
        return source.failure("connecting timed out", "Check url, the network and any firewall")
    return source.failure(*network_cause(error, source.url, FEED_PROVIDER))

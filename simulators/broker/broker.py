"""amqtt on loopback. It has no login and leaks retained messages between clients."""

import asyncio
import logging
import socket
from contextlib import suppress
from typing import Any, Self

HOST = "127.0.0.1"


class Broker:
    """An MQTT broker for the demo and for tests.

    Serves while it is entered. A port of 0 is replaced by a free one.
    """

    def __init__(self, port: int = 0) -> None:
        self.host, self.port = HOST, port
        self._broker: Any = None
        self._clients: set[asyncio.StreamWriter] = set()
        self._stopping = False

    async def __aenter__(self) -> Self:
        from amqtt.broker import Broker as Amqtt

        for name in ("amqtt", "transitions"):  # they report every client that leaves
            logging.getLogger(name).setLevel(logging.CRITICAL)
        with socket.create_server((HOST, self.port)) as trial:
            self.port = trial.getsockname()[1]
        # Its default listener is every interface.
        self._broker = Amqtt(
            {
                "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{self.port}"}},
                "plugins": {
                    "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
                },
            }
        )
        self._stopping = False
        self._broker.stream_connected = self._serve
        await self._broker.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        # amqtt cancels each client's reader, and waits for it without a limit. Before Python 3.12
        # that cancellation is lost if it meets a packet, and then only the stream's end stops it.
        self._stopping = True
        for writer in self._clients:
            writer.transport.abort()
        await self._broker.shutdown()

    async def _serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener_name: str
    ) -> None:
        self._clients.add(writer)
        try:
            if not self._stopping:
                with suppress(ConnectionError):
                    await type(self._broker).stream_connected(
                        self._broker, reader, writer, listener_name
                    )
        finally:
            self._clients.remove(writer)
            writer.close()

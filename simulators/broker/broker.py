"""amqtt on loopback. It has no login and leaks retained messages between clients."""

import logging
import socket
from typing import Any, Self

HOST = "127.0.0.1"


class Broker:
    """Serves while it is entered. A port of 0 is replaced by a free one."""

    def __init__(self, port: int = 0) -> None:
        self.host, self.port = HOST, port
        self._broker: Any = None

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
        await self._broker.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._broker.shutdown()

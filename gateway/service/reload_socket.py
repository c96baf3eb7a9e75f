"""How `systemctl reload` reaches the service, hands it the secrets, and hears the outcome.

A signal would not do: systemd copies credentials only at a start, and does not wait for a signal's
effect. Each side sends one JSON value and ends its half of the connection.
"""

import asyncio
import base64
import json
import os
import socket
import tempfile
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from pathlib import Path

from gateway.common.errors import InputError
from gateway.site.credentials import credential_name, secret_files

# Just under the 90 s that systemd gives a reload by default, so that our message comes first.
_TIMEOUT_S = 80.0


def socket_path() -> Path | None:
    """In the unit's RuntimeDirectory=, which is in memory and closed to other users."""
    folder = os.environ.get("RUNTIME_DIRECTORY", "").partition(":")[0]
    return Path(folder, "reload") if folder else None


def ask_for_reload(path: Path, site_folder: Path) -> str | None:
    """Why the service refused, if it did. Raises OSError.

    This runs as root, so it reads only what systemd would, and nothing that the service names.
    """
    secrets = {
        credential_name(file, site_folder): base64.b64encode(file.read_bytes()).decode()
        for file in secret_files(site_folder)
    }
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(_TIMEOUT_S)
        link.connect(str(path))
        link.sendall(json.dumps(secrets).encode())
        link.shutdown(socket.SHUT_WR)
        with link.makefile("rb") as reply:
            answer = reply.read()
    if not answer:
        raise OSError(0, "it gave no answer")
    refusal: str | None = json.loads(answer)
    return refusal


class ReloadSocket:
    """The service's end of `systemctl reload`: it takes the secrets and gives the outcome."""

    def __init__(self, path: Path, reload: Callable[[Path], Awaitable[str | None]]) -> None:
        """`reload` takes a folder of secrets, and returns why it refused, if it did."""
        self._path = path
        self._reload = reload
        self._folders: dict[bytes, Path] = {}

    async def start(self) -> None:
        try:
            self._server = await asyncio.start_unix_server(self._answer, self._path)
            self._path.chmod(0o600)
        except OSError as error:
            raise InputError(
                f"{self._path}: cannot listen here ({error.strerror or error}), so `systemctl "
                "reload` fails. Check RuntimeDirectory= in the unit."
            ) from None

    async def run(self) -> None:
        with closing(self._server):
            await asyncio.Event().wait()

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(ConnectionError):
            try:
                secrets = self._unpack(await reader.read())
            except (OSError, ValueError) as error:
                refusal: str | None = f"The secrets could not be handed over ({error}). Restart."
            else:
                refusal = await self._reload(secrets)
            writer.write(json.dumps(refusal).encode())
            await writer.drain()

    def _unpack(self, request: bytes) -> Path:
        """Earlier folders stay until the service stops, as a link may read its key again."""
        if request not in self._folders:
            folder = Path(tempfile.mkdtemp(prefix="secrets-", dir=self._path.parent))
            for name, data in json.loads(request).items():
                (folder / Path(name).name).write_bytes(base64.b64decode(data))
            self._folders[request] = folder
        return self._folders[request]

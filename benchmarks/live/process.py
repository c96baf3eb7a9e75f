"""`depot-gateway run`, started and watched as systemd would. It reads /proc, so it needs Linux."""

import asyncio
import inspect
import json
import os
import socket
import sqlite3
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

from gateway.site.reader import load_site
from gateway.store import schema

T = TypeVar("T")

COMMAND = (sys.executable, "-m", "gateway")
_PATIENCE_S = 60.0


async def until(
    condition: Callable[[], T | Awaitable[T]], seconds: float = _PATIENCE_S, every_s: float = 0.05
) -> T:
    """The first true value of `condition`. Raises TimeoutError."""
    async with asyncio.timeout(seconds):
        while True:
            outcome = condition()
            value: T = await outcome if inspect.isawaitable(outcome) else outcome
            if value:
                return value
            await asyncio.sleep(every_s)


def free_ports(count: int) -> list[int]:
    trials = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [trial.getsockname()[1] for trial in trials]
    for trial in trials:
        trial.close()
    return ports


def _stat(pid: int) -> list[str]:
    """The fields after the name: 0 is the state, 1 the parent, 11 and 12 the CPU ticks."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return []


def is_alive(pid: int) -> bool:
    return _stat(pid)[:1] not in ([], ["Z"])


def children_of(pid: int) -> list[int]:
    pids = (int(entry.name) for entry in Path("/proc").glob("[0-9]*"))
    return [child for child in pids if _stat(child)[1:2] == [str(pid)] and is_alive(child)]


def cpu_s(pid: int) -> float:
    return sum(map(int, _stat(pid)[11:13])) / os.sysconf("SC_CLK_TCK")


def main_thread_cpu_s(pid: int) -> float:
    """Finer than `cpu_s`, which counts in hundredths."""
    return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9


def resident_mb(pid: int) -> float:
    return sum(map(int, _stat(pid)[21:22])) * os.sysconf("SC_PAGE_SIZE") / 2**20


class Gateway:
    """Entering does not start it. Leaving kills it."""

    process: asyncio.subprocess.Process

    def __init__(self, site_path: Path, checkout: Path | None = None) -> None:
        """`checkout` has another version, installed in its own `.venv`, to run instead."""
        self._checkout = checkout
        self.site_path = site_path
        self.log: list[str] = []
        """The lines of every run so far."""
        self._notes: list[str] = []
        self._notify = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._notify.bind("")
        self._notify.setblocking(False)
        self._reading: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        asyncio.get_running_loop().add_reader(self._notify, self._hear)
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._reading:
            await self.kill()
        asyncio.get_running_loop().remove_reader(self._notify)
        self._notify.close()

    @property
    def pid(self) -> int:
        return self.process.pid

    @property
    def notes(self) -> list[str]:
        """What this run has told the notify socket."""
        self._hear()
        return self._notes

    async def launch(self) -> None:
        self._web = load_site(self.site_path).web.listen
        self.notes.clear()
        self.launched = time.monotonic()
        command, env = COMMAND, dict(os.environ)
        if self._checkout:
            command = (str(self._checkout / ".venv/bin/python"), *COMMAND[1:])
            env["PYTHONPATH"] = str(self._checkout)
        self.process = await asyncio.create_subprocess_exec(
            *command,
            "run",
            self.site_path,
            stderr=asyncio.subprocess.PIPE,
            cwd=self._checkout,
            env=env | {"NOTIFY_SOCKET": "@" + self._notify.getsockname()[1:].decode()},
        )
        self._reading = asyncio.create_task(self._read_log())

    async def start(self) -> None:
        await self.launch()
        await until(lambda: "READY=1" in self.notes or self.process.returncode is not None)
        if "READY=1" not in self.notes:
            await self.ended()
            raise RuntimeError("\n".join(["The gateway did not start:", *self.log]))

    async def ended(self) -> int:
        """Its exit code, once its solvers too have let go of its standard error."""
        assert self._reading is not None
        await asyncio.wait_for(asyncio.shield(self._reading), _PATIENCE_S)
        return await self.process.wait()

    async def stop(self) -> int:
        self.process.terminate()
        return await self.ended()

    async def kill(self) -> None:
        with suppress(ProcessLookupError):
            self.process.kill()
        await self.ended()

    async def get(self, route: str) -> tuple[int, bytes]:
        reader, writer = await asyncio.open_connection(*self._web)
        try:
            writer.write(f"GET {route} HTTP/1.0\r\nHost: {self._web}\r\n\r\n".encode())
            head, _, body = (await reader.read()).partition(b"\r\n\r\n")
        finally:
            writer.close()
        return int(head.split()[1]), body

    async def status(self) -> dict[str, Any]:
        status: dict[str, Any] = json.loads((await self.get("/api/v1/status"))[1])
        return status

    async def shows(
        self, condition: Callable[[dict[str, Any]], object], every_s: float = 0.1
    ) -> dict[str, Any]:
        """The first status that meets the condition."""

        async def look() -> dict[str, Any]:
            status = await self.status()
            return status if condition(status) else {}

        return await until(look, every_s=every_s)

    def stored(self, job: Callable[[sqlite3.Connection], T]) -> T:
        with closing(schema.open_for_writing(self.site_path.with_name("state.db"))) as store:
            return job(store)

    def logged(self, text: str) -> list[str]:
        return [line for line in self.log if text in line]

    def _hear(self) -> None:
        with suppress(BlockingIOError):
            while True:
                self._notes += self._notify.recv(4096).decode().splitlines()

    async def _read_log(self) -> None:
        assert self.process.stderr is not None
        async for line in self.process.stderr:
            self.log.append(line.decode(errors="replace").rstrip())

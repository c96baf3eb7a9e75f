"""A solver process. If it dies or hangs, the job fails and the next job gets a new process."""

import importlib
import logging
import os
import pickle
import queue
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

log = logging.getLogger(__name__)

T = TypeVar("T")

# The control cycle needs a core more than a solve needs a second one.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# A judgement: the cycle gets nine tenths of a busy core, and a solve is never starved.
NICENESS = 10
# A judgement: solves take seconds, so one that takes minutes has hung. Much less would end a sound
# one on a slow machine.
_SOLVE_TIMEOUT_S = 180.0


class WorkerError(Exception):
    """The solver process died, or took too long."""


class ProcessWorker:
    """Runs jobs one after another, in a process that ends when this one does, however it ends."""

    def __init__(
        self, *, timeout_s: float = _SOLVE_TIMEOUT_S, on_done: Callable[[], object] | None = None
    ):
        """`on_done` is called from another thread."""
        self._timeout_s = timeout_s
        self._on_done = on_done
        self._jobs: queue.SimpleQueue[tuple[bytes, Future[Any]] | None] = queue.SimpleQueue()
        self._child: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._closing = False
        self._thread = threading.Thread(target=self._work, name="worker", daemon=True)
        self._thread.start()

    @property
    def pid(self) -> int | None:
        return self._child[0].pid if self._child else None

    def submit(self, job: Callable[..., T], /, *args: Any) -> Future[T]:
        future: Future[T] = Future()
        self._jobs.put((pickle.dumps((job, args)), future))
        return future

    def preload(self, module: str) -> None:
        """Start the process now, so that the first real job does not wait for its imports."""
        self.submit(_load, module)

    def close(self) -> None:
        self._closing = True
        self._jobs.put(None)
        if child := self._child:
            child[0].kill()
        self._thread.join(timeout=10)

    def _work(self) -> None:
        while (item := self._jobs.get()) is not None and not self._closing:
            payload, future = item
            if not future.set_running_or_notify_cancel():
                continue
            try:
                future.set_result(self._run(payload))
            except Exception as error:  # the future carries it to whoever asked
                future.set_exception(error)
            if self._on_done and not self._closing:
                self._on_done()
        self._end_child()

    def _run(self, payload: bytes) -> object:
        if self._child is None or self._child[0].poll() is not None:
            self._end_child()
            self._child = _start_child()
        process, link = self._child
        try:
            link.send_bytes(payload)
            if self._closing or not link.poll(self._timeout_s):
                self._end_child()
                raise WorkerError(f"the solver took more than {self._timeout_s:g} s")
            result, error = link.recv()
        except (EOFError, OSError):
            self._end_child()
            raise WorkerError(f"the solver process died (exit code {process.returncode})") from None
        if error is not None:
            raise error
        return result

    def _end_child(self) -> None:
        if self._child is not None:
            (process, link), self._child = self._child, None
            process.kill()
            process.communicate()
            link.close()


def _start_child() -> tuple[subprocess.Popen[bytes], Connection]:
    ours, theirs = socket.socketpair()
    with theirs:
        process = subprocess.Popen(
            # -P keeps the working directory, which may hold anything, off the import path.
            [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            env=os.environ | ONE_THREAD,
            # Ctrl-C is for the parent, which then ends this. A new session would do that too, but
            # Linux may share the cores equally between sessions, whatever their priorities.
            process_group=0,
        )
    _lower_priority(process.pid)
    return process, Connection(ours.detach())


def _lower_priority(pid: int) -> None:
    try:
        os.setpriority(os.PRIO_PROCESS, pid, os.getpriority(os.PRIO_PROCESS, 0) + NICENESS)
    except OSError as error:
        log.warning(
            "The solver runs at the control cycle's priority (%s). Allow setpriority in the "
            "unit's SystemCallFilter=.",
            error.strerror,
        )


def _load(module: str) -> None:
    importlib.import_module(module)


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def _serve(link: Connection) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            payload = link.recv_bytes()
            outcome: tuple[object, Exception | None]
            try:
                job, args = pickle.loads(payload)
                outcome = (job(*args), None)
            except Exception as error:
                outcome = (None, error)
            link.send(outcome)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))

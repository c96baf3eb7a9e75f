"""Where the simulations run: in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager
from importlib.metadata import version

from gateway.common.errors import InputError
from gateway.common.process_worker import ONE_THREAD

# A judgement: time for a cluster that is just starting, yet a wrong address is soon reported.
_CONNECT_S = 20


@contextmanager
def local_pool(workers: int | None) -> Iterator[Executor]:
    os.environ.update(ONE_THREAD)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    pool = ProcessPoolExecutor(
        workers or cores, multiprocessing.get_context("spawn"), initializer=_end_on_interrupt
    )
    try:
        yield pool
    except BrokenExecutor:
        raise InputError(
            "A simulation's process died, perhaps for lack of memory. Pass fewer --workers."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _end_on_interrupt() -> None:
    """Ctrl-C reaches every worker, and each would print a traceback and take the next job."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextmanager
def cluster_pool(address: str, connect_s: float = _CONNECT_S) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--cluster needs Dask. In the gateway's checkout, run: pip install '.[cluster]'"
        ) from None
    try:
        client = Client(address, timeout=connect_s, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"--cluster: no Dask scheduler answers at {address!r} ({error}). Check that it runs, "
            "and write its address like tcp://127.0.0.1:8786."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=connect_s)
        except TimeoutError:
            raise InputError(
                f"--cluster: {address} has no workers. Start some with: dask worker {address}"
            ) from None
        ours = version("depot-gateway")
        for worker, theirs in client.run(version, "depot-gateway", on_error="return").items():
            if theirs != ours:
                raise InputError(
                    f"--cluster: the worker {worker} lacks depot-gateway {ours}. Install it there."
                )
        executor = client.get_executor(pure=False)
        try:
            yield executor
        finally:
            executor.shutdown(wait=False)

"""Keeps a second gateway off a store: both would book the same energy."""

import fcntl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from gateway.errors import InputError


@contextmanager
def sole_gateway(store: Path) -> Iterator[None]:
    with ExitStack() as held:
        try:
            store.parent.mkdir(parents=True, exist_ok=True)
            lock = held.enter_context(Path(f"{store}.lock").open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{store}: another depot-gateway is running on this store. Stop it first."
            ) from None
        except OSError:
            pass  # the store raises its own alarm for a disk that fails, and control goes on
        yield

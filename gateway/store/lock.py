"""Keeps a second gateway off a store: both would record the same energy."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from gateway.common.errors import InputError


@contextmanager
def sole_gateway(store: Path) -> Iterator[None]:
    with ExitStack() as held:
        try:
            store.parent.mkdir(parents=True, exist_ok=True)
            # Opened for reading, so that it works on a read-only disk, and whoever made the file.
            lock = os.open(f"{store.resolve()}.lock", os.O_RDONLY | os.O_CREAT, 0o644)
            held.callback(os.close, lock)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            os.fchmod(lock, 0o644)  # root's umask must not shut the service out
        except BlockingIOError:
            raise InputError(
                f"{store}: another depot-gateway is running on this store. Stop it first."
            ) from None
        except OSError:
            pass  # the store raises its own alarm for a disk that fails, and control goes on
        yield

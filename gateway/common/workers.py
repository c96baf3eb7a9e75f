"""Where solves run. The cycle submits one and looks at its future in a later cycle."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class Workers(Protocol):
    """Somewhere to run a solve, without the caller waiting for it."""

    def submit(self, job: Callable[..., T], /, *args: Any) -> Future[T]:
        """`job` and `args` must pickle. A worker that dies or hangs fails the future."""


class InlineWorkers:
    """Solves at once, in the caller's thread: simulated time stands still meanwhile."""

    def submit(self, job: Callable[..., T], /, *args: Any) -> Future[T]:
        future: Future[T] = Future()
        try:
            future.set_result(job(*args))
        except Exception as error:
            future.set_exception(error)
        return future

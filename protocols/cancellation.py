"""A guard for libraries that wait with `asyncio.wait_for`."""

import asyncio


def honour_cancellation() -> None:
    """Before Python 3.12, `wait_for` swallows a cancellation that meets the result."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError

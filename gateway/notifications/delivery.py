"""Hands a message to Apprise, which is slow to import and so is imported only where it is used.

An address is a secret. Apprise's log may quote one, so it reaches no handler of ours, and a failure
is told in our own words.
"""

import asyncio
import logging
import re
import threading
from concurrent.futures import Future
from typing import TYPE_CHECKING

from gateway.common.errors import InputError
from gateway.notifications.messages import Message
from gateway.site.notifications import Destination

if TYPE_CHECKING:
    from apprise import Apprise

_LIBRARY_LOGS = ("apprise", "urllib3")
_TYPES = {"critical": "failure", "warning": "warning", "info": "info", "cleared": "success"}
_REMEDY = "Check its url and the network. `test-notifications --verbose` shows more."


def client_for(destination: Destination) -> "Apprise":
    """It opens no connection. Raises InputError for an address that cannot be used."""
    for name in _LIBRARY_LOGS:
        logging.getLogger(name).propagate = False
    import apprise

    # Used as a library, it reads no configuration file and no plugin unless it is given a path.
    asset = apprise.AppriseAsset(
        app_id="depot-gateway",
        app_desc="depot-gateway",
        app_url="",
        image_url_mask="",  # or each reader's chat program would fetch an icon from the internet
        image_url_logo="",
        storage_mode="memory",
        pgp_autogen=False,
        pem_autogen=False,
        http_redirects=False,
        # With these it sends in the caller's thread, and not in a pool that all would share.
        async_mode=False,
        service_timeout=0,
    )
    service = apprise.Apprise.instantiate(destination.address, asset)
    if service is None:
        raise InputError(
            f"[[notifications]] {destination.name!r}: Apprise cannot use its url. Write one whole "
            "Apprise URL, as docs/alarms.md shows; for a plain HTTP receiver it starts with "
            "json:// or jsons://."
        )
    return apprise.Apprise(service, asset)


def send(destination: Destination, message: Message) -> str | None:
    """It blocks. Returns None, or else the cause of the failure and the remedy."""
    with client_for(destination).notify(
        message.body, message.title, _TYPES[message.tone], body_format="text"
    ) as result:
        if result:
            return None
        said = " ".join(entry.message for entry in result.logs())
    if status := re.search(r"error=(\d{3})\b", said):
        return f"it answers HTTP {status[1]}. {_REMEDY}"
    return f"it does not answer, or refuses the message. {_REMEDY}"


async def deliver(destination: Destination, message: Message) -> str | None:
    """`send` in a thread of its own, so that one that hangs holds up nothing, not even an exit."""
    outcome: Future[str | None] = Future()
    outcome.set_running_or_notify_cancel()

    def work() -> None:
        try:
            outcome.set_result(send(destination, message))
        except Exception as error:  # its text may quote the address
            outcome.set_result(f"sending failed ({type(error).__name__}). {_REMEDY}")

    threading.Thread(target=work, name="notification", daemon=True).start()
    return await asyncio.wrap_future(outcome)

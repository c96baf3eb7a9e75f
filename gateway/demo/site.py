"""Writes the demo's site file and tariff, for the ports that are free and the time that it is."""

import secrets
import socket
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from string import Template

from gateway.common.bundled import CONFIG_DIR
from gateway.common.errors import InputError

USUAL_PORT = 8000
# A judgement: soon enough that the plan charges now, which gives the demo something to throttle.
_CHEAP_HOURS_LEFT = 2


def write_site(folder: Path, now: float, peers: Mapping[str, object]) -> Path:
    """`peers` fills in the ports and addresses."""
    moment = datetime.fromtimestamp(now, UTC)
    hour, began = moment.hour, moment - timedelta(days=1, minutes=15)
    blanks = {
        **peers,
        # The billing period begins with the history, so that its peak counts even on the first.
        "billing_day": began.day,
        "month": f"{began:%Y-%m}",
        "password": secrets.token_hex(10),
        "token": secrets.token_hex(8),
        # Whenever the demo runs, power is cheap now and will be dear later.
        "dear_from": f"{(hour + _CHEAP_HOURS_LEFT) % 24:02d}:00",
        "dear_until": f"{(hour + _CHEAP_HOURS_LEFT + 10) % 24:02d}:00",
    }
    for name in ("site.toml", "tariff.toml"):
        template = Template((CONFIG_DIR / "demo" / name).read_text(encoding="utf-8"))
        (folder / name).write_text(template.substitute(blanks), encoding="utf-8")
    return folder / "site.toml"


def reserve(port: int | None) -> socket.socket:
    """Holds a port until it is closed. None is the usual one or else any; 0 is any."""
    try:
        return socket.create_server(("127.0.0.1", USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return reserve(0)
        raise InputError(
            f"--port: cannot listen on {port} ({error.strerror}). Choose another, or 0 for any."
        ) from None

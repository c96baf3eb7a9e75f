"""Writes the demo's site file and tariff, for the ports that are free and the time that it is."""

import secrets
import socket
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from string import Template

from gateway.bundled import CONFIG_DIR

_CHEAP_HOURS_LEFT = 2


def write_site(folder: Path, *, meter_port: int, vtn_url: str) -> Path:
    ocpp_port, web_port = _free_ports(2)
    hour = datetime.now(UTC).hour
    blanks = {
        "meter_port": meter_port,
        "vtn_url": vtn_url,
        "ocpp_port": ocpp_port,
        "web_port": web_port,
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


def _free_ports(count: int) -> list[int]:
    with ExitStack() as held:
        trials = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [trial.getsockname()[1] for trial in trials]

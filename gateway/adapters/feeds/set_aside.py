"""Keeps the latest messages that could not be used, as files that an engineer can read."""

import hashlib
import os
from datetime import UTC, datetime
from pathlib import Path

# For each feed. A judgement: enough to show what a sender does wrong, and no threat to the disk.
_MOST_MESSAGES, _MOST_BYTES = 100, 20_000_000


def set_aside(folder: Path, body: bytes, reasons: list[str], now: float) -> Path:
    """Returns the file with the reasons, once both are on disk. It blocks, and raises OSError."""
    folder.mkdir(parents=True, exist_ok=True)
    moment = datetime.fromtimestamp(now, UTC)
    stem = f"{moment:%Y%m%dT%H%M%S}Z-{hashlib.sha256(body).hexdigest()[:8]}"
    _make_room(folder, len(body))
    kept, why = folder / f"{stem}.body", folder / f"{stem}.txt"
    try:
        _write(kept, body)
        _write(why, "\n".join([*reasons, ""]).encode())
    except OSError:
        for part in (kept, why):
            part.unlink(missing_ok=True)
        raise
    return why


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _make_room(folder: Path, size: int) -> None:
    for count, body in enumerate(sorted(folder.glob("*.body"), reverse=True), start=2):
        files = [file for file in (body.with_suffix(".txt"), body) if file.exists()]
        size += sum(file.stat().st_size for file in files)
        if count > _MOST_MESSAGES or size > _MOST_BYTES:
            for file in files:
                file.unlink()

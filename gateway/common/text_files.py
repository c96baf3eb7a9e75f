"""Reads text, TOML and JSON files as editors save them."""

import codecs
import json
import logging
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from gateway.common.errors import InputError

log = logging.getLogger(__name__)

# A judgement: ample for the largest site, and a wrong file is refused before it fills memory.
MAX_SETTINGS_BYTES = 2_000_000
# Three kana in a row in Shift JIS. In Western code pages, no word has these bytes.
_KANA = re.compile(rb"(?:\x82[\x9f-\xf1]|\x83[\x40-\x96]){3}")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMA_NUMBER = re.compile(r"=\s*-?\d+,\d+\s*(#|$)")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        # TOML turns the \t of "data\tariff.json" into a tab.
        hint = "" if str(path).isprintable() and "\\" not in str(path) else ", and write \\ as /"
        raise InputError(f"{path}: cannot read it ({cause}). Check the path{hint}.") from None
    if len(data) > max_bytes:
        raise InputError(
            f"{path}: it is over the limit of {max_bytes / 1e6:g} MB. Check that it is the right "
            "file, or save a smaller part of it."
        )
    if not data.strip():
        raise InputError(f"{path}: the file is empty. Save or export it again.")
    return data


def decode(data: bytes, path: Path, encoding: str | None = None) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page was a guess."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    # UTF-16 with no byte order mark: every other byte of Latin text is zero.
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError:
        if marked:
            raise InputError(f"{path}: this is not text, or is cut off. Save it again.") from None
        encoding = encoding or ("cp932" if _KANA.search(data[:4096]) else None)
        text = _decode_legacy(data, path, encoding) if encoding else _decode_mixed(data)
        guessed = not encoding
    if text[:4096].count("\0") > 8:
        raise InputError(f"{path}: this is not a text file. Check that it is the right one.")
    text = text.replace("\ufeff", "").replace("\0", "")
    return text.replace("\r\n", "\n").replace("\r", "\n"), guessed


def _decode_legacy(data: bytes, path: Path, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except (UnicodeError, LookupError):
        raise InputError(
            f"{path}: it cannot be read as {encoding!r}. Correct --encoding, or save it as UTF-8."
        ) from None


def _decode_mixed(data: bytes) -> str:
    """Bytes that are not UTF-8 are taken as Windows' Western code page."""
    western = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
    return data.decode("utf-8", "surrogateescape").translate(western)


def read_text(path: Path, max_bytes: int = MAX_SETTINGS_BYTES) -> str:
    text, guessed = decode(read_bytes(path, max_bytes), path)
    if guessed:
        log.warning(
            "%s is not UTF-8, so it was read as Windows-1252. If names look wrong, save it as "
            "UTF-8.",
            path,
        )
    # macOS keeps accents apart from their letters, and names must match across files.
    return unicodedata.normalize("NFC", text)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: it is nested too deeply. Is it the right file?") from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else ""
        raise InputError(f"{path}: this is not valid TOML: {error}. {_remedy(line)}") from None


def _remedy(line: str) -> str:
    """The line itself is never shown, since it may hold a password."""
    if "\\" in line:
        return "Write a path with / in place of \\, or put the text in 'single quotes'."
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        return 'Replace the curly quotes with straight ones (").'
    if re.search(r"[^\S \t]|\u200b", line):
        return "The line holds a no-break or invisible space; type it again."
    if _COMMA_NUMBER.search(line):
        return "Write numbers with a decimal point and no thousands separator."
    if line.startswith("```"):
        return "Remove the ``` lines."
    return 'Correct that line; text needs "quotes".'


def read_json(path: Path) -> Any:
    text = read_text(path)
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: this is not valid JSON "
            f"({error.msg}). {_json_remedy(text[: error.pos], text[error.pos :])}"
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: this is not usable JSON. Is it the right file?") from None


def _json_remedy(before: str, after: str) -> str:
    if after.startswith("```"):
        return "Remove the ``` lines."
    if after.startswith(("//", "/*", "#")):
        return "Remove the comment: JSON has none."
    if before.rstrip().endswith(",") and after.startswith(("}", "]")):
        return "Remove the comma after the last item."
    return "Correct it there, or download the file again."

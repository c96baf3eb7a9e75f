"""Numbers as spreadsheets write them, in any locale."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MISSING = {"", "-", "--", "\u2013", "\u2014", "na", "n/a", "n/e", "nan", "null", "none", "missing"}
_SHEET_ERROR = re.compile(r"#[\w/ ]+[!?]?")
_PLAIN = re.compile(r"[-+]?\d+(\.(\d{0,2}|\d{4,}))?", re.ASCII)
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_MARK = {
    mark: re.compile(
        rf"[-+]?(\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+|(?=[{mark}]\d))([{mark}]\d*)?(e[-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


class AmbiguousNumber(ValueError):
    """Such as 1,234, in a file that does not show which mark is the decimal one."""


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING or bool(_SHEET_ERROR.fullmatch(text))


def _bare(text: str, unit: str) -> str:
    text = unicodedata.normalize("NFKC", text).lower().replace("\u2212", "-").replace("\u2019", "'")
    text = re.sub(r"\s*[$€£]\s*", "", text.removesuffix(unit)).strip(" '")
    if negative := re.fullmatch(r"\((.+)\)|(.+)-", text):  # as accountants and SAP write them
        return f"-{negative[1] or negative[2]}"
    return text


def decimal_mark(texts: Iterable[str], unit: str = "") -> str | None:
    """The mark that the first telling number uses."""
    for text in texts:
        if "." in text or "," in text:
            marks = [mark for mark, form in _WITH_MARK.items() if form.fullmatch(_bare(text, unit))]
            if len(marks) == 1:
                return marks[0]
    return None


def parse_number(text: str, mark: str | None, unit: str = "") -> float:
    """NaN for a missing value. `mark` settles numbers like 1,234; `unit` may follow the number."""
    if _PLAIN.fullmatch(text) and len(text) < 100:
        return float(text)
    if is_missing(text):
        return math.nan
    bare = _bare(text, unit)
    if _EITHER_WAY.fullmatch(bare) and mark is None:
        raise AmbiguousNumber(text)
    for point in (mark or ".", ".", ","):
        if _WITH_MARK[point].fullmatch(bare):
            number = float(re.sub(rf"[^-+\de{point}]", "", bare).replace(",", "."))
            if math.isfinite(number):
                return number
    raise ValueError(text)

"""What a flights file says of cancellations, by a flag or in words."""

import re

from gateway.files.records import where, words_of
from gateway.files.table import Table
from optimizer.arrays import Bools

# The stems of the word in the languages of Europe and East Asia, and the airlines' short forms.
_CANCELLED = re.compile(
    r"cancel|\bann?ul|geannul|gestrichen|storniert|ausgefallen|entfallt|supprim|instal?ld|innstilt"
    r"|kansell|aflyst|peruttu|odwo[lł]an|zrusen|iptal|отмен|取消|欠航"
    r"|^(c|x|cx|cnl|cnx|cxx|cxl|cxld|cncl|cnld|canx?|canc)$"
)
_GOES = re.compile(
    r"sched|on ?time|delay|expect|estimat|board|gate|depart|active|airborne|en ?route|landed|divert"
    r"|check ?in|plan|verspat|gestartet|prevu|retard|program|retras|previst|vertr|realizado|^dep$"
)


def is_yes(cell: str) -> bool:
    return bool(re.fullmatch(r"1([.,]0*)?|true|t|y|yes|x|ja|j|oui|s[ií]|wahr|vrai", cell.lower()))


def _is_no(cell: str) -> bool:
    return bool(re.fullmatch(r"0([.,]0*)?|false|f|n|no|nein|nee|non|falsch|faux", cell.lower()))


def says_cancelled(cell: str) -> bool:
    words = words_of(cell)
    return bool(_CANCELLED.search(words)) and not re.match(r"(not|non|nicht|no) ", words)


def stated_fates(table: Table) -> tuple[Bools, Bools]:
    """The flights that are said to be cancelled, and those that are said not to be."""
    flags, statuses = table.cells("cancelled"), table.cells("status")
    cancelled = where(flags, lambda cell: is_yes(cell) or says_cancelled(cell))
    cancelled |= where(statuses, says_cancelled)
    goes = where(flags, _is_no) | where(statuses, lambda cell: _GOES.search(words_of(cell)))
    return cancelled, goes & ~cancelled

"""What a flights file says of cancellations, by a flag or in words."""

import re
from dataclasses import replace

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
    r"|arrived|gelandet"
)
# A short form may be an airline's or an airport's code, and a sentence may speak of another flight.
_SHORT_LETTERS, _LONG_LETTERS = 4, 25


def is_yes(cell: str) -> bool:
    return bool(re.fullmatch(r"1([.,]0*)?|true|t|y|yes|x|ja|j|oui|s[ií]|wahr|vrai", cell.lower()))


def _is_no(cell: str) -> bool:
    return bool(re.fullmatch(r"0([.,]0*)?|false|f|n|no|nein|nee|non|falsch|faux", cell.lower()))


def says_cancelled(cell: str) -> bool:
    words = words_of(cell)
    return bool(_CANCELLED.search(words)) and not re.match(r"(not|non|nicht|no) ", words)


def says_diverted(cell: str) -> bool:
    return bool(
        re.search(r"divert|umgeleit|deroute|desviad|dirottat|uitgeweken|^div$", words_of(cell))
    )


def with_status(table: Table) -> Table:
    """A column that says "cancelled" in a word is the status, whatever its heading."""
    if "status" in table or "cancelled" in table:
        return table
    for place in sorted(set(range(len(table.headings))) - set(table.columns.values())):
        column = replace(table, columns=table.columns | {"status": place})
        words = {cell for cell in column.cells("status") if cell[:1] > "9"}
        if any(
            _SHORT_LETTERS < len(cell) < _LONG_LETTERS and says_cancelled(cell) for cell in words
        ):
            return column
    return table


def stated_fates(table: Table) -> tuple[Bools, Bools]:
    """The flights that are said to be cancelled, and those that are said not to be."""
    flags, statuses = table.cells("cancelled"), table.cells("status")
    cancelled = where(flags, lambda cell: is_yes(cell) or says_cancelled(cell))
    cancelled |= where(statuses, says_cancelled)
    goes = where(flags, _is_no) | where(statuses, lambda cell: _GOES.search(words_of(cell)))
    return cancelled, goes & ~cancelled

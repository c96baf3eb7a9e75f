"""Keeps what users and devices wrote as text, wherever it is shown."""

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def printable(text: str) -> str:
    """It cannot steer a terminal, or pose as another line of a log."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def spreadsheet_text(cell: str) -> str:
    """An apostrophe goes before whatever a spreadsheet would run as a formula.

    Where the list separator is a semicolon, a spreadsheet starts a new cell at each, quoted or not.
    """
    return ";".join(
        f"'{part}" if part.lstrip(' "').startswith(_FORMULA_STARTS) else part
        for part in printable(cell).split(";")
    )


def as_typed(cell: str) -> str:
    """Undoes `spreadsheet_text`."""
    if "'" not in cell:
        return cell
    return ";".join(
        part[1:] if part[:1] == "'" and part[1:].lstrip(' "').startswith(_FORMULA_STARTS) else part
        for part in cell.split(";")
    )

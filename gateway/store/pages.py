"""Reads rows straight from the pages of a damaged SQLite file.

SQLite reaches a row only through the first page and every page above it in its tree. This needs
only the page that holds it. The layout is that of SQLite's "Database File Format".
"""

import errno
import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

Value = int | float | str | bytes | None

_MAGIC = b"SQLite format 3\0"
_PAGE_BYTES = 4096  # SQLite's default, which no release has changed
# These, and the offsets and overflow formulas below, are fixed by the file format.
_WAL_HEADER_BYTES, _FRAME_HEADER_BYTES = 32, 24
_INDEX_INTERIOR, _INDEX_LEAF, _TABLE_LEAF = 2, 10, 13
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}
_GARBLED = (ValueError, IndexError, struct.error)


class SalvagedRow(NamedTuple):
    """A row as decoded from a page, before it is known which table it belongs to."""

    rowid: int | None
    """None in an index, and in a table without rowids."""
    values: list[Value]


def rows_by_page(path: Path) -> Iterator[Iterator[SalvagedRow]]:
    """The rows that can be decoded on each page in use. Nothing says whose they are."""
    with path.open("rb") as file:
        pages = _Pages(file, Path(f"{path}-wal"))
        free = pages.free()
        for number in range(2, pages.count + 1):
            if number not in free:
                yield pages.rows(number)


class _Pages:
    def __init__(self, file: BinaryIO, wal: Path) -> None:
        self._file = file
        self._newer = _committed(wal)
        self.count = max([os.fstat(file.fileno()).st_size // _PAGE_BYTES, *self._newer])

    def page(self, number: int) -> bytes:
        if number in self._newer:
            return self._newer[number]
        try:
            page = os.pread(self._file.fileno(), _PAGE_BYTES, (number - 1) * _PAGE_BYTES)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            page = b""
        return page.ljust(_PAGE_BYTES, b"\0")

    def free(self) -> set[int]:
        """These may still hold rows that were deleted or have changed since."""
        first, free = self.page(1), set[int]()
        trunk = int.from_bytes(first[32:36]) if first.startswith(_MAGIC) else 0
        while 0 < trunk <= self.count and trunk not in free:
            following, count, *leaves = struct.unpack(f">{_PAGE_BYTES // 4}I", self.page(trunk))
            if count > len(leaves):
                break
            free.update((trunk, *leaves[:count]))
            trunk = following
        return free

    def rows(self, number: int) -> Iterator[SalvagedRow]:
        page = self.page(number)
        if page[0] not in (_INDEX_INTERIOR, _INDEX_LEAF, _TABLE_LEAF):
            return
        pointers = 12 if page[0] == _INDEX_INTERIOR else 8
        for cell in range(min(int.from_bytes(page[3:5]), _PAGE_BYTES // 4)):
            try:
                row = self._cell(page, *struct.unpack_from(">H", page, pointers + 2 * cell))
            except _GARBLED:
                continue
            yield row

    def _cell(self, page: bytes, at: int) -> SalvagedRow:
        size, at = _varint(page, at + 4 if page[0] == _INDEX_INTERIOR else at)
        rowid, most = None, (_PAGE_BYTES - 12) * 64 // 255 - 23
        if page[0] == _TABLE_LEAF:
            (rowid, at), most = _varint(page, at), _PAGE_BYTES - 35
        if size <= most:
            return SalvagedRow(rowid, _record(page[at : at + size]))
        least = (_PAGE_BYTES - 12) * 32 // 255 - 23
        local = least + (size - least) % (_PAGE_BYTES - 4)
        end = at + (local if local <= most else least)
        payload, following, seen = page[at:end], int.from_bytes(page[end : end + 4]), set()
        while len(payload) < size:
            if not 0 < following <= self.count or following in seen:
                raise ValueError("the chain of overflow pages is broken")
            seen.add(following)
            overflow = self.page(following)
            payload, following = payload + overflow[4:], int.from_bytes(overflow[:4])
        return SalvagedRow(rowid, _record(payload[:size]))


def _committed(wal: Path) -> dict[int, bytes]:
    """The pages that whole transactions have left in the write-ahead log."""
    committed: dict[int, bytes] = {}
    pending: dict[int, bytes] = {}
    with suppress(FileNotFoundError), wal.open("rb") as log:
        salts = log.read(_WAL_HEADER_BYTES)[16:24]
        size = _FRAME_HEADER_BYTES + _PAGE_BYTES
        while len(frame := log.read(size)) == size and frame[8:16] == salts:
            number, commits = struct.unpack_from(">II", frame)
            pending[number] = frame[_FRAME_HEADER_BYTES:]
            if commits:
                committed.update((n, page) for n, page in pending.items() if n <= commits)
                pending = {}
    return committed


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The number, and where it ends."""
    number = 0
    for end in range(at + 1, at + 9):
        number = number << 7 | data[end - 1] & 0x7F
        if data[end - 1] < 0x80:
            return number, end
    return int.from_bytes((number << 8 | data[at + 8]).to_bytes(8), signed=True), at + 9


def _record(payload: bytes) -> list[Value]:
    header_end, at = _varint(payload, 0)
    values: list[Value] = []
    body = header_end
    while at < header_end:
        kind, at = _varint(payload, at)
        value, body = _value(payload, body, kind)
        values.append(value)
    if body != len(payload):
        raise ValueError("the values do not fill the record")
    return values


def _value(payload: bytes, at: int, kind: int) -> tuple[Value, int]:
    if kind in _CONSTANTS:
        return _CONSTANTS[kind], at
    if kind in _INTEGER_BYTES:
        end = at + _INTEGER_BYTES[kind]
        return int.from_bytes(payload[at:end], signed=True), end
    if kind == 7:
        return struct.unpack_from(">d", payload, at)[0], at + 8
    if kind < 12:
        raise ValueError("no such type")
    end = at + (kind - 12) // 2
    return payload[at:end].decode() if kind % 2 else payload[at:end], end

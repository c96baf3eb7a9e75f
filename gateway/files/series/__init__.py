"""Load, solar and price files. A table passes through these steps, each a module:

1. `reshape` brings its cells to a row for each interval, and `header` finds the header.
2. `time_columns` finds what tells the time, and `channels` gives every other column its part.
3. `power` or `prices` picks the channels that are meant, and `meters` the rows.
4. `timeline` places the rows in time, and `units` turns the numbers into kW.
5. `checks` tests the result against itself and the site.

`green_button` and `nem12` stand in for steps 1 to 4. Each step tells one `Account` what it has
guessed, dropped or has to ask.
"""

from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gateway.common.text_files import decode, read_bytes
from gateway.files.grid import MAX_BYTES, CellGrid, read_grids
from gateway.files.intervals import Series
from gateway.files.intervals_export import ExportedMetering, exported_metering, is_export
from gateway.files.options import FileOptions
from gateway.files.series import checks
from gateway.files.series.account import Account
from gateway.files.series.channels import Channel, channels_of, joined
from gateway.files.series.header import series_tables
from gateway.files.series.nem12 import is_nem12, read_nem12
from gateway.files.series.power import load_of, solar_of
from gateway.files.series.prices import prices_of
from gateway.files.series.reshape import reshaped
from gateway.files.series.time_columns import timed
from gateway.files.series.timeline import timeline
from gateway.files.table import Table

__all__ = ["Series", "read_billed_load", "read_load", "read_prices", "read_solar"]


class _Tables(NamedTuple):
    tables: list[Table]
    values: tuple[str, ...]
    """The only headings that can hold values, where the shape tells."""


def read_load(
    path: Path,
    zone: tzinfo | None,
    options: FileOptions | None = None,
    limit_kw: float | None = None,
) -> Series:
    """Mean kW, net of any export. With no zone, the file's own clock is the result's.

    Of the gateway's own export it is the site without the chargers. `limit_kw` is the site's.
    """
    with _account(path, zone, options, "load").kept() as account:
        content = _content(account)
        if _is_own_export(content) and "kw" not in account.options.columns:
            columns = {**account.options.columns, "kw": "other_kw"}
            account.options = replace(account.options, columns=columns, stamps="start")
        return _power(content, account, limit_kw)


def read_billed_load(
    path: Path, zone: tzinfo | None, options: FileOptions, limit_kw: float | None = None
) -> tuple[Series | ExportedMetering, tzinfo]:
    """As `read_load`, with its zone. Of the gateway's own export, the whole site's metering."""
    with _account(path, zone, options, "load").kept() as account:
        content = _content(account)
        column = account.options.columns.get("kw", "site_kw").strip().casefold()
        metered = _is_own_export(content) and column in ("site_kw", "other_kw")
        if isinstance(content, _Tables) and metered:
            account.options = replace(account.options, stamps="start")
            table = timed(content.tables[0], account)
            place = {column: table.table.headings.index(column)}
            kw = replace(table.table, columns=place).numbers(column)
            readings, _ = timeline(table, np.arange(len(kw)), kw, account)
            metering = exported_metering(table.table, readings.rows, readings.times, column)
            return metering, readings.zone
        series = _power(content, account, limit_kw)
        return series, series.zone


def read_solar(path: Path, zone: tzinfo, options: FileOptions | None = None) -> Series:
    """Mean kW generated."""
    with _account(path, zone, options, "solar").kept() as account:
        return _power(_content(account), account, None, solar=True)


def read_prices(
    path: Path, zone: tzinfo, options: FileOptions | None = None, currency: str | None = None
) -> Series:
    """Prices per kWh. `currency` is the tariff's, which they should be in."""
    with _account(path, zone, options, "prices").kept() as account:
        content = _tables(read_grids(read_bytes(path, MAX_BYTES), path, account.options), account)
        series = prices_of(_channels(content, account, split=False), account, currency)
        checks.coverage(series, account)
        return series


def _account(path: Path, zone: tzinfo | None, options: FileOptions | None, role: str) -> Account:
    options = options or FileOptions()
    return Account(path, options if options.role else options.of(role), zone)


def _content(account: Account) -> Series | _Tables:
    """A standard format as it stands, or else the file's tables."""
    data = read_bytes(account.path, MAX_BYTES)
    if data[:200].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n").startswith(b"<"):
        from gateway.files.series.green_button import read_green_button  # lxml is slow to import

        return read_green_button(decode(data, account.path)[0], account)
    grids = read_grids(data, account.path, account.options)
    if len(grids) == 1 and is_nem12(grids[0]):
        return read_nem12(grids[0], account)
    return _tables(grids, account)


def _tables(grids: list[CellGrid], account: Account) -> _Tables:
    shapes = [reshaped(grid) for grid in grids]
    tables = series_tables(account.path, [shape.grid for shape in shapes], account.options)
    shape = next(shape for shape in shapes if shape.grid.sheet == tables[0].grid.sheet)
    account.record(layout=shape.layout)
    return _Tables(joined(tables), shape.values)


def _is_own_export(content: Series | _Tables) -> bool:
    return isinstance(content, _Tables) and is_export(content.tables[0])


def _channels(content: _Tables, account: Account, split: bool = True) -> list[Channel]:
    tables = [timed(table, account) for table in content.tables]
    channels = [c for table in tables for c in channels_of(table, content.values, split)]
    if not channels:
        raise content.tables[0].error(0, "no column holds numbers. Export it again with values.")
    account.parts |= {channel.name: f"left out ({channel.part})" for channel in channels}
    return channels


def _power(
    content: Series | _Tables, account: Account, limit_kw: float | None, solar: bool = False
) -> Series:
    if isinstance(content, _Tables):
        content = (solar_of if solar else load_of)(_channels(content, account), account)
    checks.coverage(content, account)
    checks.size(content, account, limit_kw)
    return content

"""The meters of a standard format, such as Green Button, added up to one load."""

from collections.abc import Collection
from dataclasses import replace
from datetime import tzinfo
from functools import reduce
from typing import NamedTuple

import numpy as np

from gateway.common.errors import InputError
from gateway.files.intervals import Readings, Series
from gateway.files.series.account import Account
from gateway.files.series.words import Part
from gateway.files.table import listed


class Interval(NamedTuple):
    start: float
    length_s: float
    kw: float
    line: int


class Flow(NamedTuple):
    """One direction of one meter."""

    meter: str
    part: Part
    intervals: list[Interval]


def net_of(flows: list[Flow], heading: str, zone: tzinfo, account: Account) -> Series:
    """`heading` is the format's name for a meter, by which --rows chooses among them.

    Each is a connection to the grid, and never part of another, so they can be added.
    """
    meters = _chosen(dict.fromkeys(flow.meter for flow in flows), heading, account)
    flows = [flow for flow in flows if flow.meter in meters]
    netted = {flow.meter for flow in flows if flow.part is Part.NET}
    flows = [flow for flow in flows if flow.part is Part.NET or flow.meter not in netted]
    account.parts |= {f"{heading} {flow.meter} {flow.part}": str(flow.part) for flow in flows}
    drawn = [_series(flow, zone, account) for flow in flows if flow.part is not Part.EXPORT]
    sent = [_series(flow, zone, account) for flow in flows if flow.part is Part.EXPORT]
    sent = [replace(series, values=np.abs(series.values)) for series in sent]
    if sent and account.reading.kind == "solar":
        account.warn("what the meter exported is read as the solar power.")
        return reduce(Series.plus, sent)
    if not drawn:
        raise InputError(f"{account.path}: it holds only export. Download the site's usage too.")
    if len(meters) > 1:
        spans = {(series.start, series.end) for series in drawn}
        account.warn(
            f"its {len(meters)} meters ({listed(meters)}) are added up"
            f"{', though they cover different times' if len(spans) > 1 else ''}. For one alone, "
            f"pass {account.option('rows', f'{heading}={meters[0]}')}."
        )
    return reduce(Series.minus, sent, reduce(Series.plus, drawn))


def _chosen(meters: Collection[str], heading: str, account: Account) -> list[str]:
    wanted = [value for name, value in account.options.rows if name.lower() == heading.lower()]
    account.options.rows_met.update(
        n for n, _ in account.options.rows if n.lower() == heading.lower()
    )
    if strangers := [value for value in wanted if value not in meters]:
        raise InputError(
            f"{account.path}: it has no {heading} {strangers[0]!r}. Give --rows one of "
            f"{listed(list(meters))}."
        )
    return [meter for meter in meters if meter in wanted or not wanted]


def _series(flow: Flow, zone: tzinfo, account: Account) -> Series:
    starts, lengths_s, kw, lines = np.array(flow.intervals, dtype=float).T

    def place(line: int) -> str:
        return f"{account.path}, line {line}"

    rows = Readings(starts, kw, lines.astype(np.int64), place, zone, lengths_s, account.say)
    return rows.ordered().spanned(ends=False).series()

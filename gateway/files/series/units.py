"""From a channel's numbers to kW: its unit, and whether it is a meter's running total."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from gateway.common.errors import InputError
from gateway.files.intervals import Readings, Series
from gateway.files.series import relations, words
from gateway.files.series.account import Account
from gateway.files.series.channels import Channel
from gateway.files.series.meters import pieces
from gateway.files.series.timeline import timeline
from gateway.files.series.words import UNITS, Part, plain, unit_text, units_in
from optimizer.arrays import Bools, Floats
from optimizer.durations import DAY_S

# A judgement: no site draws 10 GW, so such a value has the wrong unit.
_MOST_KW = 1e7
# A judgement: numbers above this are more often a small site's W than a large one's kWh.
_MOST_UNLABELLED_KWH = 200
_ESTIMATED = re.compile(r"estim|substit|ersatz|geschat|schatt|interpol|arvio|^e$")
_MISSING = re.compile(r"missing|no data|fehlt|fehlend|geen gegevens|mangler|manquant|puuttu")
_NOTHING_USED = re.compile(r"no consumption|geen verbruik|pas de consommation")


def power_of(channel: Channel, account: Account, fellows: Sequence[Channel] = ()) -> Series:
    """`fellows` are the channels that are read with it."""
    unit = unit_of(channel, account, fellows)
    account.record(unit=unit_text(unit))
    parts = (_kw(piece, unit, account, fellows) for piece in pieces(channel, account))
    return reduce(Series.plus, parts)


def unit_of(channel: Channel, account: Account, fellows: Sequence[Channel] = ()) -> str:
    if given := account.options.unit:
        if given not in UNITS:
            raise InputError(f"--unit: {given} is for prices. Pass --unit prices={given}.")
        if channel.units and given not in channel.units:
            stated = unit_text(min(channel.units))
            account.warn(
                f"{channel.name!r} says {stated}, and is read as --unit {unit_text(given)}."
            )
        return given
    units, table = channel.units, channel.timed.table
    unit_column = any(words.UNIT_COLUMN.search(plain(heading)) for heading in table.headings)
    if not units and not unit_column and channel.part not in (Part.OTHER, Part.MONEY):
        # A lone W within a title is more likely part of an address.
        units = {u for t in table.titles for u in units_in(t) if u != "w" or words.is_unit(t)}
        label = plain(channel.heading)
        power, energy = words.POWER.search(label), words.ENERGY.search(label)
        if bool(power) != bool(energy) and all(u.endswith("h") != bool(energy) for u in units):
            units.add("kwh" if energy else "kw")
        if not units and (decimals := _register_decimals(channel, fellows, account)) is not None:
            if not decimals:
                remedy = account.option("unit", "kWh", "Wh")
                account.ask("unit", f"{channel.heading!r} states no unit. Pass {remedy}.")
            units = {"kwh"}
        if not units and _is_metered_energy(channel, fellows, account):
            units = {"kwh"}
        if len(units) == 1:
            account.warn_of(
                channel.heading,
                f"it states no unit for COLUMNS, so the values are read as {unit_text(min(units))}"
                ". If they are not, pass --unit.",
            )
    if len(units) == 1:
        return min(units)
    account.ask(
        "unit",
        f"{channel.heading!r} does not say whether it holds power or the energy of each interval. "
        f"Pass {account.option('unit', 'kW', 'kWh')} (or W, Wh, MW, MWh).",
    )
    return "kw"


def _register_decimals(
    channel: Channel, fellows: Sequence[Channel], account: Account
) -> bool | None:
    """None unless it is read with a running total, which is energy, and kWh if it has decimals."""
    for other in (channel, *fellows):
        values = other.numbers(account.aside())
        if not other.units and any(
            is_register(values[::way], plain(other.name)) for way in (1, -1)
        ):
            return bool((np.nan_to_num(values) % 1).any())
    return None


def _is_metered_energy(channel: Channel, fellows: Sequence[Channel], account: Account) -> bool:
    """A utility that names no unit means kWh, and over an hour kW is the same number.

    A logger's short steps are as often power, and whole or large numbers as often W or Wh.
    """
    timed, together = channel.timed, {channel, *fellows}
    if any(c.units - {"kwh"} or words.POWER.search(plain(c.name)) for c in together):
        return False
    sizes = np.abs(np.concatenate([c.numbers(account.aside()) for c in together]))
    sizes = sizes[sizes > 0]
    if not (sizes % 1).any() or np.median(sizes) > _MOST_UNLABELLED_KWH:
        return False
    spacings = np.diff(np.unique(timed.moments.wall[~np.isnan(timed.moments.wall)]))
    step_s = float(np.median(spacings)) if spacings.size else 0.0
    step_s = timed.periods.length_s if timed.periods else step_s
    of_a_utility = (
        channel.part is not Part.UNKNOWN
        or account.reading.layout != "a row for each interval"
        or any(words.METER.search(plain(heading)) for heading in timed.table.headings)
    )
    return step_s in (3600, DAY_S) or (
        step_s >= 900 and of_a_utility and account.reading.kind == "load"
    )


def _kw(channel: Channel, unit: str, account: Account, fellows: Sequence[Channel]) -> Series:
    values = _by_flags(channel, channel.numbers(account), account)
    rises = relations.follows_a_register(channel, fellows, account)
    readings, ends = timeline(channel.timed, channel.rows, values * UNITS[unit], account, rises)
    if unit.endswith("h") and _runs(readings, channel, fellows, account.aside()):
        readings, ends = _differences(readings, channel, account), False
    elif (blank := np.isnan(readings.values)).any() and len(fellows) > 1:
        blank &= relations.others_turn(channel, fellows, account)[readings.rows]
        readings = replace(readings, values=np.where(blank, 0.0, readings.values))
    readings = readings.spanned(ends)
    if readings.lengths_s is not None and np.median(readings.lengths_s) == DAY_S:
        account.record(interval_s=DAY_S)  # a change of the clocks makes the series' steps hours
    if unit.endswith("h") and readings.lengths_s is not None:
        readings = replace(readings, values=readings.values * 3600 / readings.lengths_s)
    if (absurd := np.flatnonzero(np.abs(readings.values) > _MOST_KW)).size:
        size = f"{readings.values[absurd[0]]:.4g} kW is more than any site draws."
        if np.nanmedian(np.abs(readings.values)) < _MOST_KW / 10 or "mw" not in channel.units:
            raise channel.timed.table.error(
                int(readings.rows[absurd[0]]), f"{size} Correct it, or pass the right --unit."
            )
        account.warn(f"{size} It looks like the load of a whole grid.")
    return readings.series()


def _runs(readings: Readings, channel: Channel, fellows: Sequence[Channel], aside: Account) -> bool:
    """Whether it is a running total. One that hardly moves is known by those beside it."""
    if is_register(readings.values, plain(f"{channel.heading} {channel.said}")):
        return True
    known = readings.values[~np.isnan(readings.values)]
    if not known.any() or (np.diff(known) < 0).any():
        return False
    others = ((c.numbers(aside), plain(c.name)) for c in fellows if c is not channel)
    return any(is_register(values[::way], label) for values, label in others for way in (1, -1))


def _by_flags(channel: Channel, values: Floats, account: Account) -> Floats:
    """A zero that is flagged as missing is a gap, and a blank flagged as no use is zero."""
    timed = channel.timed
    for place, heading in enumerate(timed.table.headings):
        if place == channel.place or not words.FLAG.search(plain(heading)):
            continue
        cells = np.array(timed.cells(place), dtype=object)[channel.rows]

        def flagged(pattern: re.Pattern[str], place: int = place, cells: object = cells) -> Bools:
            flags = [flag for flag in timed.held[place][:50] if pattern.search(plain(flag))]
            return np.isin(np.asarray(cells), flags)

        values = np.where(flagged(_MISSING) & (values == 0), np.nan, values)
        values = np.where(flagged(_NOTHING_USED) & np.isnan(values), 0.0, values)
        if estimated := int(flagged(_ESTIMATED).sum()):
            account.warn(f"{heading!r} marks {estimated} values as estimated. They are used.")
    return values


def _restarts(rises: Floats) -> Bools:
    """Where a register falls or leaps, as when its meter is changed. The factor is a judgement."""
    usual = np.quantile(rises[rises > 0], 0.9, method="lower") if (rises > 0).any() else 0
    return np.asarray((rises < 0) | (rises > 1000 * usual))


def is_register(values: Floats, label: str) -> bool:
    """Whether a column of energy is a meter's running total, and not each interval's own.

    It must often rise, and hardly ever fall. A short stretch of real load may do that too, so it
    takes one more sign: the heading says so, it starts far above its steps, or it goes on for 96
    steps. The thresholds are judgements.
    """
    known = values[~np.isnan(values)]
    rises = np.diff(known)
    if rises.size < 3 or (rises < 0).sum() > rises.size // 48:
        return False
    steps = rises[~_restarts(rises)]
    if not (steps > 0).any():
        return False
    far_from_zero = rises.size >= 23 and known[0] > 200 * steps.mean()
    if (steps > 0).mean() < 0.3:  # as an export register, which stands still at night
        return bool(far_from_zero and (steps > 0).sum() > 3 * (1 + (rises < 0).sum()))
    all_day = rises.size >= 96 and bool(np.ptp(steps) > 1e-6)
    return bool(words.REGISTER.search(label)) or far_from_zero or all_day


def _differences(readings: Readings, channel: Channel, account: Account) -> Readings:
    account.warn_of(
        channel.name,
        "what stands under COLUMNS only rises, so it is read as a meter's running total.",
    )
    readings = readings.only(~np.isnan(readings.values))
    used, lengths_s = np.diff(readings.values), np.diff(readings.times)
    restarts = _restarts(used / lengths_s)
    if restarts.any():
        account.warn(
            f"the running total starts anew here, as with a new meter. {restarts.sum()} such "
            "intervals are taken as gaps.",
            readings.place(int(readings.rows[1:][restarts][0])),
        )
    steps = replace(readings.only(np.arange(len(used))), values=used, lengths_s=lengths_s)
    return steps.only(~restarts)

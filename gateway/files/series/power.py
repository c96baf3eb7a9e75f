"""Which channels make up the load, or the solar power."""

import re
from dataclasses import replace
from functools import reduce

import numpy as np

from gateway.common.errors import InputError
from gateway.files.intervals import Series
from gateway.files.series import checks, relations, words
from gateway.files.series.account import Account
from gateway.files.series.channels import Channel, named, summands
from gateway.files.series.timeline import wall_of
from gateway.files.series.units import power_of
from gateway.files.series.words import Part, flow_in, plain, subject
from gateway.files.table import listed

_DRAWN = (Part.NET, Part.IMPORT, Part.USE, Part.UNKNOWN)
_SENT = (Part.EXPORT, Part.GENERATION)
# A judgement: a message stays readable with this many options.
_MOST_OFFERED = 24


def load_of(channels: list[Channel], account: Account) -> Series:
    """What is drawn, less what is exported."""
    chosen = named(channels, "kw", account)
    sent_by_name = named(channels, "export", account)
    usable = _electric(chosen or [c for c in channels if c not in sent_by_name] or channels)
    drawn = _first_of(usable, [Part.NET], [Part.IMPORT], [Part.USE, Part.UNKNOWN])
    # In our own form, kw is the load net of export, whatever stands beside it.
    ours = [c for c in usable if plain(c.heading) == "kw" and not c.choice]
    if ours and not any(c.is_energy and not subject(c.heading) for c in usable):
        drawn = ours
    if not drawn:
        drawn = _against_its_heading(usable, bool(chosen), account)
    picked = _picked(drawn, "kw", account)
    net = drawn is ours or picked[0].part not in (Part.IMPORT, Part.USE, Part.UNKNOWN)
    exports = sent_by_name or [c for c in usable if c.part is Part.EXPORT and not net]
    if not exports and not net and not chosen:
        exports = _generation_sent(usable, picked, account)
    sent = _picked(exports, "export", account) if exports else []
    received = _sum(sent, "export", account, picked) if sent else None
    series = _sum(picked, "load" if not sent else "import", account, sent)
    compared = _compare_with_power(series, picked, drawn, account)
    _say_what_is_left(_electric(channels), picked, [*picked, *sent, *compared], account)
    if received is None:
        return series
    return series.minus(replace(received, values=np.abs(received.values)))


def solar_of(channels: list[Channel], account: Account) -> Series:
    usable = _electric(named(channels, "kw", account) or channels)
    made = _first_of(usable, [Part.GENERATION], [Part.EXPORT], list(_DRAWN)) or usable
    picked = _picked(made, "kw", account)
    series = _sum(picked, "generation", account, [])
    compared = _compare_with_power(series, picked, made, account)
    if others := [c.name for c in made if c not in picked + compared]:
        account.warn(f"{picked[0].name!r} is read, and not {listed(others)}.")
    return series


def _first_of(channels: list[Channel], *choices: list[Part]) -> list[Channel]:
    found = ([channel for channel in channels if channel.part in parts] for parts in choices)
    return next(filter(None, found), [])


def _electric(channels: list[Channel]) -> list[Channel]:
    """Without money, labels and other quantities, unless nothing else is there."""
    flows = [channel for channel in channels if channel.part in (*_DRAWN, *_SENT)]
    sure = [c for c in flows if c.part is not Part.UNKNOWN or c.units]
    # What rows say of themselves, they say of every column, so a column's own heading comes first.
    headed = [c for c in sure if words.units_in(c.heading) or flow_in(c.heading) != Part.UNKNOWN]
    if any(words.units_in(c.heading) for c in headed if c.part in _DRAWN):
        return [c for c in sure if c in headed or (c.units and not c.said)]
    if any(channel.part in _DRAWN for channel in sure):
        return sure
    return flows or [channel for channel in channels if channel.part != Part.LABEL] or channels


def _generation_sent(
    usable: list[Channel], picked: list[Channel], account: Account
) -> list[Channel]:
    """A grid meter's "production" is export. It shows in a use that stops while there is some.

    A site's own use goes on in the sun. The shares are judgements.
    """
    made = [channel for channel in usable if channel.part is Part.GENERATION]
    made = [channel for channel in made if not words.REGISTER.search(plain(channel.name))]
    if len(made) != 1:
        return []
    try:
        drawn, sent = (_sum(flow, "", account.aside(), []) for flow in (picked, made))
    except InputError:
        return []
    _, ours, theirs = np.intersect1d(drawn.starts, sent.starts, return_indices=True)
    stopped, sunny = drawn.values[ours] <= 0.02 * drawn.values.mean(), sent.values[theirs] != 0
    if sunny.all() or not sunny.any() or stopped[sunny].mean() < 0.2 + 2 * stopped[~sunny].mean():
        return []
    account.warn(
        f"{made[0].name!r} is read as export, since the use stops while it flows. To leave it "
        f"out, pass {picked[0].option('kw', account, made)}."
    )
    return made


def _against_its_heading(usable: list[Channel], chosen: bool, account: Account) -> list[Channel]:
    """Nothing in the file looks like load."""
    first = usable[0]
    if chosen or (account.options.unit and first.part is Part.OTHER):
        account.warn(f"{first.name!r} looks like {first.part}, and is read as the load.")
        return usable
    seems = "generation" if first.part in _SENT else first.part
    if first.part is Part.MONEY:
        raise InputError(f"{account.path}: it holds money, and no power or energy. Export usage.")
    account.ask(
        "column kw",
        f"{first.name!r} looks like {seems}, not load. Export the site's usage. Only if the "
        "heading is wrong, pass --column kw=HEADING.",
    )
    return [first]


def _total(channel: Channel, account: Account) -> float:
    """For comparing channels: the sum of its numbers, in kW or kWh."""
    try:
        numbers = channel.numbers(account.aside())
    except InputError:
        return np.nan
    return float(np.nansum(numbers)) * words.UNITS[min(channel.units, default="kw")]


def _picked(channels: list[Channel], name: str, account: Account) -> list[Channel]:
    """The one channel that is meant, or those that add up to it."""

    def preferring(wanted: list[Channel]) -> list[Channel]:
        return wanted or left

    if (left := summands(channels, name, account)) and len({c.choice for c in left}) == 1:
        return left
    left = channels
    left = preferring([c for c in left if not words.SECONDARY.search(plain(c.heading))])
    left = preferring([c for c in left if not words.REGISTER.search(plain(c.name))])
    # The power beside an energy may be the interval's highest, and not its mean.
    subjects = {subject(c.name) for c in left if c.is_energy}
    if any(c.is_energy for c in left):
        left = [c for c in left if c.is_energy or not _is_power_of(c, subjects)]
    if len(left) == 1:
        return left
    stems = {" ".join(words.BAND.sub(" ", plain(c.name)).split()) for c in left}
    if len(stems) == 1 and all(words.BAND.search(plain(c.name)) for c in left):
        account.warn(f"{listed([c.name for c in left])} are added up.")
        return left
    if len({c.is_energy for c in left}) == 1 and (whole := _the_whole(left, account)):
        return [whole]
    if found := _by_their_values(left, account):
        return found
    _ask_which(left, name, account)
    return left[:1]


def _by_their_values(channels: list[Channel], account: Account) -> list[Channel]:
    """The only one in use, the one that sums up the others, or those that take turns."""
    if len({(c.timed, c.part, c.choice, frozenset(c.units)) for c in channels}) > 1:
        return []
    columns = {channel: relations.by_row(channel, account) for channel in channels}
    if any(np.isnan(values).all() for values in columns.values()):
        return []
    used = [channel for channel in channels if np.nan_to_num(columns[channel]).any()]
    if len(used) < 2:
        return used or channels[:1]
    values = [columns[channel] for channel in used]
    if (whole := relations.the_sum(values)) is not None:
        return [used[whole]]
    if not relations.take_turns(values, wall_of(used[0].timed)):
        return []
    account.warn(
        f"{listed([c.name for c in used])} take turns, as rate bands do, and are added up. If "
        f"one is export, pass {account.option('column', 'export=HEADING')}."
    )
    return used


def _ask_which(channels: list[Channel], name: str, account: Account) -> None:
    offers = " or ".join(c.option(name, account, channels) for c in channels[:_MOST_OFFERED])
    if len({c.choice for c in channels}) > 1 or len(channels) > _MOST_OFFERED:
        account.ask(f"column {name}", f"the values may be in several places. Pass {offers}.")
        return
    # A sum is spelt out only where the headings vouch for it.
    numbered = len({re.sub(r"\d", "", c.heading) for c in channels}) == 1
    alike = len({(c.part, frozenset(c.units)) for c in channels}) == 1 and channels[0].units
    vouched = alike and not numbered and channels[0].part is not Part.UNKNOWN
    parts = "+".join(c.heading for c in channels) if vouched else "A+B"
    adding = f"join their headings, as in {account.option('column', f'{name}={parts}')}"
    if name == "kw" and account.reading.kind == "load" and not vouched:
        adding += f", and name any export apart, as in {account.option('column', 'export=C+D')}"
    if numbered:  # one register alone is seldom the whole
        headings = listed([c.heading for c in channels], _MOST_OFFERED)
        text = f"{headings} do not say what each counts. Name the one that is meant or {adding}."
    else:
        text = (
            f"the values may be in several places. If these are parts of a whole, {adding}. Only "
            f"if one holds the whole, pass {offers}."
        )
    account.ask(f"column {name}", text)


def _is_power_of(channel: Channel, subjects: set[str]) -> bool:
    about = re.sub(r"\b(peak|kw|where)\b", "", subject(channel.name)).strip()
    return bool(channel.units) and (not about or about in subjects or "" in subjects)


def _the_whole(channels: list[Channel], account: Account) -> Channel | None:
    """One that is headed as the whole and is the largest, or the finest of several copies."""
    twins = len({re.sub(r" #\d+$", "", c.name) for c in channels}) == 1
    wholes = [c for c in channels if words.WHOLE.search(plain(c.name))] or [
        c for c in channels if c.part is not Part.UNKNOWN and not subject(c.name)
    ]
    if not twins and len(wholes) != 1:
        return None
    totals = [_total(channel, account) for channel in channels]
    if not twins:
        return wholes[0] if totals[channels.index(wholes[0])] >= max(totals) else None
    if not np.allclose(totals, totals[0], rtol=checks.AGREEMENT):
        return None
    return min(channels, key=lambda c: np.isnan(c.numbers(account.aside())).sum())


def _sum(channels: list[Channel], part: str, account: Account, beside: list[Channel]) -> Series:
    account.parts |= {channel.name: part for channel in channels}
    return reduce(Series.plus, (power_of(c, account, channels + beside) for c in channels))


def _compare_with_power(
    series: Series, picked: list[Channel], rivals: list[Channel], account: Account
) -> list[Channel]:
    """Checks energy against the power that stands beside it. Returns the channel of power."""
    powers = [c for c in rivals if c.units and not c.is_energy and c not in picked]
    if len(powers) != 1 or not picked[0].is_energy or account.options.unit:
        return []
    try:
        power = power_of(powers[0], account.aside())
    except InputError:
        return []
    account.parts[powers[0].name] = "check"
    checks.energy_against_power(series, power, picked[0].name, powers[0].name, account)
    return powers


def _say_what_is_left(
    channels: list[Channel], picked: list[Channel], used: list[Channel], account: Account
) -> None:
    left = [channel for channel in channels if channel not in used]
    # A net figure accounts for the flows beside it.
    if picked[0].part is Part.NET or picked[0].part in _SENT:
        return
    exported = any(channel.part is Part.EXPORT for channel in used)
    for channel in (c for c in left if c.part in _SENT and not exported):
        doubt = "" if channel.part is Part.EXPORT else ", since it may not be export"
        remedy = account.option("column", f"export={channel.heading}")
        remedy = f" To subtract it, pass {remedy}." if channel.heading != picked[0].heading else ""
        account.warn(f"{channel.name!r} is left out{doubt}.{remedy}")
    others = [c.name for c in left if c.part in _DRAWN]
    if others and "kw" not in account.options.columns:
        account.warn(
            f"{picked[0].name!r} is read as the load, and {listed(others)} "
            f"{'are' if others[1:] else 'is'} left out. For another column, pass "
            f"{account.option('column', 'kw=HEADING')}."
        )

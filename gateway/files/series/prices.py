"""Which channel holds the price, what it is for, and in which currency."""

import re

import numpy as np

from gateway.files.intervals import Series
from gateway.files.series import words
from gateway.files.series.account import Account
from gateway.files.series.channels import Channel, named
from gateway.files.series.meters import pieces
from gateway.files.series.price_areas import own_area
from gateway.files.series.timeline import timeline
from gateway.files.series.words import Part, currencies_in, plain
from gateway.files.table import listed
from optimizer.arrays import Floats

_PER_KWH = {"kwh": 1.0, "mwh": 1e-3, "ct/kwh": 1e-2}
# Judgements, for dollars, euros and pounds: a median price per kWh is seldom above the first, and
# never above the second.
_DOUBTFUL_PER_KWH = 0.8
_MOST_PER_KWH = 3.0
_PER = re.compile(r"(/|per )\s?[km]wh")
_CENTS = re.compile(r"¢|(?<![a-z])(c|ct|cents?|snt|p|pence|ore|øre|rp)(?![a-z])")
# The names of wholesale prices, which every market quotes per MWh.
_WHOLESALE = re.compile(
    r"lb?mp|\b(rrp|hoep|spp|pun|mcp|smp|rce|pld)\b|settlement point|(pool|system \w+) price"
    r"|marginal price|spot price [a-z]{3}$|^mw$"
)
_OF_A_MARKET = re.compile(r"\bp?node|trading period|point of connection|bidding zone|submerc")
_COMPONENT = re.compile(r"loss|congest|component|energy price|\b(mcc|mlc|mcl|mce)\b|export|feed in")
_MOST_OFFERED = 24  # a judgement: a message stays readable with this many options


def prices_of(channels: list[Channel], account: Account, currency: str | None) -> Series:
    """Per kWh. `currency` is the tariff's."""
    channel = _picked(named(channels, "price", account) or channels, account, currency)
    account.parts[channel.name] = "price"
    channel = pieces(channel, account, adds=False)[0]
    values = channel.numbers(account)
    scale = _scale(channel, values, account)
    _check_currency(channel, account, currency)
    readings, ends = timeline(channel.timed, channel.rows, values * scale, account)
    return readings.spanned(ends).series()


def _picked(channels: list[Channel], account: Account, currency: str | None) -> Channel:
    left = [c for c in channels if c.part is not Part.LABEL] or channels
    left = [c for c in left if c.part is Part.MONEY or currencies_in(c.heading)] or left
    priced = left
    left = [c for c in left if not _COMPONENT.search(plain(c.heading))] or left
    left = [c for c in left if currency in currencies_in(c.heading)] or left
    left = [c for c in left if words.PRICE.search(plain(c.heading))] or left
    left = [c for c in left if not all(map(str.isdecimal, c.timed.held[c.place][:99]))] or left
    left = [c for c in left if re.search("[1-9]", "".join(c.timed.held[c.place]))] or left
    if len(left) > 1 and (likely := _likeliest(left, account)):
        account.warn(
            f"{likely.heading!r} is read as the price at the site. For another column, pass "
            f"{account.option('column', 'price=HEADING')}."
        )
        return likely
    if len(left) > 1:
        offers = " or ".join(c.option("price", account, left) for c in left[:_MOST_OFFERED])
        account.ask("column price", f"the prices may be in several columns. Pass {offers}.")
    elif others := [c.heading for c in priced if c is not left[0] and c.part is Part.MONEY]:
        account.warn(f"{left[0].heading!r} is read as the price, and not {listed(others)}.")
    return left[0]


def _likeliest(channels: list[Channel], account: Account) -> Channel | None:
    """That of the site's area, one of several copies, or one price's column in euros."""
    first, headings = channels[0], [channel.heading for channel in channels]
    if (own := own_area(headings, account.zone)) is not None:
        return channels[own]
    if all(c.timed.cells(c.place) == first.timed.cells(first.place) for c in channels[1:]):
        return first
    stems = {re.sub(r"[A-Z]{2,3}(?=/|\W*$)|[€£$]", "", heading) for heading in headings}
    in_euros = [c for c in channels if currencies_in(c.heading) == {"EUR"}]
    return in_euros[0] if len(stems) == len(in_euros) == 1 else None


def _texts(channel: Channel) -> list[str]:
    """Where the unit may be stated, the nearest first."""
    timed = channel.timed
    columns = [
        cell
        for heading, held in zip(timed.table.headings, timed.held, strict=True)
        if words.UNIT_COLUMN.search(plain(heading)) or re.search(r"currenc|valuta", plain(heading))
        for cell in held[:3]
    ]
    columns += [c for c in timed.table.rows[channel.rows[0]].cells if _PER.search(plain(c))]
    titles = [t for t in timed.table.titles if _PER.search(plain(t))]
    texts = (plain(" ".join(texts)) for texts in ([channel.heading], columns, titles))
    return [re.sub(r"(k|m)(?:ilo|ega) ?watt ?hour", r"\1wh", text) for text in texts]


def _is_wholesale(channel: Channel, typical: float) -> bool:
    """By its name, by a market's nodes or MW, or since no kWh costs so many dollars or euros."""
    table, label = channel.timed.table, plain(channel.heading)
    if _WHOLESALE.search(label) or "LMP" in table.rows[channel.rows[0]].cells:
        return typical > _DOUBTFUL_PER_KWH
    in_mw = any(words.units_in(heading) & {"mw", "mwh"} for heading in table.headings)
    hard = "$" in label or currencies_in(label) & {"USD", "EUR", "GBP"}
    of_a_market = any(_OF_A_MARKET.search(plain(heading)) for heading in table.headings)
    return typical > _MOST_PER_KWH and bool(in_mw or hard or of_a_market)


def _scale(channel: Channel, values: Floats, account: Account) -> float:
    label, columns, titles = _texts(channel)
    text = f"{label} {columns}"
    text = text if re.search(r"[km]wh|/ ?mw", text) else f"{text} {titles}"
    scale = 0.01 if _CENTS.search(text) else 1.0
    known = np.abs(values[~np.isnan(values)])
    typical = float(np.median(known)) * scale if known.size else 0.0
    remedy = account.option("unit", "MWh", "kWh", "ct/kWh")
    if (unit := account.options.unit) in _PER_KWH:
        scale = _PER_KWH[unit]
    elif re.search(r"mwh|/ ?mw\b", text):
        unit, scale = "mwh", scale / 1000
    elif "kwh" in text or scale != 1:
        unit = "kwh" if scale == 1 else "ct/kwh"
        if typical > _MOST_PER_KWH and not currencies_in(text) - {"USD", "EUR", "GBP"}:
            account.warn(
                f"{typical:g} per kWh is high for dollars or euros. If wrong, pass {remedy}."
            )
    elif _is_wholesale(channel, typical):
        unit, scale = "mwh", 1e-3
        account.warn(
            f"{channel.heading!r} states no unit, and is read per MWh, as markets quote it. If "
            f"it is cents, pass {account.option('unit', 'ct/kWh')}."
        )
    elif typical > _MOST_PER_KWH:
        account.ask(
            "unit",
            f"{channel.heading!r} does not say what these prices are for. Pass {remedy}, or head "
            "the column price_per_mwh, price_per_kwh or cents_per_kwh.",
        )
    else:
        unit = "kwh"
        account.note(f"{channel.heading!r} states no unit, and is read per kWh.")
        if typical > _DOUBTFUL_PER_KWH:
            account.warn(
                f"{channel.heading!r} states no unit, so {typical:g} is read as dollars, euros or "
                f"the like per kWh. If it is cents, pass {account.option('unit', 'ct/kWh')}."
            )
    account.record(unit={"ct/kwh": "cents per kWh", "mwh": "per MWh"}.get(unit or "", "per kWh"))
    return scale


def _check_currency(channel: Channel, account: Account, currency: str | None) -> None:
    texts = _texts(channel)
    stated = next(filter(None, map(currencies_in, texts)), set())
    if not stated and "$" in " ".join(texts):
        stated = {"dollars", "$", "USD", "CAD", "AUD", "NZD", "SGD", "HKD", "MXN"}
    if not stated:
        return
    name = "dollars" if "dollars" in stated else min(stated)
    account.record(currency="$" if name == "dollars" else name)
    if currency and not stated & {currency.upper(), *currencies_in(currency)}:
        account.warn(
            f"the prices are in {name} and the tariff is in {currency}. Nothing is converted. "
            "Convert the prices, or correct the tariff's currency."
        )

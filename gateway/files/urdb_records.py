"""Finds one URDB record in the API's answer or the bulk dump, and gives it the API's names."""

import math
from collections.abc import Sequence
from typing import Any

Fields = dict[str, Any]

# The database's bulk download spells the same fields another way.
_BULK_NAMES = {
    "_id": "label",
    "ratename": "name",
    "utilityname": "utility",
    "demandmin": "peakkwcapacitymin",
    "demandmax": "peakkwcapacitymax",
    "energymin": "peakkwhusagemin",
    "energymax": "peakkwhusagemax",
    "energyratestrux": "energyratestructure",
    "demandratestrux": "demandratestructure",
    "flatdemandstrux": "flatdemandstructure",
    "coincidentratestrux": "coincidentratestructure",
    "energyweekdaysched": "energyweekdayschedule",
    "energyweekendsched": "energyweekendschedule",
    "demandweekdaysched": "demandweekdayschedule",
    "demandweekendsched": "demandweekendschedule",
    "coincidentsched": "coincidentschedule",
    "coincidentrateschedule": "coincidentschedule",
    "demandrateunits": "demandrateunit",
    "flatdemandunits": "flatdemandunit",
    "coincidentrateunits": "coincidentrateunit",
    "energyrateunits": "energyrateunit",
    "demandreactpwrcharge": "demandreactivepowercharge",
}
# MongoDB's extended JSON, in which the bulk dump is written, wraps a value in one of these.
_WRAPPERS = ("$oid", "$date", "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal")
_DEEPEST = 6  # record, structure, period, tiers, tier, value
# A judgement: enough rates to show what a label looks like, in a message that stays readable.
_MOST_LISTED = 10


class RecordError(ValueError):
    """Names the field and what it should hold."""


def number(value: Any, place: str) -> float:
    try:
        if not isinstance(value, bool) and math.isfinite(found := float(value)):
            return found
    except (TypeError, ValueError, OverflowError):
        pass
    raise RecordError(f"{place} should be a number, not {value!r:.40}; correct it")


def only_record(document: Any, label: str | None = None) -> Fields:
    records = document.get("items", [document]) if isinstance(document, dict) else document
    if not isinstance(records, list) or not all(isinstance(record, dict) for record in records):
        records = []
    named = [_renamed(record) for record in records]
    listed = [(_unwrapped(fields.get("label", "")), fields.get("name", "")) for fields in named]
    return {key: _unwrapped(value) for key, value in named[chosen(listed, label)].items()}


def chosen(rates: Sequence[tuple[Any, Any]], label: str | None) -> int:
    """The place of the rate that is meant, given the label and the name of each."""
    if not rates:
        raise RecordError("it holds no URDB record; download the rate again with detail=full")
    wanted = (label or "").strip().lower()
    found = [i for i, (own, _) in enumerate(rates) if wanted in ("", str(own).strip().lower())]
    if len(found) == 1:
        return found[0]
    if not any(own for own, _ in rates) and len(rates) == 1:
        raise RecordError("its rate has no label; leave out --tariff-label and tariff_label")
    if len({str(rates[i][0]) for i in found}) == 1:
        raise RecordError(
            f"it holds {len(found)} rates that no label tells apart; keep only the one that you "
            "are on"
        )
    cause = f"it holds {len(rates)} rates" if found else f"no rate has the label {label!r:.40}"
    some = ", ".join(
        f"{own!r:.40}" + (f" ({name!r:.60})" if name else "") for own, name in rates[:_MOST_LISTED]
    )
    more = f" and {len(rates) - _MOST_LISTED} more" if rates[_MOST_LISTED:] else ""
    raise RecordError(
        f"{cause}. Give the label of yours, as tariff_label in [billing] or with bill's "
        f"--tariff-label: {some}{more}"
    )


def _renamed(record: Fields) -> Fields:
    fields = {key.strip().lower(): value for key, value in record.items() if value is not None}
    renamed = {_BULK_NAMES[key]: value for key, value in fields.items() if key in _BULK_NAMES}
    return renamed | {key: value for key, value in fields.items() if key not in _BULK_NAMES}


def _unwrapped(value: Any, depth: int = _DEEPEST) -> Any:
    if depth and isinstance(value, list):
        return [_unwrapped(item, depth - 1) for item in value]
    if depth and isinstance(value, dict):
        inner = {key: _unwrapped(item, depth - 1) for key, item in value.items()}
        return next((inner[key] for key in _WRAPPERS if key in inner), inner)
    return value

"""DER controls as events. The standard counts generation as positive; here import is."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

from protocols.demand_response.values import Event, Interval, ResponseCode, Signal, Unit, scaled

PROGRAM = "ieee2030.5"

# By py20305's name for the mode: the signal, its unit and its sign.
_MODES: dict[str, tuple[str, Unit, int]] = {
    "op_mod_imp_lim_w": ("IMPORT_CAPACITY_LIMIT", "kW", 1),
    "op_mod_exp_lim_w": ("EXPORT_CAPACITY_LIMIT", "kW", 1),
    "op_mod_load_lim_w": ("CHARGE_LIMIT", "kW", 1),
    "op_mod_max_lim_wabsorb": ("CHARGE_LIMIT", "kW", 1),
    "op_mod_max_lim_pct_wabsorb": ("CHARGE_LIMIT", "percent", 1),
    "op_mod_gen_lim_w": ("DISCHARGE_LIMIT", "kW", 1),
    "op_mod_max_lim_winject": ("DISCHARGE_LIMIT", "kW", 1),
    "op_mod_max_lim_w": ("DISCHARGE_LIMIT", "percent", 1),
    "op_mod_target_w": ("FLEET_TARGET", "kW", -1),
    "op_mod_fixed_w": ("FLEET_TARGET", "percent", -1),
}
_SWITCHES = ("op_mod_connect", "op_mod_energize")


def read_control(
    mrid: str, modes: Mapping[str, Any], start: datetime, end: datetime | None, rank: int
) -> Event:
    """`modes` is a DERControlBase as py20305 serialises it."""
    try:
        signals = tuple(
            Signal(name, kind, (Interval(start, end, value),), unit)
            for name, kind, unit, value in _values(modes)
        )
    except (KeyError, TypeError, ValueError, OverflowError):
        problem = "one of its values is unreadable"
        return Event(
            mrid, start, end, program=PROGRAM, problem=problem, code=ResponseCode.INVALID_DATA
        )
    return Event(mrid, start, end, signals, program=PROGRAM, rank=rank)


def _values(modes: Mapping[str, Any]) -> Iterator[tuple[str, str, Unit | None, float]]:
    for mode, given in modes.items():
        off = given is None or (isinstance(given, dict) and given.get("disabled"))
        if off or not mode.startswith("op_mod_"):
            continue
        if mode in _SWITCHES:
            yield "CONNECT", mode, None, float(given)
        elif mode in _MODES:
            name, unit, sign = _MODES[mode]
            # Percentages come in hundredths, and power in watts times a power of ten.
            exponent = -2 if unit == "percent" else _plain(given["multiplier"]) - 3
            if abs(exponent) > 12:
                raise ValueError(exponent)
            yield name, mode, unit, sign * scaled(_plain(given), exponent) + 0.0
        else:
            yield mode, "unsupported", "other", 0.0


def _plain(given: Any) -> int:
    return _plain(given["value"]) if isinstance(given, dict) else int(given)

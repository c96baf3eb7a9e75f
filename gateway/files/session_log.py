"""The sessions of a file as it states them, before they meet a site.

A faulty row is an error in a typed file, where it can be corrected. Every network's log has some,
so there they are left out, with a warning.
"""

import logging
import math
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

import numpy as np

from gateway.common.errors import InputError
from gateway.files.options import FileOptions
from gateway.files.reading import Reading
from gateway.files.record_times import Times, read_times
from gateway.files.records import asking_at_once, only, parts_of, say
from gateway.files.session_amounts import (
    DURATIONS,
    MOST_KWH,
    USUAL_MOST_KWH,
    durations_s,
    energies,
    states_of_charge,
)
from gateway.files.session_columns import STAYS, energy_is_unsaid, is_log, session_table
from gateway.files.table import Table, Unsettled, listed
from optimizer.arrays import Bools, Floats
from optimizer.durations import DAY_S

log = logging.getLogger(__name__)

# A judgement: beyond this, a date is mistyped.
_LONGEST_STAY_S = 366 * DAY_S
# A judgement: more than rounding explains, and less than any difference between two zones.
_DURATION_SLACK_S = 900
# Judgements: an end this late is in the wrong month, and a charger that was offline explains only
# so many of them.
_WRONG_MONTH_S, _FEWEST_WRONG, _WRONG_SHARE = 20 * DAY_S, 5, 0.005


@dataclass(frozen=True, eq=False)
class SessionLog:
    """Each array has a value for each row of `table`, and NaN where the file has none."""

    table: Table
    arrivals: Floats
    departures: Floats
    energies_kwh: Floats
    arrival_socs: Floats
    target_socs: Floats
    stated_departures: Floats
    stated_kwh: Floats
    metered: bool
    """Whether the energies are the charger's count, and not what the battery gained."""
    is_log: bool
    left_out: int
    left_out_kwh: float


def read_session_log(
    path: Path, zone: tzinfo | None, options: FileOptions | None, need_statements: bool = False
) -> SessionLog:
    own = (options or FileOptions()).of("sessions")
    return asking_at_once(lambda tried: _read(path, zone, tried, need_statements), own)


def _read(
    path: Path, zone: tzinfo | None, options: FileOptions, need_statements: bool
) -> SessionLog:
    table = session_table(path, options)
    metered = "metered_kwh" in table or "meter_stop" in table
    by_soc = all(any(table.cells(name)) for name in ("vehicle", "arrival_soc", "target_soc"))
    if not (metered or by_soc or "energy_kwh" in table):
        raise InputError(
            f"{path}: it needs values under energy_kwh, or vehicle, arrival_soc and target_soc, "
            f"and has {listed(table.headings)}. Rename a heading, or pass --column "
            "energy_kwh=HEADING, or metered_kwh=HEADING for a charger's own count."
        )
    came, arrivals, departures = _stays(table, zone)
    kwh, unit = energies(table, "metered_kwh" if metered else "energy_kwh")
    socs = states_of_charge(table)
    kept = _sound(table, departures - arrivals, kwh, socs[0])
    kept &= ~_empty(table, kept, arrivals, departures, kwh)
    if is_log(table):
        departures = _one_at_a_port(table, kept, arrivals, departures, kwh)
        kept &= departures > arrivals
        say(
            table,
            kept & (kwh > USUAL_MOST_KWH),
            f"sessions of over {USUAL_MOST_KWH:,} kWh are kept",
            advice=" Remove them if the meter was at fault.",
        )
    stated = _statements(table, zone, arrivals, need_statements)
    _say_side(table, metered)
    options.tell(
        Reading(
            path,
            "sessions",
            "a row for each session",
            parts_of(table),
            unit,
            came.zone,
            came.source,
        )
    )
    return SessionLog(
        only(table, kept),
        arrivals[kept],
        departures[kept],
        kwh[kept],
        socs[0][kept],
        socs[1][kept],
        stated[0][kept],
        stated[1][kept],
        metered,
        is_log(table),
        int((~kept).sum()),
        _sum_kwh(kwh[~kept]),
    )


def _stays(table: Table, zone: tzinfo | None) -> tuple[Times, Floats, Floats]:
    came, left = read_times(table, ("arrival", "departure"), zone, forgiving=is_log(table))
    arrivals, late_arrivals = came.instants()
    # With one date for both, the session may pass midnight.
    left = left.moved(np.where(left.undated & (left.instants()[1] < arrivals), DAY_S, 0.0))
    departures, late_departures = left.instants()
    if (twice := np.flatnonzero((arrivals < late_arrivals) | (departures < late_departures))).size:
        log.warning(
            "%s: the clocks show this time twice, and the earlier that fits is used. Add the UTC "
            "offset to settle it.",
            table.place(int(twice[0])),
        )
    departures = np.where(
        departures < arrivals, np.maximum(departures, late_departures), departures
    )
    return came, arrivals, _with_durations(table, arrivals, departures, left.undated)


def _with_durations(table: Table, arrivals: Floats, departures: Floats, undated: Bools) -> Floats:
    """A duration stands in for an end that is missing, and checks one that is given."""
    name = next(filter(table.__contains__, STAYS), None)
    if name is None or (name == "charging_time" and "departure" in table):
        return departures
    heading = table.heading(name)
    try:
        stays_s = durations_s(table, name)
    except InputError:
        if "departure" not in table:
            raise
        return departures
    if stays_s is None:
        if "departure" in table:
            return departures
        choices = (table.options.option("column", f"{unit}={heading}") for unit in DURATIONS)
        raise Unsettled(
            f"{table.path}: {heading!r} does not say whether it holds hours, minutes or seconds. "
            f"Pass {' or '.join(choices)}.",
            columns={**table.options.columns, "duration_min": heading},
        )
    if name == "charging_time":
        log.warning(
            "%s: it has only %r, so each vehicle is taken to leave when charging ended. That "
            "understates how far charging can be moved.",
            *(table.path, heading),
        )
    ends = arrivals + stays_s
    whole_days = np.where(undated & (ends > departures), np.round((ends - departures) / DAY_S), 0)
    departures = departures + DAY_S * whole_days
    say(
        table,
        np.abs(ends - departures) > _DURATION_SLACK_S,
        f"{heading!r} disagrees with the start and the end, which are used",
    )
    unended = np.isnan(departures) & (stays_s > 0)
    if "departure" in table:
        say(table, unended & ~np.isnan(ends), f"with no end, {heading!r} gives it")
    return np.where(unended if "departure" in table else True, ends, departures)


def _sound(table: Table, stays_s: Floats, kwh: Floats, arrival_socs: Floats) -> Bools:
    wanted = " or ".join(filter(table.__contains__, ("energy_kwh", "metered_kwh", "arrival_soc")))
    has_soc = ~np.isnan(arrival_socs)
    if is_log(table):
        has_soc &= np.array(table.cells("vehicle")) != ""
    faults = (
        (
            np.isnan(stays_s),
            "have no start or no end",
            "it lacks the arrival or the departure. Add it, or remove the row.",
        ),
        (
            stays_s < 0,
            "end before they begin",
            "the departure is before the arrival. Correct one of them.",
        ),
        (
            stays_s > _LONGEST_STAY_S,
            "last over a year",
            "the session lasts over a year. Correct the dates.",
        ),
        (
            (kwh < 0) | (kwh > MOST_KWH),
            f"have an energy that is not from 0 to {MOST_KWH:,} kWh",
            f"{{:g}} kWh is not from 0 to {MOST_KWH:,}. Correct it, or pass --unit sessions=Wh if "
            "the column holds Wh.",
        ),
        (
            np.isnan(kwh) & ~has_soc,
            "have no energy",
            f"it has no value for {wanted or 'the meter'}. Add one, or remove the row.",
        ),
    )
    sound = ~np.any([faulty for faulty, _, _ in faults], axis=0)
    # A log with so many faults has been misread.
    strict = not is_log(table) or 2 * sound.sum() < len(table)
    told = np.zeros(len(table), dtype=bool)
    for faulty, what, refusal in faults:
        if strict and faulty.any():
            raise table.error(row := int(faulty.argmax()), refusal.format(kwh[row]))
        _say_left_out(table, faulty & ~told, what, kwh)
        told |= faulty
    return np.asarray(sound)


def _empty(table: Table, kept: Bools, arrivals: Floats, departures: Floats, kwh: Floats) -> Bools:
    """The sessions that last no time, or repeat another."""
    empty = kept & (arrivals == departures)
    if not (kept & ~empty).any():
        raise table.error(0, "every session ends as it begins. Add the times of day.")
    _say_left_out(table, empty, "last no time", kwh)
    names = ("charger", "connector", "vehicle", "arrival_soc", "target_soc")
    texts = ([cell.casefold() for cell in table.cells(name)] for name in names)
    numbers = (np.nan_to_num(column, nan=-1).tolist() for column in (arrivals, departures, kwh))
    first: dict[tuple[object, ...], int] = {}
    keys = enumerate(zip(*texts, *numbers, strict=True))
    repeats = kept & ~empty & np.array([first.setdefault(key, row) != row for row, key in keys])
    _say_left_out(table, repeats, "repeat another", kwh)
    return np.asarray(empty | repeats)


def _one_at_a_port(
    table: Table, kept: Bools, arrivals: Floats, departures: Floats, kwh: Floats
) -> Floats:
    """A port takes one vehicle, so a log that shows two there has missed the first one's leaving.

    Of two that begin together, the one with less energy is cut to nothing.
    """
    ports = [port.removesuffix(".0") for port in table.cells("connector")]
    chargers, cut = table.cells("charger"), departures.copy()
    latest: dict[tuple[str, str], int] = {}
    for row in np.lexsort((kwh, arrivals)).tolist():
        # A name such as "CCS" is a kind of plug, of which a charger may have two.
        if kept[row] and chargers[row] and 0 < len(ports[row]) <= 2:
            earlier = latest.get((chargers[row], ports[row]))
            if earlier is not None:
                cut[earlier] = min(cut[earlier], arrivals[row])
            latest[chargers[row], ports[row]] = row
    emptied = kept & (cut == arrivals)
    _say_left_out(table, emptied, "begin with another at the same port", kwh)
    cut_s = np.where(kept & ~emptied, departures - cut, 0)
    _doubt_ends(table, cut_s)
    say_cut(table, np.where(cut_s > DAY_S, 0, cut_s))
    return cut


def _doubt_ends(table: Table, cut_s: Floats) -> None:
    """An end that lies days beyond the next start is a wrong date, and many are a misreading."""
    far = cut_s > _WRONG_MONTH_S
    if far.sum() >= max(_FEWEST_WRONG, _WRONG_SHARE * len(table)):
        raise table.error(
            int(far.argmax()),
            f"this and {far.sum() - 1:,} more sessions end weeks after the next began at their "
            "port. Check the order of day and month, and correct the dates or remove those rows.",
        )
    say(
        table,
        cut_s > DAY_S,
        f"sessions end up to {cut_s.max() / DAY_S:,.0f} days after the next began at their port, "
        "so their dates are in doubt. They are taken to end when it began",
        advice=" Correct or remove them.",
    )


def say_cut(table: Table, cut_s: Floats) -> None:
    most = f"{math.ceil(cut_s.max() / 60):,} minutes"
    say(table, cut_s > 0, f"sessions that overlap the next are cut short, by up to {most}")


def _sum_kwh(kwh: Floats) -> float:
    return float(kwh[(kwh > 0) & (kwh <= MOST_KWH)].sum())


def _say_left_out(table: Table, rows: Bools, what: str, kwh: Floats) -> None:
    lost_kwh = round(_sum_kwh(kwh[rows]), 1)
    more = f", {lost_kwh:,.1f}".removesuffix(".0") + " kWh" if lost_kwh else ""
    say(table, rows, f"left out as sessions that {what}", more)


def _say_side(table: Table, metered: bool) -> None:
    if not energy_is_unsaid(table):
        return
    name, other = ("metered_kwh", "energy_kwh") if metered else ("energy_kwh", "metered_kwh")
    sides = {
        "metered_kwh": "what the charger's meter counted",
        "energy_kwh": "what the battery gained",
    }
    log.warning(
        "%s: %r is read as %s. If it is %s, pass %s.",
        *(table.path, table.heading(name), sides[name], sides[other]),
        table.options.option("column", f"{other}={table.heading(name)}"),
    )


def _statements(
    table: Table, zone: tzinfo | None, arrivals: Floats, needed: bool
) -> tuple[Floats, Floats]:
    nothing = np.full(len(table), np.nan)
    if "stated_departure" not in table and "stated_kwh" not in table:
        if needed:
            raise InputError(
                f"{table.path}: no column is headed stated_departure or stated_kwh, so nothing is "
                "stated. Add one, pass --column stated_departure=HEADING, or use --knows nothing."
            )
        return nothing, nothing
    try:
        names = ("arrival", "stated_departure")
        legible = only(table, timed := ~np.isnan(arrivals))
        _, left = read_times(legible, names, zone)
        departures = nothing.copy()
        departures[timed] = left.instants()[0]
        departures[timed] += DAY_S * (left.undated & (departures[timed] < arrivals[timed]))
        kwh, _ = energies(table, "stated_kwh")
        if (wrong := (kwh < 0) | (kwh > MOST_KWH)).any():
            raise table.error(
                row := int(wrong.argmax()),
                f"{kwh[row]:g} kWh is not from 0 to {MOST_KWH:,}. Correct it, or head the column "
                "stated_wh if it holds Wh.",
            )
    except InputError as error:
        if needed:
            raise
        log.warning("%s The stated departures and needs are left out.", error)
        return nothing, nothing
    return departures, kwh

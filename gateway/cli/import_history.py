"""`depot-gateway import`."""

import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.backup import StoreOption
from gateway.cli.file_options import with_file_options
from gateway.cli.output import JsonFlag, print_json, warn
from gateway.common.errors import InputError
from gateway.files.options import FileOptions

if TYPE_CHECKING:
    from gateway.files.sessions import SessionRow
    from gateway.site.model import Site
    from gateway.state.history import SessionRecord

# A stay that got this share of what its charger could give is taken to have left before it was
# full. A judgement: it allows for a low voltage and a slow start.
_FLAT_OUT_SHARE = 0.9


@with_file_options
def import_history(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    load: Annotated[
        Path | None, typer.Option(help="The site's load without the chargers, net of solar.")
    ] = None,
    solar: Annotated[Path | None, typer.Option(help="What the solar array generated.")] = None,
    sessions: Annotated[Path | None, typer.Option(help="Past sessions at the chargers.")] = None,
    store: StoreOption = None,
    as_json: JsonFlag = False,
    *,
    files: FileOptions,
) -> None:
    """Give the forecasts a history of load, solar and sessions."""
    from gateway.files.series import read_load, read_solar
    from gateway.files.sessions import read_sessions
    from gateway.site.reader import load_site, store_path
    from gateway.state.history import POWER_KEPT_S, SESSIONS_KEPT_S
    from gateway.store.imports import save_history
    from optimizer.durations import QUARTER_S

    if not (load or solar or sessions):
        raise InputError("There is nothing to import. Pass --load, --solar or --sessions.")
    depot, now = load_site(site), time.time()
    power_kw: dict[str, dict[int, float]] = {"load": {}, "solar": {}}
    read_checked = partial(read_load, limit_kw=depot.site.import_limit_kw)
    for name, path, read in (("load", load, read_checked), ("solar", solar, read_solar)):
        if path:
            quarters = read(path, depot.zone, files.of(name)).by_quarter()
            _check_age(path, [start + QUARTER_S for start in quarters], now, POWER_KEPT_S)
            power_kw[name] = {s: kw for s, kw in quarters.items() if s + QUARTER_S <= now}
    records = []
    if sessions:
        rows = read_sessions(sessions, depot, files)
        _check_age(sessions, [row.departure for row in rows], now, SESSIONS_KEPT_S)
        records = [_session(row, depot) for row in rows if row.departure <= now]
    target = store or store_path(depot, site)
    written = save_history(target, power_kw, records)
    hours = {f"{name}_hours": len(quarters) / 4 for name, quarters in power_kw.items()}
    if as_json:
        known = len(records) - written
        print_json({"store": str(target), **hours, "sessions": written, "sessions_known": known})
        return
    print(
        f"Imported {hours['load_hours']:,g} hours of load, {hours['solar_hours']:,g} hours of "
        f"solar and {written:,} sessions into {target}."
    )
    if written < len(records):
        print(f"{len(records) - written:,} sessions overlap stored ones and were left out.")
    print("A running service takes this up when it is restarted.")


def _check_age(path: Path, ends: list[float], now: float, used_s: float) -> None:
    past = [end for end in ends if end <= now]
    if not past:
        raise InputError(f"{path}: none of it is in the past. Check its dates and this clock.")
    if len(past) < len(ends):
        warn(f"{path}: what lies in the future is left out.")
    if max(past) < now - used_s:
        warn(
            f"{path}: the forecasts look back {used_s / 86400:g} days and all of this is older, "
            "so it will not help them. Export a more recent period."
        )


def _session(row: "SessionRow", site: "Site") -> "SessionRecord":
    from gateway.state.history import SessionRecord, habits_name

    need_kwh, connector = row.need_kwh(site), site.connectors[row.charger]
    most_kwh = connector.max_kw * connector.efficiency * (row.departure - row.arrival) / 3600
    return SessionRecord(
        row.charger,
        habits_name(row.vehicle, row.id_tag),
        row.arrival,
        row.departure,
        need_kwh,
        row.arrival_soc,
        need_kwh < _FLAT_OUT_SHARE * most_kwh,
        row.stated_departure,
        row.stated_kwh,
    )

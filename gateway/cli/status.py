"""`depot-gateway status`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.output import JsonFlag, print_json
from gateway.common.plain_text import printable

if TYPE_CHECKING:
    from gateway.web.schemas.status import Charger, Override, Readiness, Status

_TOKEN_VARIABLE = "DEPOT_GATEWAY_TOKEN"
# A judgement: about one screen. --json has the rest.
_MOST_ROWS = 50
# The same age at which /healthz and the dashboard take the cycle to have stalled.
_STALLED_S = 5
_HEADINGS = ["Charger", "Vehicle", "Charge", "kW", "Leaves", "Why"]
_SHADOW_HEADINGS = [*_HEADINGS[:4], "Would be", *_HEADINGS[4:]]
_MOST_CONCERNS = 5  # a judgement: the worst, with room left for the table


def status(
    gateway: Annotated[
        str,
        typer.Argument(metavar="[SITE_OR_URL]", help="The gateway's site file, or its address."),
    ] = "http://127.0.0.1:8000",
    token_file: Annotated[
        Path | None, typer.Option(help=f"A file that holds a token. Or set {_TOKEN_VARIABLE}.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """What a running gateway is doing. Exits with 1 if it does not answer."""
    from gateway.site.base import Secret
    from gateway.web.client import GatewayUnreachableError, fetch_status, locate

    token = Secret(file=token_file).reveal() if token_file else os.environ.get(_TOKEN_VARIABLE)
    try:
        report = fetch_status(locate(gateway, token))
    except GatewayUnreachableError as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(1) from None
    if as_json:
        print_json(report)
        return
    for line in _summary(report):
        print(printable(line))
    rows = sorted(report["chargers"], key=_attention_rank)
    now, shadow = report["time"], report["shadow"]
    lines = [[*map(printable, _cells(row, now, shadow))] for row in rows[:_MOST_ROWS]]
    _print_columns([_SHADOW_HEADINGS if shadow else _HEADINGS, *lines])
    if len(rows) > _MOST_ROWS:
        print(f"And {len(rows) - _MOST_ROWS} more connectors; --json lists them all.")


def _print_columns(lines: list[list[str]]) -> None:
    """One line a connector, for grep."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = "<<".ljust(len(widths) - 2, ">") + "<<"
    print()
    for line in lines:
        cells = zip(line, sides, widths, strict=True)
        print("  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip())


def _kw(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.0f} kW"


def _clock(time: str | None, now: str | None) -> str:
    if not time or not now:
        return "further notice"
    return time[11:16] if time[:10] == now[:10] else f"{time[:10]} {time[11:16]}"


def _summary(report: "Status") -> list[str]:
    now, ready = report["time"], report["readiness"]
    stalled = report["cycle_age_seconds"] > _STALLED_S
    notes = {"shadow mode": report["shadow"], "STOPPED": report["stopped"], "STALLED": stalled}
    modes = ", ".join([report["mode"], *(note for note, holds in notes.items() if holds)])
    alarms = [f"Alarm     {alarm['message']}" for alarm in report["alarms"][:_MOST_ROWS]]
    if len(report["alarms"]) > _MOST_ROWS:
        alarms.append(f"Alarm     And {len(report['alarms']) - _MOST_ROWS} more.")
    links = [f"{link['name']} {'up' if link['up'] else 'DOWN'}" for link in report["links"]]
    relayed = filter(None, (row.get("upstream") for row in report["chargers"]))
    if behind := sum(upstream["held"] > 0 for upstream in relayed):
        links.append(f"messages of {behind} connectors wait for the back end")
    online = sum(row["online"] for row in report["chargers"])
    links.append(f"{online} of {len(report['chargers'])} connectors online")
    return [
        f"{report['name']} at {_clock(now, now)}: {modes}",
        f"Site      {_kw(report['site_kw'])} of {_kw(report['import_limit_kw'])}; "
        f"chargers {_kw(report['chargers_kw'])}",
        *_verdict(ready),
        f"Sessions  {ready['ready']} ready, {ready['on_track']} on track, "
        f"{ready['at_risk']} at risk, {ready['unknown']} unknown",
        *(
            f"Peak      {demand['name']}: {_kw(demand['billed_kw'])} this month"
            + (f"; heading for {_kw(kw)}" if (kw := demand["projected_kw"]) is not None else "")
            for demand in report["demand"]
        ),
        f"Links     {', '.join(links)}",
        *(
            f"Event     {event['id']}: {event['state']}, {event['decision'].replace('_', ' ')}, "
            f"from {_clock(event['start'], now)} until {_clock(event['end'], now)}"
            for event in report["events"][:_MOST_ROWS]
        ),
        *(
            f"Override  {_override_name(given)}, "
            f"by {given['by']}, until {_clock(given['expires'], now)}"
            for given in report["overrides"][:_MOST_ROWS]
        ),
        *(alarms or ["Alarms    none"]),
    ]


def _verdict(ready: "Readiness") -> list[str]:
    """A gateway of an earlier release gives none."""
    if "verdict" not in ready:
        return []
    word = {"yes": "Yes", "no": "NO", "unknown": "Unknown", "no_work": "No work"}[ready["verdict"]]
    lines = [f"Ready     {word}. {ready['summary']}"]
    if ready["concern_count"] == 1:
        return [f"{lines[0]} {ready['concerns'][0]['remedy']}"]
    concerns = ready["concerns"][:_MOST_CONCERNS]
    return lines + [f"          {each['text']} {each['remedy']}" for each in concerns]


def _override_name(override: "Override") -> str:
    return " ".join(filter(None, [override["kind"].replace("_", " "), override["target"]]))


def _attention_rank(row: "Charger") -> tuple[bool, bool, bool]:
    session = row["session"]
    return not (session and session["outlook"] == "at_risk"), row["online"], not session


def _cells(row: "Charger", now: str | None, shadow: bool) -> list[str]:
    session, fault = row["session"], row.get("fault")
    powers = (row["kw"], row["decided_kw"]) if shadow else (row["kw"],)
    kws = ["" if kw is None else f"{kw:.1f}" for kw in powers]
    broken = f"FAULT: {fault['text']}. " if fault else ""
    if session is None:
        state = (row["status"] or "") if row["online"] else "Offline"
        return [row["id"], "", "", *kws, "", broken + state]
    soc = "" if session["soc"] is None else f"{session['soc']:.0%}"
    leaves = _clock(session["departure"], now) if session["departure"] else ""
    why = broken + "AT RISK. " * (session["outlook"] == "at_risk") + session["reason"]
    return [row["id"], session["vehicle"] or "unlisted", soc, *kws, leaves, why]

"""`events`: how an OpenADR payload is understood."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.output import JsonFlag, print_json, print_table, warn
from gateway.common.plain_text import printable


def events(
    file: Annotated[Path, typer.Argument(help="An OpenADR 2.0 payload (XML) or 3 event (JSON).")],
    json: JsonFlag = False,
) -> None:
    """Show how an OpenADR payload is understood, before any random delay."""
    from gateway.demand_response.payload import explain_file

    result = explain_file(file)
    for event in result["unreadable"]:
        warn(f"{file}: event {event['id']!r} cannot be read: {event['reason']}.")
    if json:
        print_json(result)
        return
    if not result["events"]:
        print("It lists no events, so it would cancel all that are known.")
    for event in result["events"]:
        rows = [
            (s["name"], s["type"], i["start"], i["end"] or "open", _shown(i["value"], s["unit"]))
            for s in event["signals"]
            for i in s["intervals"]
        ]
        title = f"Event {event['id']}, revision {event['revision']}, {event['status']}"
        print_table(printable(title), ("Signal", "Type", "Start", "End", "Value"), rows)
        for note in event["notes"]:
            print(f"Note: {printable(note)}.")


def _shown(value: float | str, unit: str | None) -> str:
    if isinstance(value, str):
        return printable(value)
    return f"{value:g}" if unit in (None, "other") else f"{value:g} {unit}".replace("_", " ")

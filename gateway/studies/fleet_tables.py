"""A fleet study's results by kind, vehicle and late duty, as rows for JSON, CSV and people."""

from datetime import datetime, tzinfo
from typing import NamedTuple

from gateway.studies.fleet_outcome import FleetOutcome, KindFigures, LateDuty, VehicleFigures

Cell = str | int | float | None

_LATE_COLUMNS = ("duty", "kind", "vehicle", "due", "start", "late_minutes", "cause", "reason")
# Left to the files and the JSON, so that a table fits on a screen.
_DETAILS = {"cause", "undone_duties", "plug_ins", "start_soc", "drawn_down_kwh"}
_WORDS = {"kwh": "kWh", "soc": "SoC"}


class FleetTable(NamedTuple):
    """One table, under its key in the JSON and its file's name."""

    key: str
    file: str
    title: str
    columns: tuple[str, ...]
    rows: list[tuple[Cell, ...]]

    @property
    def records(self) -> list[dict[str, Cell]]:
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows]

    def for_people(self) -> list[list[str]]:
        """The headings, and then the rows."""
        shown = [column for column in self.columns if column not in _DETAILS]
        headings = [
            " ".join(_WORDS.get(word.lower(), word) for word in column.capitalize().split("_"))
            for column in shown
        ]
        return [headings, *([_text(c, record[c]) for c in shown] for record in self.records)]


def tables_of(outcome: FleetOutcome, zone: tzinfo) -> list[FleetTable]:
    late = [_late_row(duty, zone) for duty in outcome.late]
    return [
        FleetTable("kinds", "kinds.csv", "By kind", KindFigures._fields, [*outcome.kinds]),
        FleetTable(
            "vehicles", "vehicles.csv", "By vehicle", VehicleFigures._fields, [*outcome.vehicles]
        ),
        FleetTable("late", "late_duties.csv", "Late duties", _LATE_COLUMNS, late),
    ]


def _late_row(duty: LateDuty, zone: tzinfo) -> tuple[Cell, ...]:
    due, start = (
        None if moment is None else datetime.fromtimestamp(round(moment), zone).isoformat()
        for moment in (duty.due, duty.start)
    )
    why = duty.cause.value, duty.cause.reason
    return duty.id, duty.kind, duty.vehicle, due, start, duty.late_minutes, *why


def _text(column: str, cell: Cell) -> str:
    if cell is None:
        return "never" if column == "start" else ""
    if isinstance(cell, str):
        return cell[:16].replace("T", " ") if column in ("due", "start") else cell
    if column.endswith("_soc"):
        return f"{cell:.0%}"
    return f"{cell:,}" if isinstance(cell, int) else f"{cell:,.1f}"

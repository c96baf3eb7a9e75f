"""What a plan or a simulation comes to."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from gateway.common.errors import InputError
from gateway.common.plain_text import spreadsheet_text
from gateway.studies.fleet_outcome import FleetOutcome
from gateway.studies.fleet_tables import FleetTable, tables_of
from gateway.studies.pack_life import PackLife
from optimizer.arrays import Bools, Floats
from optimizer.durations import DAY_S, QUARTER_S
from optimizer.events import EventSignal
from optimizer.tariff import MonthBill, Tariff, bill

_SPELLINGS = {"_kwh": ", kWh", "_kw": ", kW", "_km": ", km", "_soc": " SoC", "_ins": "-ins"}


def figure_label(key: str) -> str:
    """A figure's key as a table for people shows it: `drawn_down_kwh` is "Drawn down, kWh"."""
    label = key.capitalize()
    for ending, spelling in _SPELLINGS.items():
        if label.endswith(ending):
            label = label.removesuffix(ending) + spelling
    return label.replace("_", " ")


@dataclass(frozen=True)
class StudyResult:
    """The power, bill, wear and shortfall of one plan or simulation.

    Arrays are by step, from `start`, which is on a quarter hour.
    """

    policy: str
    tariff: Tariff
    start: float
    step_s: float
    base_load_kw: Floats
    """The site without the chargers."""
    powers_kw: Mapping[str, Floats]
    """By connector."""
    soc: Floats
    """The mean of the vehicles that are followed; NaN while there are none."""
    wear: float
    shortfall_kwh: float
    events: Sequence[Mapping[str, Any]] = ()
    event_income: float = 0.0
    extras: Mapping[str, Any] = field(default_factory=dict)
    """More figures for the result, ready for JSON."""
    cap_kw: float | None = None
    """That of the policy `fixed-cap`."""
    packs: Sequence[PackLife] = ()
    """Of the vehicles that are followed."""
    event_prices: Sequence[EventSignal] = ()
    """They count in the bill, whether the policy heard of them or not."""
    programs: Sequence[Mapping[str, Any]] = ()
    """What each earned in each month, ready for JSON."""
    nominations: Sequence[Mapping[str, Any]] = ()
    statements: Mapping[str, bytes] = field(default_factory=dict)
    """The events' statements, by file name."""
    fleet: FleetOutcome | None = None
    """Of a study over flights or duties."""
    ending_charge_cost: float = 0.0
    """The worth of what the batteries end below their start; negative if they end fuller."""
    gaps: Sequence[tuple[float, float]] = ()
    """The days that were not played, each stretch from its start to its end. All power is zero."""

    @property
    def starts(self) -> Floats:
        return self.start + self.step_s * np.arange(len(self.base_load_kw), dtype=float)

    @cached_property
    def counted(self) -> Bools:
        """The steps outside the gaps."""
        starts = self.starts
        counted = np.ones(len(starts), dtype=bool)
        for start, end in self.gaps:
            counted[(start <= starts) & (starts < end)] = False
        return counted

    @property
    def days(self) -> float:
        """Those that are counted."""
        return int(self.counted.sum()) * self.step_s / DAY_S

    def bills(self, kw: Floats, prices: Sequence[EventSignal] = ()) -> list[MonthBill]:
        """For that power over the counted steps."""
        counted_kw = np.where(self.counted, kw, np.nan)
        return bill(self.tariff, self.starts, self.step_s, counted_kw, None, prices)

    @cached_property
    def fleet_kw(self) -> Floats:
        return sum(self.powers_kw.values(), np.zeros(len(self.base_load_kw)))

    @property
    def site_kw(self) -> Floats:
        return self.base_load_kw + self.fleet_kw

    @cached_property
    def months(self) -> list[MonthBill]:
        return self.bills(self.site_kw, self.event_prices)

    @property
    def bill(self) -> float:
        return sum(month.total for month in self.months)

    @property
    def cost(self) -> float:
        return self.bill + self.wear - self.event_income + self.ending_charge_cost

    @cached_property
    def charged_kwh(self) -> float:
        return float(sum(kw.clip(0).sum() for kw in self.powers_kw.values())) * self.step_s / 3600

    @property
    def discharged_kwh(self) -> float:
        return max(0.0, self.charged_kwh - float(self.fleet_kw.sum()) * self.step_s / 3600)

    def by_quarter(self, values: Floats) -> Floats:
        return np.asarray(values.reshape(-1, round(QUARTER_S / self.step_s)).mean(axis=1))

    @property
    def fleet_tables(self) -> list[FleetTable]:
        return tables_of(self.fleet, self.tariff.zone) if self.fleet else []

    def figures(self) -> dict[str, Any]:
        months = self.months
        return {
            "policy": self.policy,
            "currency": self.tariff.currency,
            "bill": round(self.bill, 2),
            "energy": round(sum(month.energy for month in months), 2),
            "demand": round(sum(month.demand for month in months), 2),
            "fixed": round(sum(month.fixed + month.minimum_topup for month in months), 2),
            "tax": round(sum(month.tax for month in months), 2),
            "wear": round(self.wear, 2),
            "event_income": round(self.event_income, 2),
            "shortfall_kwh": round(self.shortfall_kwh, 3),
            "peak_kw": round(max(month.peak_kw for month in months), 3),
            "charged_kwh": round(self.charged_kwh, 3),
            "discharged_kwh": round(self.discharged_kwh, 3),
            "months": [
                {
                    "month": m.period.label,
                    "peak_kw": round(m.peak_kw, 3),
                    "total": round(m.total, 2),
                }
                for m in months
            ],
            "events": list(self.events),
            "programs": list(self.programs),
            "nominations": list(self.nominations),
            "packs": [
                {
                    "kind": pack.kind,
                    "vehicles": pack.vehicles,
                    "years_to_80_percent": round(pack.years, 2),
                    "cycle_share": round(pack.cycle_share, 3),
                    "cost_a_year": round(pack.cost_a_year, 2),
                }
                for pack in self.packs
            ],
            **({} if self.cap_kw is None else {"cap_kw": self.cap_kw}),
            **self.extras,
            **({"days": round(self.days, 2)} if self.fleet else {}),
            **{table.key: table.records for table in self.fleet_tables},
        }

    def write_statements(self, folder: Path) -> list[Path]:
        """Into `statements` under that folder, if there are any."""
        path = folder = folder / "statements"
        try:
            for name, content in self.statements.items():
                folder.mkdir(exist_ok=True)
                (path := folder / name).write_bytes(content)
        except OSError as error:
            raise InputError(f"{path}: cannot write it ({error.strerror}). Change --out.") from None
        return [folder] if self.statements else []

    def write_fleet(self, folder: Path) -> list[Path]:
        """A file for each table. One with no rows is written too, so that no old one is left."""
        return [
            _write_csv(
                folder / table.file,
                table.columns,
                ([spreadsheet_text(c) if isinstance(c, str) else c for c in r] for r in table.rows),
            )
            for table in self.fleet_tables
        ]

    def write_power(self, folder: Path) -> Path:
        """Write power.csv, without its zero rows."""
        table = np.round([self.by_quarter(kw) for kw in self.powers_kw.values()], 4).T
        labels = [_csv_line([spreadsheet_text(name)]).rstrip("\n") for name in self.powers_kw]

        def lines() -> Iterator[str]:
            """Only the names can need quotes, so these many rows are spared the csv module."""
            yield "time,charger,kw\n"
            for quarter, row in enumerate(table):
                start = datetime.fromtimestamp(self.start + QUARTER_S * quarter, self.tariff.zone)
                time, used = start.isoformat(), np.flatnonzero(row)
                cells = zip(used.tolist(), row[used].tolist(), strict=True)
                yield "".join([f"{time},{labels[connector]},{kw}\n" for connector, kw in cells])

        return _write_lines(folder / "power.csv", lines())


def _csv_line(cells: Sequence[object]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(cells)
    return line.getvalue()


def _write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> Path:
    return _write_lines(path, map(_csv_line, chain([columns], rows)))


def _write_lines(path: Path, lines: Iterable[str]) -> Path:
    try:
        with path.open("w", newline="", encoding="utf-8") as file:
            file.writelines(lines)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}). Change --out.") from None
    return path

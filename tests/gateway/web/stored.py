"""A store that is filled by hand, and what the routes and `bill` make of it."""

import asyncio
import csv
import io
import json
from datetime import UTC, datetime

from pydantic import TypeAdapter
from typer.testing import CliRunner

from gateway.cli.main import app
from gateway.demand_response.records import EventRecord
from gateway.files.tariff import site_tariff
from gateway.site.reader import load_site
from gateway.state.records import EnergySlot
from gateway.store import control_records, reports, schema, transactions
from gateway.store.transactions import Transaction
from gateway.web import billing, exports, history
from protocols.demand_response.values import Event, Interval, Signal
from tests.sites import write_site

EQUIPMENT = {
    "chargers": [
        {"ids": ["A", "B"], "current": "dc", "max_kw": 50, "efficiency": 1.0},
        {"ids": ["C"], "current": "dc", "max_kw": 50, "connectors": 2},
    ],
    "vehicles": [{"ids": ["TUG1", "TUG2"], "capacity_kwh": 100, "wear_cost_per_kwh": 0.02}],
}


class StoredDepot:
    """In New York. Times are given as on its clock."""

    def __init__(self, folder, tariff=None, connection=None, **sections):
        site = {"timezone": "America/New_York"} | sections.pop("site", {})
        if tariff:
            (folder / "tariff.toml").write_text(tariff)
            site["tariff"] = "tariff.toml"
        self.path = write_site(folder, site, **(EQUIPMENT | sections))
        self.site = load_site(self.path)
        self.tariff = site_tariff(self.site)
        self.connection = connection or schema.open_for_writing(":memory:")
        self.now = self.at("2028-01-01")
        self._count = 0

    def at(self, when):
        if isinstance(when, str):
            return datetime.fromisoformat(when).replace(tzinfo=self.site.zone).timestamp()
        return when

    def save(self, record):
        control_records.save(record, self.connection)

    def meter(self, start, end, other_kw, fleet_kw=0.0, seconds=300):
        flows_kw = (other_kw + fleet_kw, other_kw, max(fleet_kw, 0), max(-fleet_kw, 0))
        site, other, charged, discharged = (kw * seconds / 3600 for kw in flows_kw)
        for slot in range(int(self.at(start)), int(self.at(end)), 300):
            self.save(EnergySlot(slot, site, other, seconds, charged, discharged))

    def session(self, charger, tag, start, end, charged_kwh, discharged_kwh=0.0, connector=1):
        self._count += 1
        times = (self.at(start), self.at(end))
        transaction = Transaction(self._count, charger, connector, "t", tag, *times)
        transaction.progress.imported.kwh = charged_kwh
        transaction.progress.exported.kwh = discharged_kwh
        transactions.save(transaction, self.connection)

    def price_event(self, name, start, end, price):
        begins, ends = (datetime.fromtimestamp(self.at(when), UTC) for when in (start, end))
        signal = Signal("PRICE", "price", (Interval(begins, ends, price),))
        record = EventRecord("openadr", Event(name, begins, ends, (signal,)), self.at(start))
        text = TypeAdapter(EventRecord).dump_json(record).decode()
        row = ("openadr", name, record.received, record.end, text)
        self.connection.execute("INSERT INTO utility_events VALUES (?, ?, ?, ?, ?)", row)

    def history(self, day=None, month=None, **search):
        span = history.span_of(day, month, self.tariff, self.now)
        summary = history.summarise(self.site, self.tariff, span, self.now, self.connection)
        return history.searched(summary, history.Search(**search), self.site, self.connection)

    def money(self):
        period, peaks = self.tariff.billing_period(self.now), reports.peak_history(self.connection)
        month = billing.MonthToDate(
            self.site, self.tariff, period, self.now, peaks.peaks, {}, {}, []
        )
        return billing.count(month, self.connection)

    def export(self, name, answer=None):
        """The file, and its rows: for the time of that answer, or else of everything."""
        times = [datetime.fromisoformat(answer[k]).timestamp() for k in ("start", "end") if answer]
        scope = exports.Scope(self.site, self.tariff, self.now, reports.Page(*(times or (0, 2e11))))

        async def read(job):
            return job(self.connection)

        async def download():
            return b"".join([part async for part in await exports.export(name, scope, read)])

        path = self.path.with_name(f"{name}.csv")
        path.write_bytes(asyncio.run(download()))
        return path, list(csv.DictReader(io.StringIO(path.read_text(encoding="utf-8-sig"))))

    def run_bill(self, load, *options):
        terms = options if "--site" in options else ("--tariff", self.site.site.tariff, *options)
        return CliRunner().invoke(app, ["bill", "--load", *map(str, (load, *terms)), "--json"])

    def bill(self, load, *options):
        """Its months by label."""
        result = self.run_bill(load, *options)
        assert result.exit_code == 0, (result.output, result.exception)
        return {month["month"]: month for month in json.loads(result.stdout)["months"]}


def total(rows, column):
    return sum(float(row[column]) for row in rows if row[column] not in ("", None))

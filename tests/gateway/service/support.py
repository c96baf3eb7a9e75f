import asyncio
import time
from asyncio.subprocess import PIPE, STDOUT
from datetime import UTC, datetime, timedelta

from benchmarks.live.process import COMMAND
from gateway.common.workers import InlineWorkers
from gateway.state.records import SLOT_S, EnergySlot
from gateway.store import control_records
from optimizer.durations import QUARTER_S


class InlineSolver(InlineWorkers):
    """Starting two solver processes for every test would cost more than the tests."""

    def __init__(self, **_):
        super().__init__()

    def preload(self, module):
        pass

    def close(self):
        pass


async def command(*words):
    process = await asyncio.create_subprocess_exec(*COMMAND, *words, stdout=PIPE, stderr=STDOUT)
    text = (await process.communicate())[0].decode()
    return process.returncode, text


def alarms(status):
    return {(alarm["kind"], alarm["subject"]) for alarm in status["alarms"]}


def links(status):
    return {link["name"]: link["up"] for link in status["links"]}


def zone_inside_a_month():
    """One where no month ends within two hours of now."""
    near = {(datetime.now(UTC) + timedelta(hours=hours)).month for hours in (-2, 2)}
    return "UTC" if len(near) == 1 else "Etc/GMT+6"


def meter_an_earlier_quarter(kw, store):
    """Energy, but no peak: as if the gateway had died just as that demand window closed."""
    start = (int(time.time()) // QUARTER_S - 2) * QUARTER_S
    kwh = kw * SLOT_S / 3600
    for at in range(start, start + QUARTER_S, SLOT_S):
        control_records.save(EnergySlot(at, kwh, kwh, SLOT_S), store)

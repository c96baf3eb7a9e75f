"""Headless Chromium, and a depot of a real size to look at."""

import re
import shutil
from contextlib import asynccontextmanager

import pytest
from playwright.async_api import async_playwright, expect

from gateway.state.faults import Fault
from gateway.state.vehicles import Telemetry
from tests.gateway.web.harness import ended_event, iso, until

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
SCREEN, PHONE = {"width": 1920, "height": 1080}, {"width": 390, "height": 844}
DUTIES = [{"kind": "tug", "starts_minutes_before_departure": 45, "minutes": 30, "energy_kwh": 5}]
TUGS = [f"TUG{number:02d}" for number in range(1, 51)]
CHARGERS = [f"C{number:02d}" for number in range(1, 35)]
LARGE_DEPOT = {
    "chargers": [{"ids": CHARGERS, "current": "dc", "max_kw": 50}],
    "vehicles": [{"ids": TUGS, "kind": "tug", "capacity_kwh": 60}],
    "duties": DUTIES,
}

expect.set_options(timeout=60_000)


@asynccontextmanager
async def open_page():
    """It fails the test if a script does, or if anything is asked of another host."""
    if not CHROMIUM:
        pytest.skip("no chromium is on the PATH")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM)
        context = await browser.new_context(viewport=SCREEN, locale="en-US")
        context.set_default_timeout(60_000)
        faults, urls = [], []
        context.on("weberror", lambda fault: faults.append(fault.error.stack))
        context.on("console", lambda m: "Security Policy" in m.text and faults.append(m.text))
        context.on("request", lambda request: urls.append(request.url))
        yield await context.new_page()
        await browser.close()
    assert not faults
    assert all(re.match(r"(blob:)?http://127\.0\.0\.1:", url) for url in urls)


async def go(page, view):
    await page.get_by_role("navigation").get_by_role("link", name=view).click()


async def confirm(page, label):
    await page.get_by_role("dialog").get_by_role("button", name=label, exact=True).click()


async def press(page, label):
    await page.get_by_role("button", name=label, exact=True).click()


async def fits_its_width(page):
    width = page.viewport_size["width"]
    await until(lambda: page.evaluate(f"document.documentElement.scrollWidth <= {width}"))


async def make_busy(harness):
    """For `LARGE_DEPOT`: 242 duties, a vehicle at the last charger, a fault and two events."""
    await harness.plug("C34", "TUG50", stated=False)
    for number, name in enumerate(TUGS[:-1]):
        harness.runtime.state.vehicles.reported(name, Telemetry(soc=0.5 + number / 200))
    flights = [{"flight": f"UA{1000 + n}", "SOBT": iso(4000 + 300 * n)} for n in range(242)]
    await harness.post("feed", flights=flights)
    harness.runtime.state.chargers.fault_reported("C20", Fault("GroundFailure", "E42"))
    harness.announce("coming")
    await ended_event(harness, "past")
    await harness.shows("fleet", lambda fleet: len(fleet["duties"]) == 242)

"""Every view of a depot with 34 chargers and 50 vehicles: its layout, and axe-core's findings."""

from itertools import pairwise
from pathlib import Path

import pytest
from playwright.async_api import expect

from benchmarks.live.files import write_tariff
from tests.gateway.web import browser
from tests.gateway.web.browser import PHONE, SCREEN, fits_its_width, go
from tests.gateway.web.conftest import quick_solves, start  # noqa: F401
from tests.gateway.web.harness import OPERATOR

pytestmark = pytest.mark.interop
AXE = Path(__file__).with_name("node_modules") / "axe-core" / "axe.min.js"
# Each address, with something that shows once it has loaded.
VIEWS = {
    "now": "#chart svg",
    "dispatch": "button.duty",
    "chargers?id=C20": "#messages code",
    "energy": "#usage table",
    "alarms": "#log li",
    "driver?vehicle=TUG49": ".instruction",
}
FINDINGS = """async () => (await axe.run({resultTypes: ["violations"]})).violations
  .map((violation) => `${violation.id}: ${violation.nodes[0].html}`)"""


@pytest.mark.usefixtures("quick_solves")
async def test_every_view_fits_a_real_depot_and_passes_axe(start, tmp_path):  # noqa: F811
    hours = [[0] * 6 + [1] * 6 + [2] * 10 + [0] * 2] * 12
    write_tariff(
        tmp_path,
        energyratestructure=[[{"rate": rate}] for rate in (0.06, 0.1, 0.16)],
        energyweekdayschedule=hours,
        energyweekendschedule=hours,
    )
    harness = await start(**browser.LARGE_DEPOT)
    await browser.make_busy(harness)
    async with browser.open_page() as page:
        await page.goto(f"{harness.url}/#token={OPERATOR}")
        await _fits_a_screen(page)
        await harness.post("holds", minutes=10)
        await expect(page.locator("#stopped .banner")).to_contain_text("Ramp hold")
        await page.evaluate(AXE.read_text())
        for size, theme in ((SCREEN, "light"), (PHONE, "dark")):
            await page.set_viewport_size(size)
            await page.emulate_media(color_scheme=theme)
            for address, part in VIEWS.items():
                await page.goto(f"{harness.url}/#/{address}")
                await expect(page.locator(part).first).to_be_visible()
                await fits_its_width(page)
                assert await page.evaluate(FINDINGS) == [], (address, theme)
        await _reads_on_a_phone(page, harness.url)


async def _fits_a_screen(page):
    await expect(page.locator("#attention")).to_contain_text("GroundFailure")
    await expect(page.locator(".tile")).to_have_count(50)
    for part in ("#ready", "#peak", "#wrong", "#attention", "#vehicles"):
        await expect(page.locator(part)).to_be_in_viewport(ratio=0.99)
    await go(page, "Chargers")
    await expect(page.locator("td.id").nth(33)).to_be_in_viewport(ratio=1)
    assert (await page.locator("td.id").all_text_contents())[:3] == ["C20", "C34", "C01"]
    await go(page, "Dispatch")
    await expect(page.locator("li.track").nth(49)).to_be_in_viewport(ratio=1)
    await page.get_by_role("link", name="24 h").click()
    await expect(page.locator("button.duty")).to_have_count(242)
    await page.get_by_role("searchbox").fill("UA1241")
    await expect(page.locator("button.found")).to_have_text("UA1241")
    await expect(page.locator("li.track")).to_have_count(1)
    assert page.url.endswith("#/dispatch?hours=24&find=UA1241")


async def _reads_on_a_phone(page, url):
    await page.goto(f"{url}/#/chargers")
    label = "cell => getComputedStyle(cell, '::before').content"
    assert "Needed at" in await page.locator('[data-label="Needed at"]').nth(1).evaluate(label)
    await go(page, "Now")
    await expect(page.locator("#chart")).to_contain_text("Price")
    boxes = "texts => texts.map((text) => text.getBoundingClientRect()).filter((b) => b.width)"
    prices = await page.locator("#chart .bartext").evaluate_all(boxes)
    assert prices
    assert all(left["right"] <= right["left"] for left, right in pairwise(prices))

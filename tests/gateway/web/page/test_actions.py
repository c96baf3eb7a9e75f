"""What the dashboard's buttons do, in headless Chromium."""

import asyncio
import re
from datetime import UTC, datetime, timedelta

import pytest
from playwright.async_api import expect

from gateway.state.vehicles import Telemetry
from tests.gateway.web.browser import DUTIES, PHONE, confirm, go, press
from tests.gateway.web.harness import OPERATOR, VIEWER, iso, until


async def give_token(page, token, label):
    await page.get_by_role("dialog").get_by_label("Token", exact=True).fill(token)
    await confirm(page, label)


async def test_a_wall_screen_stops_and_resumes_and_stays_a_viewer(start, page):
    harness = await start(host="0.0.0.0")
    await harness.plug("A", "TUG1", soc=0.05)
    await until(lambda: harness.chargers["A"].kw > 20)
    await page.set_viewport_size(PHONE)
    await page.goto(f"{harness.url}/#token=mistyped-0123456789")
    dialog = page.get_by_role("dialog")
    await expect(page.locator("#toast")).to_contain_text("The token in this link is not known")
    await give_token(page, "not-the-token-at-all", "Sign in")
    await expect(dialog).to_contain_text("That token is not known")
    await expect(page.locator("body")).not_to_contain_text("TUG1")
    await give_token(page, VIEWER, "Sign in")
    await press(page, "Dismiss")

    await press(page, "Stop everything")
    await give_token(page, VIEWER, "Continue")
    await expect(dialog).to_contain_text("This needs an operator's")
    await give_token(page, OPERATOR, "Continue")
    await dialog.get_by_label("For how long").select_option("1440")
    await confirm(page, "Stop now")
    await until(lambda: harness.chargers["A"].kw == 0)
    await page.locator("#money").scroll_into_view_if_needed()
    await expect(page.locator("#stopped")).to_contain_text("is stopped. Set by shift lead")
    await expect(page.locator("#stopped")).to_be_in_viewport(ratio=1)
    await expect(page.locator(".account")).to_have_text("wall")
    assert OPERATOR not in await page.evaluate("JSON.stringify([sessionStorage, localStorage])")

    await press(page, "Stop everything")
    await give_token(page, OPERATOR, "Continue")
    await expect(dialog).to_contain_text(re.compile("Replace the stop.*shift lead has already"))
    await confirm(page, "Cancel")
    (stop,) = harness.runtime.state.overrides.active()
    assert stop.expires - stop.issued == pytest.approx(86400)

    await press(page, "Resume")
    await give_token(page, OPERATOR, "Continue")
    await confirm(page, "Resume")
    await until(lambda: harness.chargers["A"].kw > 20)
    await go(page, "Alarms")
    await expect(page.locator("#log")).to_contain_text("shift lead: All charging and V2G is stop")


@pytest.mark.long
async def test_an_operator_acts_on_the_vehicle_shown_and_signs_out_of_every_tab(harness, page):
    await harness.plug("A", "TUG1")
    await page.goto(f"{harness.url}/#/chargers?id=A&token={OPERATOR}")
    dialog = page.get_by_role("dialog")
    leaves = datetime.now(UTC) + timedelta(hours=3)
    await press(page, "Departure")
    await dialog.get_by_label("Time at the site").fill(f"{leaves:%Y-%m-%dT%H:%M}")
    await expect(page.locator("#preview")).to_contain_text(f"{leaves:%H:%M}")
    assert not harness.runtime.state.overrides.active()
    await confirm(page, "Set departure")
    needed_at = page.get_by_role("row").filter(has_text="TUG1").locator('[data-label="Needed at"]')
    await expect(needed_at).to_contain_text(f"{leaves:%H:%M}")

    answers = []
    page.on("response", lambda r: r.request.method == "DELETE" and answers.append(r.status))
    await page.get_by_role("button", name="Undo").evaluate("undo => (undo.click(), undo.click())")
    await until(lambda: len(answers) == 2)
    assert answers == [200, 200]

    await press(page, "End the session")
    await expect(dialog).to_contain_text("End TUG1's session at A?")
    harness.chargers["A"].unplug()
    await harness.shows("status", lambda status: not status["chargers"][0]["session"])
    await harness.plug("A", "TUG2")
    await confirm(page, "End")
    await expect(dialog.get_by_role("alert")).to_contain_text("TUG2")
    await confirm(page, "Cancel")
    await expect(page.locator("#connectors")).to_contain_text("TUG2")
    await press(page, "End the session")
    await confirm(page, "End")
    await expect(page.locator("#toast")).to_contain_text("A agreed to end")

    harness.runtime.state.chargers.status_reported("B", "Faulted")
    await go(page, "Alarms")
    fault = page.get_by_role("row").filter(has_text="B reports a fault")
    await fault.get_by_role("button", name="Acknowledge").click()
    await expect(fault).to_contain_text("shift lead")

    other = await page.context.new_page()
    await other.goto(f"{harness.url}/#/alarms?token={OPERATOR}")
    await press(other, "shift lead")
    await confirm(other, "Sign out")
    await expect(page.get_by_role("button", name="Sign in")).to_be_visible()
    assert await page.evaluate("sessionStorage.length + localStorage.length") == 0


@pytest.mark.long
@pytest.mark.usefixtures("quick_solves")
async def test_a_dispatcher_changes_the_work_by_keyboard_and_the_driver_sees_it(start, page):
    vehicles = [{"ids": ["TUG1", "TUG2"], "kind": "tug", "capacity_kwh": 60}]
    harness = await start(vehicles=vehicles, duties=DUTIES)
    for name, soc in {"TUG1": 0.9, "TUG2": 0.8}.items():
        harness.runtime.state.vehicles.reported(name, Telemetry(soc=soc))
    await harness.post("feed", flights=[{"flight": "UA9", "SOBT": iso(2 * 3600)}])
    await page.goto(f"{harness.url}/#/dispatch?token={OPERATOR}")
    driver = await page.context.new_page()
    await driver.goto(f"{harness.url}/#/driver?vehicle=TUG2")
    dialog = page.get_by_role("dialog")
    lane = page.locator("li.track").filter(has_text="TUG2").locator(".lane")

    async def key(*labels):
        """Tabs to each button in turn, and presses Enter on it."""
        for label in labels:
            within = dialog if await dialog.is_visible() else page
            button = within.get_by_role("button", name=label, exact=True)
            await expect(button).to_be_enabled()
            async with asyncio.timeout(60):
                while not await button.evaluate("button => button === document.activeElement"):
                    await page.keyboard.press("Tab")
            await page.keyboard.press("Enter")

    await expect(page.locator("button.duty")).to_have_text("UA9")
    await key("TUG1")
    await expect(dialog).to_contain_text("UA9")
    await key("Pin")
    await page.keyboard.press("Control+a")
    await page.keyboard.type("TUG2")
    await expect(page.locator("#preview")).to_contain_text("TUG2")
    await key("Pin")
    await expect(lane.locator(".pinned")).to_have_text("UA9")
    await expect(driver.locator("#driver")).to_contain_text(re.compile("Next duties.*UA9"))

    await expect(dialog).to_be_hidden()
    await key("Call a ramp hold", "Call the hold")
    await expect(driver.locator(".instruction")).to_contain_text("Ramp hold")
    await expect(dialog).to_be_hidden()
    await key("Lift", "Lift the hold")
    await expect(dialog).to_be_hidden()

    await key("TUG2")
    await expect(dialog).to_be_visible()
    await key("Cancel duty", "Cancel the duty")
    await expect(dialog).to_be_hidden()
    await expect(page.locator("button.duty")).to_have_count(0)
    await key("Add a duty")
    await dialog.get_by_label("Flight").fill("DL7")
    await key("Add the duty")
    await expect(page.locator("button.duty")).to_have_text("DL7")

    await expect(dialog).to_be_hidden()
    await key("TUG2")
    await expect(dialog).to_be_visible()
    await key("Take out of service", "Take it out")
    await expect(driver.locator(".instruction")).to_have_text("This vehicle is out of service.")

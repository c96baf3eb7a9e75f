"""What the dashboard says, in headless Chromium."""

import re
import time
from datetime import datetime, timedelta

import pytest
from playwright.async_api import expect

from gateway.state.faults import Fault
from gateway.store import trial_saving
from tests.gateway.web.browser import DUTIES, PHONE, confirm, go, press
from tests.gateway.web.harness import OPERATOR, ended_event, iso

MARKUP = '<img src=x onerror="window.ran=1"><b>\''


@pytest.mark.usefixtures("quick_solves")
async def test_the_first_screen_needs_evidence_and_goes_grey_without_data(start, page):
    vehicles = [
        {"ids": ["CAR1", "CAR2"], "kind": "car", "capacity_kwh": 60},
        {"ids": ["TUG1", "TUG2", "TUG3", "TUG4"], "kind": "tug", "capacity_kwh": 60},
    ]
    harness = await start(vehicles=vehicles, duties=DUTIES)
    await harness.plug("A", "CAR1")
    await page.goto(harness.url)
    await expect(page.locator("#ready .verdict")).to_have_text("Yes")
    await expect(page.locator("#peak")).to_contain_text("Heading for")
    await expect(page.locator("#live")).to_contain_text(
        re.compile(r"Base load \d+ kWChargers \S?\d")
    )
    await expect(page.locator("#wrong .verdict")).to_have_text("No")
    await expect(page.locator("#chart")).to_contain_text("Limit 200 kW")
    await expect(page.get_by_role("button", name="CAR1")).to_contain_text(re.compile(r"4\d%"))
    await expect(page.get_by_role("button", name="TUG1")).to_contain_text("No report")

    await harness.post("feed", flights=[{"flight": "UA9", "SOBT": iso(3 * 3600)}])
    await expect(page.locator("#ready .verdict")).to_have_text("Not known for 4 vehicles")
    await expect(page.locator("#attention")).to_contain_text("TUG4")
    await expect(page.locator("#wrong .verdict")).to_contain_text("Yes")

    await harness.plug("B", "CAR2", soc=0.2, hours=0.1)
    fault = Fault("GroundFailure", "E42", "Acme", "Insulation low")
    harness.runtime.state.chargers.fault_reported("A", fault)
    await expect(page.locator("#ready .verdict")).to_contain_text("No: ")
    for said in (r"CAR2 .*\d+ kWh short", "GroundFailure.*E42.*Insulation low"):
        await expect(page.locator("#attention")).to_contain_text(re.compile(said))
    await page.locator("#attention").get_by_role("link", name="Charger").click()
    await expect(page.locator("#charger")).to_contain_text("Vendor's codeE42, Acme")
    await expect(page.locator("#messages")).to_contain_text("From it: ")
    await expect(page.get_by_role("button", name="Charge now")).to_have_count(0)
    await go(page, "Dispatch")
    await expect(page.locator("#timeline")).to_contain_text(
        re.compile("Duties that no vehicle has.*has reported.*UA9")
    )

    await go(page, "Now")
    await page.set_viewport_size(PHONE)
    await expect(page.locator("#money")).to_contain_text("Bill so far")
    await harness.service.stop()
    await page.locator("#money").scroll_into_view_if_needed()
    await expect(page.locator("#contact")).to_contain_text("No contact with the gateway")
    await expect(page.locator("#contact")).to_be_in_viewport(ratio=1)
    await expect(page.locator(".verdict")).to_have_text(["Not known"] * 3)
    await expect(page.locator("main")).to_have_css("filter", "grayscale(1)")


async def test_names_with_html_stay_text_in_every_view(start, page):
    vehicle = f"{MARKUP}v"
    harness = await start(
        site={"name": MARKUP},
        chargers=[{"ids": [MARKUP], "current": "dc", "max_kw": 50, "max_discharge_kw": 20}],
        vehicles=[{"ids": [vehicle], "capacity_kwh": 60, "id_tags": {vehicle: ["T"]}}],
    )
    await harness.plug(MARKUP, "T")
    harness.announce(MARKUP)
    harness.runtime.state.chargers.fault_reported(MARKUP, Fault(*[MARKUP] * 4))
    await page.goto(f"{harness.url}/#token={OPERATOR}")
    dialog = page.get_by_role("dialog")

    async def shown_in(*parts):
        for part in parts:
            await expect(page.locator(part)).to_contain_text(MARKUP)

    await shown_in("h1", "#attention", "#vehicles", "#events")
    await press(page, "Opt out")
    await shown_in("#preview")
    await confirm(page, "Opt out")
    await expect(dialog).to_be_hidden()
    await go(page, "Dispatch")
    await press(page, vehicle)
    await confirm(page, "Charge now")
    await shown_in("#dialog-title", "#preview")
    await confirm(page, "Charge now")
    await shown_in("#banners", "#toast", "#timeline")
    await go(page, "Chargers")
    await page.get_by_role("link", name=MARKUP).click()
    await shown_in("#connectors", "#charger")
    await go(page, "Energy")
    await shown_in("#usage")
    await go(page, "Alarms")
    await shown_in("#active", "#log")
    assert await page.evaluate("[window.ran, document.images.length]") == [None, 0]
    assert OPERATOR not in page.url
    assert {given.target for given in harness.runtime.state.overrides.active()} == {vehicle}
    assert (await harness.get("events"))["events"][0]["decision"] == "opt_out"


async def test_energy_shows_events_that_add_up_and_exports_the_billing_period(start, page):
    harness = await start(
        programs=[{"name": MARKUP, "payment_per_kw_month": 5, "payment_per_kwh": 1}]
    )
    await ended_event(harness, MARKUP, wear=0.25, bill_change=0.19)
    (event,) = (await harness.get("events"))["events"]
    day = datetime.fromisoformat(event["start"]).date()
    await page.goto(f"{harness.url}/#/energy?month={day:%Y-%m}")
    dialog = page.get_by_role("dialog")
    said = await page.locator(".outcome").text_content()
    *lines, net = (float(sign + n) for sign, n in re.findall(r"(-?)\$([\d.]+)", _ascii(said)))
    assert (lines, net, event["net"]) == ([1.0, -0.25, -0.19], 0.56, 0.56)

    await press(page, "Statement")
    await expect(dialog.locator("svg")).to_contain_text(MARKUP[:30])
    async with page.expect_download() as saving:
        await confirm(page, "Download as CSV")
    assert "200.0,140.0" in (await (await saving.value).path()).read_text()
    await press(page, "Programs")
    await expect(dialog).to_contain_text(re.compile(r"301.* so far"))
    await confirm(page, "Close")

    await expect(page.locator("#money")).to_contain_text(re.compile(r"1 to \d\d \w+ \d{4}"))
    await press(page, "events")
    last = (day.replace(day=28) + timedelta(days=4)).replace(day=1) - timedelta(days=1)
    await expect(dialog.get_by_label("First day")).to_have_value(f"{day:%Y-%m}-01")
    await expect(dialog.get_by_label("Last day")).to_have_value(str(last))
    async with page.expect_download() as saving:
        await confirm(page, "Download")
    assert "onerror" in (await (await saving.value).path()).read_text()

    await page.get_by_role("link", name="Day").click()
    await page.get_by_label("Which day").fill("2020-02-29")
    await expect(page.locator("#period")).to_contain_text("29 Feb 2020")
    await expect(page.locator("#period")).to_contain_text("Nothing was metered.")

    # In whole dollars, these lines would come to one more than their total.
    bill = {"energy": 7085.85, "demand": 8093.53, "fixed": 250, "total": 18942.09}
    bill |= {"coincident": 412.6, "tax": 3100.11}
    month = await harness.get("history?month=2020-02")
    month |= {"bill": bill | {"demand": 8093.53 + 412.6}, "site_kwh": 2}
    await page.route(re.compile("history.*2020-02"), lambda route: route.fulfill(json=month))
    await page.get_by_role("link", name="Month").click()
    for text in (*(f"${amount:,.2f}" for amount in bill.values()), "Too little was metered"):
        await expect(page.locator("#period")).to_contain_text(text)
    assert await page.evaluate("window.ran") is None


def _ascii(text):
    return text.replace("\N{MINUS SIGN}", "-")


@pytest.mark.long
async def test_shadow_mode_shows_what_would_be_ordered_and_saved(start, page, tmp_path):
    now, amounts = time.time(), {"saving": 1234, "shortfall_kwh": 0, "shortfall_cost": 0}
    (store := tmp_path / "state.db").touch()
    trial_saving.save(
        store, trial_saving.TrialSaving(start=now, end=now, currency="USD", **amounts)
    )
    harness = await start(policy={"mode": "shadow", "shortfall_cost_per_kwh": 500})
    await page.goto(harness.url)
    await expect(page.locator("#saving")).to_have_text("Would have saved$1,234")
    await expect(page.locator("#money")).to_contain_text("worked out up to")
    await press(page, "How?")
    await expect(page.get_by_role("dialog")).to_contain_text("depot-gateway savings")
    await confirm(page, "Close")
    await harness.plug("A", "TUG1", stated=False)
    await harness.post("overrides", kind="charge_now", target="TUG1")
    await go(page, "Chargers")
    await expect(page.locator('[data-label="Would be"]').first).to_have_text("50.0")

    async def over_the_limit(route):
        status = await (await route.fetch()).json()
        await route.fulfill(json=status | {"site_kw": 250, "alarms": []})

    await page.route("**/api/v1/status", over_the_limit)
    await go(page, "Now")
    await expect(page.locator("#wrong .verdict")).to_have_text("Yes: over the site's limit")
    await page.unroute_all(behavior="ignoreErrors")

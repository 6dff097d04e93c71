"""The page in Chromium, against the demo and against a daemon on a site of awkward names."""

import asyncio
import json
import re
import time
from contextlib import AsyncExitStack

import httpx
import pytest
from playwright.async_api import expect

from drivers.source import Link
from estimators.reports import Candidate, Estimate, LeakReport
from service.daemon import Daemon
from service.demo import Demo
from service.messages import Leak, LeakFinding, utc
from service.recordings import open_recording
from service.simulation import LeakEvent, Plant, SensorFault
from service.site import load_site
from tests.support.browser import answer, button, saved, tab
from tests.support.daemon_in_process import Line, running
from tests.support.lines import two_inlets
from tests.support.lines import write_site as write_network
from tests.support.loopback import HeldPort
from tests.support.rig import SENSORS, rig
from tests.support.typed_names import INLET, MARKUP, METER, PIPE, SITE_NAME, write_site

pytestmark = pytest.mark.asyncio(loop_scope="module")

PAST_S = 180
LEAK = LeakEvent(90, PIPE, 30.0, share=0.05)
ALONG_ITS_PIPE = """() => [...document.querySelectorAll(".leak-mark")].map((leak) => {
  const pipe = document.querySelector(`[data-key="pipe ${leak.dataset.pipe}"] .line`).getBBox();
  const mark = leak.querySelector("path").getBBox();
  return (mark.x + mark.width / 2 - pipe.x) / pipe.width;
})"""
READER, OPERATOR = "reader-0123456789", "operator-0123456789"
TOKENS = """
[[http.token]]
name = "visitor"
role = "reader"
secret = { env = "PAGE_READER" }
[[http.token]]
name = "desk"
role = "operator"
secret = { env = "PAGE_OPERATOR" }
"""


class LineWithAPast(Line):
    """Its first minutes come at once, so that no test waits for learning; then it keeps time."""

    def __init__(self, folder, events, more_toml=""):
        path = write_site(folder)
        path.write_text(path.read_text("utf-8") + more_toml, "utf-8")
        super().__init__(load_site(path))
        self.events, self.stalled = events, False

    async def run(self, put):
        start_s = time.time() - PAST_S
        plant = Plant(self.site.network, 10, self.events, start_s=start_s)
        while not self.stalled:
            await asyncio.sleep(max(start_s + plant.time_s + 1 - time.time(), 0.005))
            put(plant.advance(1))
        await asyncio.Future()

    def daemon(self):
        folder = self.site.path.parent
        return Daemon([self.site], data_dir=folder, http_port=0, acquire=lambda site: self)


async def test_a_demo_leak_appears_is_acknowledged_and_outlives_the_connection(browser, tmp_path):
    async with AsyncExitStack() as stack:
        demo = await stack.enter_async_context(Demo(tmp_path, http_port=0, mqtt_port=0))
        async with tab(browser, demo.daemon.url) as page:
            await page.goto(demo.daemon.sign_in_url)
            await page.locator(".sites a[href$='demo-branched']").click()
            assert "token" not in page.url
            await expect(page.locator(".schematic .pipe")).to_have_count(5)
            await button(page, "Fail a sensor").click()
            await button(page, "Fail").click()
            await expect(page.locator(".sensors")).to_contain_text("Open loop")
            await button(page, "Mend").click()
            await button(page, "Move the pump").click()
            await answer(page, Speed="90")
            await expect(page.locator(".demo ul")).to_have_text("Pump at 90 %")

            await page.locator("nav a[href$='demo-line']").click()
            await expect(page.locator(".title")).to_contain_text("Normal")
            await expect(page.locator(".panel canvas")).to_have_count(2)
            await expect(page.locator(".schematic .symbol, section.leak")).to_have_count(0)

            await button(page, "Open a leak").click()
            await answer(page, Size="10")
            leak = page.get_by_role("region", name="Leak 1")
            await expect(leak).to_contain_text("Unacknowledged")
            await expect(page.locator(".schematic .leak-interval")).to_be_visible()
            await expect(page).to_have_title(re.compile(r"\d unacknowledged alarm"))

            # By keyboard, after several updates that must not have taken the focus away.
            await button(leak, "Acknowledge").focus()
            for _ in range(2):
                clock = page.locator(".clock")
                await expect(clock).not_to_have_text(await clock.inner_text())
            await page.keyboard.press("Enter")
            await page.keyboard.type("Crew sent")
            await page.keyboard.press("Enter")
            await expect(leak.locator(".state")).to_have_text("Acknowledged")
            await expect(leak.locator("header")).to_contain_text("operator: Crew sent")

            await page.get_by_role("link", name="Overview").click()
            worst = page.locator(".sites tbody tr").first
            await expect(worst).to_contain_text(re.compile(r"Leak 1: .* \(95 %: "))
            await page.go_back()
            await expect(page.locator(".schematic .leak-interval")).to_be_visible()

            await button(page, "Close leak").click()
            await expect(page.locator(".demo")).not_to_contain_text("True leak")

            await stack.aclose()
            await expect(page.locator("#connection")).to_contain_text("No connection")
            await expect(leak).to_contain_text("As last seen")
            await expect(page.locator("canvas")).to_have_count(0)
            for values in (".condition dd", ".sensors td.number", ".schematic .value"):
                shown = await page.locator(values).all_text_contents()
                assert shown
                assert not any(character.isdigit() for character in "".join(shown))
            await expect(button(page, "Recalibrate")).to_be_disabled()


async def test_an_incident_from_alarm_to_repair_with_names_that_stay_text(browser, tmp_path):
    tablet = {"viewport": {"width": 768, "height": 1024}, "has_touch": True}
    async with (
        LineWithAPast(tmp_path, [LEAK]).daemon() as daemon,
        tab(browser, daemon.url, **tablet) as page,
    ):
        await page.goto(daemon.sign_in_url)
        await expect(page.get_by_role("heading", level=1)).to_have_text(SITE_NAME)
        leak = page.get_by_role("region", name="Leak 1")
        await expect(leak).to_contain_text(f"ft from {INLET}, on {PIPE}")
        await expect(leak).to_contain_text("gpm")
        await expect(leak).to_contain_text("Latitude 40.000")
        await expect(page.locator(".sensors")).to_contain_text(METER)
        await expect(button(page, "Open a leak")).to_have_count(0)
        assert await page.evaluate("document.documentElement.scrollWidth") <= 768

        await button(leak, "Shelve").tap()
        await answer(page, Reason=MARKUP, Your_name="<b>Ann</b>")
        await expect(leak).to_contain_text("Shelved until")
        await expect(leak.locator("header")).to_contain_text(f"<b>Ann</b> (operator): {MARKUP}")
        await expect(page.locator("body :is(img, b, i, u, s, script)")).to_have_count(0)

        (feature,) = json.loads((await saved(page, leak, "GeoJSON")).read_bytes())["features"]
        assert feature["geometry"]["coordinates"] == pytest.approx([-105, 40.00033], abs=1e-4)
        samples = await saved(page, leak, "Samples")
        assert open_recording(samples, load_site(tmp_path / "works.toml")).rows > 100
        report = await saved(page, leak, "Report")

        await button(leak, "Mark repaired").tap()
        await answer(page, Reason="Clamped")
        await expect(page.locator(".past")).to_contain_text("Repaired")
        await expect(leak).to_have_count(0)

    async with tab(browser, report.parent.as_uri()) as page:
        await page.goto(report.as_uri())
        await expect(page.locator("main")).to_contain_text(MARKUP)
        widths = await page.evaluate("[...document.images].map((image) => image.naturalWidth)")
        assert len(widths) >= 3
        assert all(widths)


async def test_tokens_decide_who_sees_and_who_acts(browser, tmp_path, monkeypatch):
    monkeypatch.setenv("PAGE_READER", READER)
    monkeypatch.setenv("PAGE_OPERATOR", OPERATOR)
    fault = SensorFault(100, "PT2", "open_loop")
    async with (
        LineWithAPast(tmp_path, [fault], TOKENS).daemon() as daemon,
        tab(browser, daemon.url) as page,
        httpx.AsyncClient(base_url=daemon.url, trust_env=False) as client,
    ):
        assert (await client.get("/page/drawings/works")).status_code == 401
        await page.goto(daemon.url)
        await button(page.locator("main"), "Sign in").click()
        await answer(page, Token="wrong 水")
        await expect(page.get_by_role("dialog")).to_contain_text("does not know this token")
        await answer(page, Token=READER)
        await expect(page.locator(".title")).to_contain_text("Degraded")
        await expect(page.locator(".sensors tr", has_text="PT2")).to_contain_text("Open loop")

        await button(page, "Acknowledge").click()
        await answer(page, Reason="Technician called", Operator_token=READER)
        await expect(page.get_by_role("dialog")).to_contain_text("may only read")
        await answer(page, Operator_token=OPERATOR)
        await expect(page.locator(".alarms")).to_contain_text("desk: Technician called")

        await button(page, "Sign out").click()
        await expect(page.get_by_role("heading", level=1)).to_contain_text("Sign in")
        assert "Works" not in await page.content()


async def test_a_lost_source_dates_the_leak_and_is_acknowledged_at_once(browser, tmp_path):
    line = Line(rig(tmp_path, tables='[monitor]\nmethod = "gradient"'))
    async with running([line]) as session, tab(browser, session.daemon.url) as page:
        await session.arm()
        await session.located_leak()
        line.plant.plan(*(SensorFault(line.plant.time_s, name, "missing") for name in SENSORS))
        await session.play(10)
        await page.goto(session.daemon.sign_in_url)
        await expect(page.locator("section.leak")).to_contain_text("As last seen")
        await button(page, "Acknowledge all but high priority").click()
        await answer(page, Reason="Recorder is off")
        await expect(page).to_have_title(re.compile("LEAK · 1 unacknowledged"))
        states = {(alarm["kind"], alarm["state"]) for alarm in await session.get("/alarms")}
        assert states == {("leak", "unacknowledged"), ("stale", "acknowledged")}


async def test_a_link_in_trouble_shows_although_the_line_is_well(browser, tmp_path):
    nobody = HeldPort()
    line = Line(rig(tmp_path, tables=f'[mqtt]\nhost = "127.0.0.1"\nport = {nobody.number}'))
    line.links = (Link("plc", "rig"),)
    line.links[0].report(True, "it is busy")
    async with running([line]) as session, tab(browser, session.daemon.url) as page:
        for address, part in (("#/sites/rig", ".notices"), ("#/", ".sites")):
            await page.goto(f"{session.daemon.url}/{address}")
            await expect(page.locator(part)).to_contain_text("reaching SCADA: cannot connect")
            await expect(page.locator(part)).to_contain_text("Source plc: it is busy")
            await expect(page.get_by_text("Connected", exact=True)).to_have_count(0)
    nobody.release()


async def test_each_candidate_pipe_is_marked_with_its_probability(browser, tmp_path):
    network = two_inlets()
    site = load_site(write_network(tmp_path / "field.toml", network))
    places = (Candidate("from_well", 0.7, 810, (700, 900)), Candidate("trunk", 0.3, 25, (0, 90)))
    where = Estimate("auto", "from_well", 810, 50, (700, 900), 0.002, places)
    found = LeakFinding.from_report(LeakReport(1, 100, 99, 100, 0.002, 0.1, where))
    unmapped = {"latitude": None, "longitude": None}
    leak = Leak(**dict(found), **unmapped, site="field", id="a", test=False, detected_at=utc(100))

    async def add_leak(route):
        status = await (await route.fetch()).json()
        status["sites"][0]["leaks"] = [leak.model_dump(mode="json")]
        await route.fulfill(json=status)

    async with (
        running([Line(site)], data_dir=tmp_path) as session,
        tab(browser, session.daemon.url) as page,
    ):
        await page.route("**/api/v1/status", add_leak)
        await page.goto(session.daemon.url)
        await expect(page.locator("section.leak")).to_contain_text("trunk (30 %), 0 to 90 m")
        marks = page.locator(".leak-mark")
        await expect(marks).to_have_text(["Leak 1 · 810 m (70 %)", "or 25 m (30 %)"])
        # The well's pipe is drawn flowing leftward, so its far end is on the left.
        assert await page.evaluate(ALONG_ITS_PIPE) == pytest.approx([0.1, 0.01], abs=0.002)
        await page.unroute_all(behavior="ignoreErrors")


async def test_a_software_leak_test_is_shown_as_one_and_can_be_stopped(browser, tmp_path):
    line = Line(load_site(write_site(tmp_path)))
    async with running([line]) as session, tab(browser, session.daemon.url) as page:
        daemon = session.daemon
        await session.arm("works")
        await page.goto(daemon.sign_in_url)
        await expect(page.locator(".title")).to_contain_text("Normal")
        await button(page, "Leak test").click()
        await answer(page, Reason="Monthly proof", Position="100", Flow="6")
        await expect(page.locator(".notices")).to_contain_text("A software leak test by operator")
        await session.play(30, "works")
        leak = page.get_by_role("region", name="Test leak")
        await expect(leak).to_contain_text("No liquid is being lost")
        await expect(page.locator(".title")).to_contain_text("Normal")
        plan = daemon.status().sites[0].leak_test
        assert (plan.position_m, plan.flow_m3s) == pytest.approx((30.48, 3.785e-4), rel=1e-3)

        await button(page, "Stop leak test").click()
        await answer(page, Reason="Seen on SCADA")
        await expect(leak).to_have_count(0)


async def test_a_silent_daemon_and_a_stalled_monitor_are_never_shown_as_live(browser, tmp_path):
    line = LineWithAPast(tmp_path, [])
    async with (
        line.daemon() as daemon,
        tab(browser, daemon.url) as page,
    ):
        await page.goto(daemon.url)
        condition = page.locator(".condition")
        await expect(condition).to_contain_text("gpm")

        await page.route("**/api/v1/status", lambda route: None)
        await expect(page.locator("#connection")).to_contain_text("No connection")
        await expect(condition).not_to_contain_text("gpm")
        await page.unroute("**/api/v1/status")
        await expect(page.locator("#connection")).to_be_empty()
        await expect(condition).to_contain_text("gpm")

        line.stalled, line.longest_pause_s = True, -3.0
        await expect(page.locator(".notices")).to_contain_text("not being monitored")
        await expect(condition).not_to_contain_text("gpm")

        await page.get_by_role("link", name="API").click()
        await expect(page.get_by_text("/api/v1/leaks", exact=True)).to_be_visible()

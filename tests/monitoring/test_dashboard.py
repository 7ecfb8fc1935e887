"""The page in real headless Chromium."""

import re
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from fewsense.selection.choose import plan_for
from fewsense.simulators.plants import heated_plate
from harness.brokers import Probe, wait_until
from harness.filter_oracles import trajectory
from harness.support import program, random_model
from tests.monitoring.served import Served

DISABLED = ("gpu", "quic", "background-networking", "component-update", "sync")
MARKUP = "<img src=x onerror=\"document.title='run'\"><b>bold</b>"
COLOURS_IN = """(id) => {
  const canvas = document.getElementById(id);
  const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  return [...new Set(new Uint32Array(pixels.buffer))];
}"""
# As little-endian pixels: the style sheet's colours for the estimate and the shadow.
BLUE, ORANGE = 0xFFD87024, 0xFF0D73D9

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        flags = ["--no-first-run", *(f"--disable-{feature}" for feature in DISABLED)]
        yield playwright.chromium.launch(executable_path=program("chromium"), args=flags)


@pytest.fixture
def page(browser):
    """Fails the test if the page throws, or asks any other host for anything."""
    page, errors, hosts = browser.new_page(), [], set()
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: hosts.add(urlsplit(request.url).netloc))
    yield page
    assert errors == [] and hosts == {urlsplit(page.url).netloc}
    page.close()


@pytest.fixture
def serve(start, mosquitto, tmp_path):
    with Probe(mosquitto.url) as probe:
        yield lambda plan, *flags, **options: Served(
            start, probe, mosquitto, plan, tmp_path, *flags, **options
        )


def test_the_page_follows_a_run_through_a_death_and_a_restart(serve, page):
    model = heated_plate(4, 3)
    plan = plan_for(model, ["r0c0", "r0c3", "r3c0", "r3c3"])
    truths, readings = trajectory(model, 70)
    served = serve(plan, "--shadow", "always", "--max-wait", 0.2)
    page.goto(served.url)
    expect(page.locator("#state")).to_have_text(re.compile("Waiting|Not trusted"))

    page.click("summary")
    served.send(readings[:40], truths)
    expect(page.locator("#state")).to_have_text("Trusted")
    expect(page.locator(".tiles")).to_contain_text(re.compile(r"4 of 16.*−25% net.*\d ms.*True error", re.S))
    wait_until(lambda: {BLUE, ORANGE} <= set(page.evaluate(COLOURS_IN, "series")))
    wait_until(lambda: ORANGE in page.evaluate(COLOURS_IN, "gap"))
    assert len(page.evaluate(COLOURS_IN, "map")) > 100

    page.select_option("#subject", label=model.states[1])
    legend = page.locator("#series-legend li", has_text="estimate").locator("b")
    last = served.probe["estimate"][-1]["x"][1]
    wait_until(lambda: abs(float(legend.inner_text().replace("−", "-")) - last) < 0.02)
    page.get_by_role("button", name="r2c1").click()
    expect(page.locator("#subject option:checked")).to_have_text("r2c1")

    readings[40:, 0] = np.nan
    served.send(readings[40:])
    expect(page.locator("#alarms")).to_contain_text(re.compile("r0c0.*Check power"))
    expect(page.locator("#rows tr").first).to_contain_text(re.compile("r0c0silent"))
    expect(page.locator("#rows .role.spare").first).to_be_visible()
    expect(page.locator("#events")).to_contain_text("in place of 'r0c0'")

    served.command.stop()
    expect(page.locator("#state")).to_have_text("Connection lost")
    serve(plan_for(random_model(2, 5), ["s1"]), http=urlsplit(served.url).netloc)
    expect(page.locator("#of")).to_have_text("of 5")
    expect(page.locator("#link")).to_have_text("Live")
    expect(page.locator("#map-card")).to_be_hidden()


def test_the_page_leads_with_each_sensor_under_a_name_that_a_phone_can_show(serve, page):
    names = [f"homeassistant/sensor/living_room_{at}_temperature/state" for at in range(6)]
    model = random_model(2, 6, sensors=names, units="°C")
    served = serve(plan_for(model, names), "--protect", "--learn", "--max-wait", 0.05)
    readings = trajectory(model, 40)[1]
    readings[10:, 4] = np.nan
    served.send(readings)
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(served.url)

    first = page.locator("#rows tr").first
    expect(first).to_contain_text(re.compile("Living room 4 temperature.*silentout.*°C30 s ago"))
    assert first.locator("button").bounding_box()["height"] < 30
    expect(page.locator("#learning")).to_contain_text("No sensor has crept")
    expect(page.locator(".tiles")).to_be_hidden()
    row, last = served.get("api/sensors")[1]["rows"][0], served.probe[f"sensor/{names[4]}"][-1]
    assert (row["reading"], row["estimate"], last["source"]) == (readings[9, 4], last["v"], "estimated")
    assert served.get("api/history")[1]["real"][0] > 0
    metrics = {key[0] for key in served.metrics()}
    assert "fewsense_model_moved" in metrics and "fewsense_sensor_reading" not in metrics


def test_thousands_of_sensors_with_odd_names_on_a_phone(serve, page):
    names = [MARKUP, "long" * 60, *(f"Pump {i}" for i in range(2, 5000))]
    model = random_model(2, 5000, sensors=names, states=[MARKUP, "x"])
    served = serve(plan_for(model, names[:4]), "--shadow", "off", "--max-wait", 0.1, "--no-failover")
    readings = np.full((30, 5000), np.nan)
    readings[:, 2:4] = trajectory(model.subset([2, 3]), 30)[1]
    served.send(readings)
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(served.url)

    expect(page.locator("#rows button").first).to_have_text(MARKUP)
    expect(page.locator("#alarms")).to_contain_text("<b>bold</b>")
    expect(page.locator("#events")).to_contain_text("<b>bold</b>")
    assert page.locator("main img").count() == 0 and page.title() != "run"
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.locator("#rows tr").count() == 20

    page.click("#next")
    expect(page.locator("#found")).to_have_text("5,000 sensors, page 2 of 250")
    page.fill("#search", "pump 432")
    expect(page.locator("#rows button")).to_have_text(["Pump 432", *(f"Pump 432{i}" for i in range(10))])
    page.fill("#search", "")
    page.get_by_role("button", name="chosen 2").click()
    expect(page.locator("#rows button")).to_have_text(["Pump 2", "Pump 3"])
    page.fill("#search", "(.*")
    expect(page.locator("#found")).to_have_text("No sensor matches.")


@pytest.mark.slow
def test_a_new_site_s_page_opens_by_its_token_and_lists_what_is_found(start, mosquitto, tmp_path, browser):
    (tmp_path / "site.toml").write_text('http_token_file = "token"\n')
    (tmp_path / "token").write_text("sesame\n")
    site = start("start", tmp_path, "--broker", mosquitto.url, "--http", "127.0.0.1:0")
    site.says("Recording #")
    with Probe(mosquitto.url) as probe, browser.new_page() as page:
        probe.publish("zigbee2mqtt/hall", {"humidity": 48.5})
        page.goto(re.search(r"http://\S+", site.log)[0].replace("://", "://anyone:sesame@"))
        expect(page.locator("#waiting")).to_contain_text(re.compile("Hall humidity.*48.5"))

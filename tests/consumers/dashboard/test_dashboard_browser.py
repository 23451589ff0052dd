"""The page in headless Chromium, against the real commands on loopback."""

import json
import os
import re
import shutil
import signal
import threading
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
from playwright.sync_api import expect, sync_playwright
from support.delivery import suspend

from koopstream import Model, Publisher
from producers.simulators.grid import Grid

MARKUP = "<img src=x onerror=alert(1)>"
PLOTLY_MARKUP = "<b>$x$</b> &lt; %{y}<br>"
CHARTS = ["channels", "damping", "frequency", "density", "shape", "picture"]
MACHINERY = ["eigenvalues", "mode-shape", "error-over-time", "error-by-horizon", "throughput", "latency"]
DESKTOP, PHONE = {"width": 1440, "height": 900}, {"width": 360, "height": 740}
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 60_000


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        give_up = pytest.fail if os.environ.get("KOOPSTREAM_TEST_ALL") else pytest.skip
        give_up("the browser tests need chromium on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    # Not kept open beyond this file: while it is, asyncio.run cannot be used on this thread.
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program, args=FLAGS) as browser:
        yield browser


@pytest.fixture
def open_page(browser):
    """Each page has `complaints`: its console errors, exceptions and dialogs."""

    def open_page(url, viewport=DESKTOP, **options):
        page = stack.enter_context(browser.new_context(viewport=viewport, **options)).new_page()
        page.set_default_timeout(PATIENCE_MS)
        page.complaints = []
        page.on("console", lambda message: message.type == "error" and page.complaints.append(message.text))
        page.on("pageerror", lambda error: page.complaints.append(str(error)))
        page.on("dialog", lambda dialog: (page.complaints.append(dialog.message), dialog.dismiss()))
        page.goto(url)
        return page

    with ExitStack() as stack:
        yield open_page


@pytest.fixture
def plant():
    """Starts a thread that publishes two tones at 0.5 and 1.25 Hz, each in two channels, until the test ends."""
    stop, threads = threading.Event(), []

    def run(address, stream, channels):
        noise = np.random.default_rng(0)
        with Publisher(address, stream, channels=channels, units=[MARKUP] * 4, dt=0.05, timeout=120) as publisher:
            for first in range(0, 10**9, 20):
                angles = 2 * np.pi * 0.05 * np.outer(np.arange(first, first + 20), [0.5, 1.25])
                rows = np.hstack([np.cos(angles), np.sin(angles)])[:, [0, 2, 1, 3]]
                publisher.send_samples(rows + 1e-3 * noise.standard_normal(rows.shape))
                if stop.wait(0.5):
                    return

    def plant(*arguments):
        threads.append(threading.Thread(target=run, args=arguments, daemon=True))
        threads[-1].start()

    yield plant
    stop.set()
    for thread in threads:
        thread.join(60)


def learner_at(start, address, *options):
    process = start("learn", "--bind", address, "--json", *options)
    return process, json.loads(process.stdout.readline())["address"]


def dashboard_for(start, address, port=0):
    process = start("dashboard", "--port", port, "--connect", address)
    return process, process.stdout.readline().strip()


def expect_charts(page, charts):
    for chart in charts:
        expect(page.locator(f"#{chart}:not([data-empty]) :is(.trace path, .hm image)").first).to_be_attached()


def expect_to_fit(page):
    page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")


def trace(page, chart, name):
    """The points of a drawn line, as an array of x and one of y with NaN at its breaks."""
    script = "([chart, name]) => document.getElementById(chart).data.find((trace) => trace.name === name)"
    found = page.evaluate(script, [chart, name])
    return np.array(found["x"], dtype=float), np.array(found["y"], dtype=float)


def expect_advance(page):
    """Both the count of pairs and the drawn line move on."""
    figure, line = page.locator("#figures .value").first, page.locator("#channels .js-line").first
    count, path = figure.inner_text(), line.get_attribute("d")
    expect(figure).not_to_have_text(count)
    expect(line).not_to_have_attribute("d", path)
    assert int(figure.inner_text().replace(",", "")) > int(count.replace(",", ""))


def choose(page, stream):
    page.click("nav >> text=All streams")
    page.locator("#streams a", has_text=stream).click()
    expect(page.locator("#name")).to_have_text(stream)


def test_the_grid_demo_is_followed_through_alarm_review_and_clearing(open_page, start):
    demo = start("demo", "grid", "--dashboard", "--steps", 16_000, "--rate", 1000)
    url = demo.stdout.readline().removeprefix("Dashboard: ").strip()
    printed = [next(line for line in demo.stdout if line.startswith("ALARM oscillation"))]
    (producer,) = [child for child in psutil.Process(demo.pid).children() if "produce" in child.cmdline()]
    suspend(producer.pid)  # keeps the alarm active, however slow the browser is
    pages = [open_page(url), open_page(url, PHONE, color_scheme="dark", has_touch=True)]
    for page in pages:
        expect(page.locator("#verdict")).to_have_text("1 stream is in alarm")
        expect(page.locator("#active")).to_contain_text("north1")
        expect_to_fit(page)
        choose(page, "grid")
        expect(page.locator("#situation")).to_contain_text("north1")
        expect(page.locator("#tiles")).to_contain_text("true ")
        expect_charts(page, CHARTS)
        expect_to_fit(page)
        page.locator("#alarms a", has_text="damping").last.click()
        expect(page.locator("#review-figures")).to_contain_text("still active")
        expect_charts(page, ["excerpt"])
        expect_to_fit(page)

    producer.resume()
    for page in pages:
        expect(page.locator("#review-state")).to_have_text("cleared")
        expect(page.locator("#excerpt-note")).to_have_text(re.compile(r"samples$"))
    desktop, phone = pages
    raised = float(desktop.locator("#review-figures .value").first.inner_text().removesuffix(" s"))
    with phone.expect_download() as download:
        phone.click("#download-csv")
    table = np.genfromtxt(download.value.path(), delimiter=",", skip_header=1)
    assert table[0, 0] + 30 < raised < table[-1, 0] - 30 and Grid().true_damping(raised) < 0.03
    rows = np.rint(table[:, 0] / Grid().dt).astype(int)
    np.testing.assert_allclose(table[:, 1:], Grid().trajectory(16_000)[rows], rtol=1e-6)

    for page in pages:
        page.click("#back")
        expect(page.locator("#health")).to_have_text("ended")
        expect(page.locator("#alarm-count")).to_be_hidden()
    phone.close()
    desktop.wait_for_function("() => document.getElementById('damping').data[1].x.at(-1) > 1599")
    (times, estimate), (true_times, truth) = (trace(desktop, "damping", name) for name in ("estimate", "true"))
    np.testing.assert_allclose(truth, 100 * Grid().true_damping(true_times), atol=1e-9)
    assert np.nanmin(estimate) < 3 and np.nanmedian(estimate[times < 440]) > 5 and estimate[-1] > 5
    desktop.click("#span >> text=All")
    expect(desktop.locator("#measured-key")).to_have_text("lowest to highest")
    desktop.wait_for_function("() => document.getElementById('channels').layout.xaxis.range[0] < 100")
    assert desktop.complaints == phone.complaints == []

    demo.terminate()
    printed += demo.stdout
    assert any(line.startswith("CLEARED oscillation") for line in printed)
    assert any("from the true damping" in line for line in printed)


def test_names_stay_text_and_an_alarm_can_be_reviewed_after_a_restart(open_page, start, plant, tmp_path):
    learner, address = learner_at(start, "tcp://127.0.0.1:*", "--state-dir", tmp_path / "state")
    suspend(learner.pid)  # keeps its port, and does not answer
    page = open_page(dashboard_for(start, address)[1], color_scheme="light")
    expect(page.locator("#state")).to_contain_text("Waiting for a learner")
    learner.send_signal(signal.SIGCONT)
    expect(page.locator("#state")).to_contain_text("Waiting for a stream")

    plant(address, MARKUP, [MARKUP, PLOTLY_MARKUP, "c", "d"])
    choose(page, MARKUP)
    expect(page.locator("#notices")).to_contain_text("koopstream predict")
    predictor = start("predict", "--connect", address)
    expect_charts(page, CHARTS + MACHINERY)
    expect_advance(page)
    expect(page.locator("#notices")).not_to_contain_text("koopstream predict")

    for chart in ("channels", "picture"):
        expect(page.locator(f"#{chart}")).to_contain_text(MARKUP)
        expect(page.locator(f"#{chart}")).to_contain_text(PLOTLY_MARKUP)
    page.locator(".oscillation", has_text=re.compile(r"^1\.2[45]")).click()
    expect(page.locator(".chosen").first).to_contain_text("at 1.2")
    page.locator("#shape").scroll_into_view_if_needed()
    page.wait_for_function(
        "() => document.getElementById('shape').calcdata[0].map(bar => bar.s > 0.5).join() === 'false,false,true,true'"
    )
    page.locator("#shape").hover(position={"x": 100, "y": 30})
    expect(page.locator("#shape .hoverlayer")).to_contain_text(MARKUP)
    page.locator("#modes tbody tr", has_text="1.250").click()
    expect(page.locator("#shape-of")).to_have_text("at 1.250 Hz")
    with page.expect_download() as download:
        page.click("#download")
    assert Model.load(download.value.path()).channels[0] == MARKUP

    page.locator("#alarms a", has_text="Hz").last.click()  # a steady tone is announced once
    expect(page.locator("#review-title")).to_have_text(f"Oscillation alarm on {MARKUP}")
    expect(page.locator("#excerpt")).to_contain_text(PLOTLY_MARKUP)
    review = page.url.partition("#")[2]

    start("produce", "burgers", "--rate", 40, "--steps", 60, "--connect", address)
    choose(page, "burgers")
    expect(page.locator("#picture .hm image")).to_be_visible()
    page.click("nav >> text=All streams")
    page.click("th >> text=Stream")
    expect(page.locator("#streams a")).to_have_text([MARKUP, "burgers"])
    page.click("th >> text=Stream")
    expect(page.locator("#streams a")).to_have_text(["burgers", MARKUP])
    page.fill("#filter", "IMG")
    expect(page.locator("#streams a")).to_have_text([MARKUP])
    expect(page.locator("#history")).to_contain_text(MARKUP)
    choose(page, MARKUP)
    assert page.locator("main img, nav img").count() == 0

    learner.terminate()
    expect(page.locator("#state")).to_contain_text("Connection lost")
    learner.wait(60)
    learner_at(start, address, "--state-dir", tmp_path / "state")
    expect(page.locator("#state")).to_be_hidden()
    expect_advance(page)

    page.click("#theme")
    page.set_viewport_size(PHONE)
    expect(page.locator("#throughput .js-line").first).to_have_css("stroke", "rgb(86, 180, 233)")
    expect_to_fit(page)

    predictor.kill()
    page.goto(f"{dashboard_for(start, address)[1]}#{review}")
    expect(page.locator("#excerpt")).to_contain_text(MARKUP)
    expect_to_fit(page)
    assert page.complaints == []


def test_the_page_shows_a_warm_up_and_outlives_its_server(open_page, start):
    _, address = learner_at(start, "tcp://127.0.0.1:*")
    dashboard, url = dashboard_for(start, address)
    page = open_page(f"{url}#stream=pump")
    with Publisher(address, "pump") as publisher:
        publisher.send_samples(np.random.default_rng(0).standard_normal((51, 2)))
        expect(page.locator("#warmup")).to_contain_text("Warming up: 50 of 200 pairs")
        dashboard.terminate()
        expect(page.locator("#state")).to_contain_text("Connection lost")
        dashboard.wait(60)
        dashboard_for(start, address, url.rstrip("/").rpartition(":")[2])
        publisher.send_samples(np.random.default_rng(1).standard_normal((200, 2)))
        expect(page.locator("#figures .value").first).to_have_text("250")
    expect(page.locator("#state")).to_be_hidden()
    expect(page.locator("#warmup")).to_be_hidden()
    assert [text for text in page.complaints if "net::ERR_" not in text] == []

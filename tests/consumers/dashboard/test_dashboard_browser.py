"""The page in headless Chromium, against the real commands on loopback."""

import json
import os
import shutil
import signal
import threading

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from support.delivery import suspend

from koopstream import Model, Publisher

MARKUP = "<img src=x onerror=alert(1)>"
PLOTLY_MARKUP = "<b>$x$</b> &lt; %{y}<br>"
CHARTS = ["channels", "picture", "eigenvalues", "shape", "error-over-time", "error-by-horizon", "throughput", "latency"]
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
def page(browser):
    """With `complaints`: console errors, exceptions and dialogs."""
    with browser.new_context(viewport={"width": 1440, "height": 900}, color_scheme="light") as context:
        page = context.new_page()
        page.set_default_timeout(PATIENCE_MS)
        page.complaints = []
        page.on("console", lambda message: message.type == "error" and page.complaints.append(message.text))
        page.on("pageerror", lambda error: page.complaints.append(str(error)))
        page.on("dialog", lambda dialog: (page.complaints.append(dialog.message), dialog.dismiss()))
        yield page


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


def expect_all_charts(page):
    for chart in CHARTS:
        expect(page.locator(f"#{chart}:not([data-empty]) :is(.trace path, .hm image)").first).to_be_attached()


def expect_advance(page):
    """Both the count of pairs and the drawn line move on."""
    figure, line = page.locator("#figures .value").first, page.locator("#channels .js-line").last
    count, path = figure.inner_text(), line.get_attribute("d")
    expect(figure).not_to_have_text(count)
    expect(line).not_to_have_attribute("d", path)
    assert int(figure.inner_text().replace(",", "")) > int(count.replace(",", ""))


def choose(page, stream):
    page.locator("#streams a", has_text=stream).click()
    expect(page.locator("#name")).to_have_text(stream)


def test_the_page_follows_a_running_pipeline(page, start, plant, tmp_path):
    learner, address = learner_at(start, "tcp://127.0.0.1:*", "--state-dir", tmp_path / "state")
    suspend(learner.pid)  # keeps its port, and does not answer
    page.goto(dashboard_for(start, address)[1])
    expect(page.locator("#state")).to_contain_text("Waiting for a learner")
    learner.send_signal(signal.SIGCONT)
    expect(page.locator("#state")).to_contain_text("Waiting for a stream")

    plant(address, MARKUP, [MARKUP, PLOTLY_MARKUP, "c", "d"])
    expect(page.locator("#name")).to_have_text(MARKUP)
    expect(page.locator("#notices")).to_contain_text("koopstream predict")
    start("predict", "--connect", address)
    expect_all_charts(page)
    expect_advance(page)
    expect(page.locator("#notices")).not_to_contain_text("koopstream predict")

    for chart in ("channels", "picture"):
        expect(page.locator(f"#{chart}")).to_contain_text(MARKUP)
        expect(page.locator(f"#{chart}")).to_contain_text(PLOTLY_MARKUP)
    page.locator("#modes tbody tr", has_text="1.250").click()
    expect(page.locator("#shape-of")).to_have_text("at 1.250 Hz")
    page.wait_for_function(
        "() => document.getElementById('shape').calcdata[0].map(bar => bar.s > 0.5).join() === 'false,false,true,true'"
    )
    page.locator("#shape").hover(position={"x": 75, "y": 30})
    expect(page.locator("#shape .hoverlayer")).to_contain_text(MARKUP)
    assert page.locator("main img, nav img, main a").count() == 0

    with page.expect_download() as download:
        page.click("#download")
    assert Model.load(download.value.path()).channels[0] == MARKUP

    start("produce", "burgers", "--rate", 40, "--steps", 60, "--connect", address)
    choose(page, "burgers")
    expect(page.locator("#picture .hm image")).to_be_visible()
    page.fill("#filter", "IMG")
    expect(page.locator("#streams b")).to_have_text([MARKUP])
    choose(page, MARKUP)

    learner.kill()
    expect(page.locator("#state")).to_contain_text("Connection lost")
    learner_at(start, address, "--state-dir", tmp_path / "state")
    expect(page.locator("#state")).to_be_hidden()
    expect_advance(page)

    page.click("#theme")
    page.set_viewport_size({"width": 360, "height": 740})
    expect(page.locator("#throughput .js-line").first).to_have_css("stroke", "rgb(86, 180, 233)")
    page.wait_for_function("() => document.documentElement.scrollWidth <= 360")
    assert page.complaints == []


def test_the_page_shows_a_warm_up_and_outlives_its_server(page, start):
    _, address = learner_at(start, "tcp://127.0.0.1:*")
    dashboard, url = dashboard_for(start, address)
    page.goto(url)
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

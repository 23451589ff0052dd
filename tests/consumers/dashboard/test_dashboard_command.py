import json
import os
import signal
import socket
import sys
import time
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np
import pytest
from click.testing import CliRunner
from support.oracle import ridge

from koopstream import Model, Publisher
from pipeline import Learner
from pipeline.cli import main

fetch = build_opener(ProxyHandler({})).open


@pytest.fixture
def learner():
    with Learner("tcp://127.0.0.1:*") as learner:
        yield learner


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_it_prints_its_url_and_stops_cleanly_with_a_page_open(start, learner, tmp_path, number):
    with (tmp_path / "log").open("w") as log:
        dashboard = start("dashboard", "--port", 0, "--connect", learner.address, stderr=log)
    with fetch(dashboard.stdout.readline().strip() + "events", timeout=60) as page:
        assert page.readline().startswith(b'data: {"overview"')
        dashboard.send_signal(number)
        assert (dashboard.wait(60), dashboard.stdout.read()) == (0, "")
    assert "Traceback" not in (tmp_path / "log").read_text()


def test_the_download_is_the_current_model_and_needs_the_token_from_the_environment(start, learner, tmp_path):
    environment = os.environ | {"KOOPSTREAM_DASHBOARD_TOKEN": "sesame"}
    url = start("dashboard", "--port", 0, "--connect", learner.address, env=environment).stdout.readline().strip()
    name = '../pümp "1"'
    X, Y = np.random.default_rng(0).standard_normal((2, 40, 3))
    with Publisher(learner.address, stream=name, settings={"raw": True}) as publisher:
        publisher.send_many(X, Y)
    link = f"{url}model?{urlencode({'stream': name})}"
    with pytest.raises(HTTPError, match="401"):
        fetch(link, timeout=60)

    def get(address):
        return fetch(Request(address, headers={"Authorization": "Bearer sesame"}), timeout=60)

    with get(url + "events") as page:
        deadline = time.monotonic() + 60
        while not (line := page.readline().strip()) or "summary" not in json.loads(line.removeprefix(b"data: ")):
            assert time.monotonic() < deadline
    with get(link) as response:
        assert response.headers["Content-Disposition"].endswith("UTF-8''p%C3%BCmp_1.npz")
        (tmp_path / "model.npz").write_bytes(response.read())
    np.testing.assert_allclose(Model.load(tmp_path / "model.npz").K, ridge(X, Y), atol=1e-10)


@pytest.fixture
def error_of(monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.delenv("KOOPSTREAM_DASHBOARD_TOKEN", raising=False)

    def error_of(*arguments):
        result = CliRunner().invoke(main, ["dashboard", *map(str, arguments)])
        assert (result.exit_code, result.stdout) == (1, "")
        (line,) = result.stderr.splitlines()
        return line

    return error_of


def test_a_busy_port_is_a_one_line_error(error_of):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        line = error_of("--port", port, "--connect", "inproc://unused")
    assert f"127.0.0.1:{port}" in line and "in use" in line


def test_a_bad_address_is_a_one_line_error(error_of):
    assert "nonsense" in error_of("--port", 0, "--connect", "nonsense")


def test_a_missing_library_names_the_extra(error_of, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly", None)
    assert "'dashboard' extra" in error_of("--port", 0, "--connect", "inproc://unused")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,damping", "Expecting value"),
        ("[]", "a field for each stream"),
        ('{"a": {"time": [0]}}', "needs the lists"),
        ('{"a": {"time": [0, 1], "frequency_hz": [1], "damping_ratio": [0]}}', "same length"),
        ('{"a": {"time": [1, 0], "frequency_hz": [1, 1], "damping_ratio": [0, 0]}}', "must rise"),
        ('{"a": {"time": [{}], "frequency_hz": [1], "damping_ratio": [0]}}', "time of 'a'"),
        ('{"a": {"time": [0], "frequency_hz": [1], "damping_ratio": [0], "period": "x"}}', "period of 'a'"),
    ],
)
def test_a_bad_reference_file_is_a_one_line_error(error_of, tmp_path, text, words):
    (tmp_path / "truth.json").write_text(text)
    line = error_of("--port", 0, "--connect", "inproc://unused", "--reference", tmp_path / "truth.json")
    assert "truth.json" in line and words in line

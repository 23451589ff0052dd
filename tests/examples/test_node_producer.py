import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support.delivery import suspend
from support.oracle import ridge

from koopstream import Subscriber

PATIENCE = 120


@pytest.fixture(autouse=True)
def node_and_its_packages(as_in_the_manual):
    absent = pytest.fail if os.environ.get("KOOPSTREAM_TEST_ALL") else pytest.skip
    if not shutil.which("node"):
        absent("node is not installed")
    if not Path("examples/node/node_modules").is_dir():
        absent("the npm packages are missing: run `npm install --no-package-lock` in examples/node")


def model_with(pairs, address, stream="node"):
    with Subscriber(address, stream=stream, timeout=PATIENCE) as models:
        return next(model for model in models if model.pairs >= pairs)


def noise(rows):
    """No model fits it, so a pair that is lost or doubled changes K."""
    return np.random.default_rng(0).normal(size=(rows, 2))


def feed(producer, samples, block=50):
    for first in range(0, len(samples), block):
        print(json.dumps(samples[first : first + block].tolist()), file=producer.stdin, flush=True)


@pytest.fixture
def produce(start):
    return lambda address: start("node", "tests/examples/publish_lines.mjs", address, stderr=subprocess.PIPE)


def finish(producer):
    out, log = producer.communicate(timeout=PATIENCE)
    assert producer.returncode == 0, log
    return int(out), log


def test_the_learner_finds_the_henon_map(learn):
    _, address = learn("--raw")
    out = subprocess.check_output(["node", "examples/node/henon.js", address], text=True, timeout=PATIENCE)
    assert out == "1999 pairs learned\n"
    model = model_with(1999, address, "henon")
    assert model.channels == ("x", "y")
    assert model.pairs == 1999

    orbit = [(0.0, 0.0)]
    for _ in range(1999):
        x, y = orbit[-1]
        orbit.append((1 - 1.4 * x * x + y, 0.3 * x))
    x, y = np.transpose(orbit)
    lifted = np.column_stack([x, y, x * x, x * y, y * y])
    np.testing.assert_allclose(model.K, ridge(lifted[:-1], lifted[1:]), atol=1e-9)


def test_every_pair_is_learned_once_through_kills_of_the_learner(learn, produce, tmp_path):
    samples = noise(200_000)  # three times what the producer may hold
    learner, address = learn("--state-dir", tmp_path)
    producer = produce(address)

    feed(producer, samples[:100_000])
    model_with(99_999, address)
    suspend(learner.pid)  # what comes next dies with it, unread
    feed(producer, samples[100_000:100_500])
    learner.kill()
    learner.wait()

    learner, _ = learn("--state-dir", tmp_path, bind=address)
    feed(producer, samples[100_500:199_500])
    model_with(199_499, address)
    learner.kill()
    learner.wait()
    feed(producer, samples[199_500:])

    learn("--state-dir", tmp_path, bind=address)
    pairs, log = finish(producer)
    model = model_with(pairs, address)
    assert pairs == model.pairs == 199_999
    assert "lost" not in log
    np.testing.assert_allclose(model.K, ridge(samples[:-1], samples[1:]), atol=1e-12)


def test_a_sample_that_is_not_finite_is_reported_and_passed_over(learn, produce):
    samples = noise(100)
    _, address = learn()
    producer = produce(address)
    feed(producer, samples[:50])
    print('[["NaN", 0]]', file=producer.stdin)
    feed(producer, samples[50:])
    pairs, log = finish(producer)
    assert pairs == 98
    assert "the learner refused" in log
    before = np.delete(np.arange(99), 49)
    np.testing.assert_allclose(model_with(98, address).K, ridge(samples[before], samples[before + 1]), atol=1e-12)


def test_a_final_refusal_ends_the_producer_with_its_reason(learn):
    _, address = learn("--max-channels", "1")
    done = subprocess.run(["node", "examples/node/henon.js", address], capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert address in line
    assert "channels" in line

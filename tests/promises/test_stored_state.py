"""A state folder that a release wrote opens whole, and its streams go on as they would have there."""

import json
import shutil

import numpy as np
import pytest
from click.testing import CliRunner
from support.oracle import relative_error
from support.record_release import CHANNELS, STORED_ROWS, STREAMS

from koopstream import Model, Publisher, Subscriber
from pipeline import Learner
from pipeline.cli import main


@pytest.fixture
def state(release, tmp_path):
    return shutil.copytree(release / "state", tmp_path / "state")


def current(learner, stream):
    with Subscriber(learner.address, stream, timeout=60) as models:
        return models.receive()


def test_every_stream_opens_learns_on_and_opens_again(release, state):
    samples = np.loadtxt(release / "samples.csv", delimiter=",", skiprows=1)
    with np.load(release / "expected.npz") as file:
        expected = dict(file)
    with Learner("tcp://127.0.0.1:*", state_dir=state) as learner:
        for name, settings in STREAMS.items():
            assert relative_error(current(learner, name).K, expected[f"{name} stored"]) < 1e-12, name
            options = {"channels": CHANNELS, "settings": settings, "timeout": 60}
            with Publisher(learner.address, name, producer_id="logger", replay=True, **options) as publisher:
                assert publisher.position == STORED_ROWS
                publisher.send_samples(samples[STORED_ROWS:])
    with Learner("tcp://127.0.0.1:*", state_dir=state) as learner:
        for name, settings in STREAMS.items():
            model = current(learner, name)
            assert (model.pairs, model.dt) == (len(samples) - settings.get("delays", 1), 0.1), name
            assert relative_error(model.K, expected[f"{name} final"]) < 1e-9, name


def test_a_file_that_the_folder_knows_is_not_learned_again(release, state):
    with Learner("tcp://127.0.0.1:*", state_dir=state) as learner:
        words = ["produce", "file", str(release / "samples.csv"), "--connect", learner.address, "--json"]
        sent = json.loads(CliRunner().invoke(main, words, catch_exceptions=False).stdout)
        assert (sent["samples_sent"], sent["skipped"], current(learner, "samples").pairs) == (0, 400, 399)


def test_every_checkpoint_opens_as_a_model(release):
    models = [Model.load(path) for path in (release / "state").glob("*.npz")]
    assert sorted(model.stream for model in models) == sorted([*STREAMS, "samples"])

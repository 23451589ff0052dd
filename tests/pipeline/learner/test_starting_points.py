"""`learn --from` and `learn --config`."""

import pytest
from support.delivery import RAW, assert_learned, noise

from koopstream import RecursiveEDMD, Refused
from pipeline import Limits
from pipeline.learner.options import with_config

OLD, NEW = noise(80), noise(60, seed=1)
CONFIG = """
raw = true
delays = 2

[streams."pump é"]
delays = 3
window = 50

[limits]
streams = 5
features = 40
"""


@pytest.fixture
def saved(tmp_path):
    estimator = RecursiveEDMD()
    estimator.update_many(OLD[:-1], OLD[1:])
    estimator.save(tmp_path / "old.npz")
    return tmp_path / "old.npz"


def test_every_new_stream_with_the_models_channels_goes_on_from_it_by_itself(site, saved, caplog):
    with site.learner(start_from=saved):
        site.publish(NEW, "one"), site.publish(NEW[:20], "two"), site.publish(NEW[:, :2], "narrow")
        assert_learned(site.model("one"), OLD, NEW)
        assert_learned(site.model("two"), OLD, NEW[:20])
        assert_learned(site.model("narrow"), NEW[:, :2])
    assert "'narrow' has other channels" in caplog.text


def test_a_named_stream_starts_at_once_and_no_other_does(site, saved):
    with site.learner(start_from=saved, stream="pump"):
        assert_learned(site.model(), OLD)
        site.publish(NEW, "other")
        assert_learned(site.model("other"), NEW)


def test_a_restart_with_the_same_flags_goes_on_from_the_checkpoint(site, saved, tmp_path):
    options = {"start_from": saved, "stream": "pump", "state_dir": tmp_path / "state", "limits": Limits(streams=1)}
    with site.learner(**options):
        site.publish(NEW)
    with site.learner(**options):
        assert_learned(site.model(), OLD, NEW)


def test_settings_that_contradict_the_model_are_refused(site, saved):
    with pytest.raises(ValueError, match=r"delays 1, not 2.*old\.npz"):
        site.learner(start_from=saved, settings={"delays": 2})
    with site.learner(start_from=saved), pytest.raises(Refused, match=r"delays 1, not 2.*old\.npz"):
        site.publish(NEW, settings=RAW | {"delays": 2})


def test_a_file_that_is_no_model_is_named(site, saved):
    saved.write_text("a,b\n")
    with pytest.raises(ValueError, match=r"old\.npz cannot be opened"):
        site.learner(start_from=saved)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_override_a_streams_table_which_overrides_the_file_and_then_the_producer(site, tmp_path, encoding):
    (path := tmp_path / "learner.toml").write_text(CONFIG, encoding, newline="\r\n")
    options = with_config(path, {"forgetting": 0.9}, {"streams": 7})
    assert options["limits"] == Limits(streams=7, features=40)
    with site.learner(**options):
        for name, delays in (("pump é", 3), ("other", 2)):
            site.publish(NEW, name, settings={"delays": 5, "delta": 0.5})
            settings = site.model(name).settings
            assert (settings.delays, settings.delta, settings.raw) == (delays, 0.5, True)
            assert (settings.forgetting, settings.window) == (0.9, None)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("delays = ", "line 1"),
        ("delay = 2", "'delay' is not a model setting"),
        ('delays = "2"', "delays must be a whole number"),
        ("delta = 2024-01-01", "delta must be a positive number"),
        ("centres = 3", "centres"),
        ("limits = 3", "must be tables"),
        ("[limits]\nmemory = '8G'", "the limit on memory must be a whole number"),
        ("[limits]\nmax_streams = 3", "'max_streams' is not a limit"),
        ("[streams]\ndelays = 3", "streams.delays must be a table"),
        ("[streams.pump]\nforgetting = 2", "streams.pump: forgetting must be"),
        ("# pompe à eau", "save it as UTF-8"),
    ],
)
def test_a_fault_in_the_file_is_named_with_the_file(tmp_path, text, reason):
    (path := tmp_path / "learner.toml").write_text(text + "\n", "cp1252")
    with pytest.raises(ValueError, match=rf"learner\.toml: .*{reason}"):
        with_config(path, {}, {})

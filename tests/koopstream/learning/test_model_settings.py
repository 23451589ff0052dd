"""Settings, alone and against a stream's channels."""

import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from koopstream import RBF, Fourier, Polynomial, Settings
from koopstream.learning.layout import Layout, default_names
from koopstream.learning.settings import overridden


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        *[({"dictionary": spec}, "not a dictionary") for spec in ("", "poly", "poly:x", "linear:2", "rbf:3:1:1")],
        ({"dictionary": "poly:0"}, "degree"),
        ({"dictionary": "rbf:5:nan"}, "sigma"),
        ({"dictionary": np.sin}, "never sent or stored"),
        *[({"delta": delta}, "delta") for delta in (0, -1, np.nan, np.inf, "1", True, np.ones(2))],
        *[({"forgetting": factor}, "forgetting") for factor in (0, 1.01, np.nan)],
        *[({name: value}, name) for name in ("delays", "window", "rank", "warmup") for value in (0, 1.5, True)],
        ({"raw": "no"}, "raw"),
        ({"inputs": [-1]}, "input"),
        ({"window": 5, "forgetting": 0.9}, "exclude each other"),
        ({"dictionary": "rbf:3", "centres": [[0, 0]]}, "do not suit"),
        ({"dictionary": "custom", "centres": 5}, "not a dictionary"),
        ({"delay": 2}, "'delay' is not a model setting"),
        ({"inputs": ["flow"]}, "'flow' is not a channel; the channels are x0, x1"),
        ({"inputs": ["x1", 1]}, "twice"),
        ({"inputs": [0, 1]}, "nothing to predict"),
        ({"rank": 3}, "more than the 2 channels"),
        ({"dictionary": RBF([[0, 0, 0]])}, "3 coordinates"),
    ],
)
def test_a_bad_setting_is_named(values, reason):
    with pytest.raises(ValueError, match=reason):
        Layout(Settings.from_map(values), default_names(2))


@pytest.mark.parametrize("dictionary", [Polynomial(3), RBF(5), RBF([[0.1, 2]], 0.3), Fourier(4, seed=9), "fourier:4:2"])
def test_settings_survive_json(dictionary):
    settings = Settings(dictionary, delta="auto", window=np.int64(9))
    assert Settings.from_map(json.loads(json.dumps(settings.to_map()))) == settings


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.binary(max_size=3) | st.text("rbf:1.e²", max_size=7),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=5,
)


@given(st.sampled_from(list(Settings().to_map())), anything, st.sampled_from(["linear", "rbf:1", "custom"]))
def test_any_value_is_either_refused_or_kept(name, value, dictionary):
    layout = None
    with suppress(ValueError):
        layout = Layout(Settings.from_map({"dictionary": dictionary, name: value}), default_names(2))
    assert layout is None or Settings.from_map(json.loads(json.dumps(layout.settings.to_map()))) == layout.settings


def test_an_override_displaces_what_it_makes_meaningless():
    preset = {"dictionary": "rbf:1", "centres": [[0.0]], "forgetting": 0.9}
    assert overridden(preset, {"dictionary": "linear", "window": 5}) == {"dictionary": "linear", "window": 5}
    assert overridden(preset, {"dictionary": "rbf:1", "delays": 1}) == preset | {"delays": 1}


def test_a_wide_fields_warmup_is_capped_in_bytes():
    layout = Layout(Settings(rank=10), default_names(100_000))
    assert 10 <= layout.warmup <= 2**27 / (2 * 8 * 100_000)

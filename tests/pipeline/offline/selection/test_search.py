"""`--auto` finds the settings of plants whose answers are known, and nothing more."""

import click
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import loadmat
from scipy.signal import lfilter
from support.plants import learned, noisy, rotation

from koopstream import Settings
from koopstream.cli.flags import model_options
from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.learning.layout import default_names
from pipeline.offline.selection.search import flags_of, select

WHITE = np.random.default_rng(0).normal(size=(2, 1500))


def chosen(samples, starts=None, **given):
    return select(Block.of(samples, starts), default_names(samples.shape[1]), given).settings


def free_run_error(model, samples):
    delays = model.settings.delays
    forecast = model.forecast(samples[:delays], len(samples) - delays, inputs=samples[delays:, 0])
    return np.sqrt(np.mean((forecast.values - samples[delays:, 1:]) ** 2))


@pytest.mark.parametrize(
    "samples", [noisy(rotation(0.3, 0.97), 700), WHITE[:1].T, WHITE[:1].T.cumsum(axis=0)], ids=range(3)
)
def test_a_plant_that_needs_nothing_gets_the_defaults(samples):
    assert chosen(samples) == {"dictionary": "linear", "delays": 1, "delta": 1e-4}


@pytest.mark.parametrize("dead_time", [7, 27])
def test_delays_cover_a_dead_time_and_give_the_pole_and_the_gain(dead_time):
    valve = np.sign(WHITE[0, :150]).repeat(10)
    samples = np.column_stack([valve, lfilter([0] * dead_time + [0.2], [1, -0.9], valve + 0.01 * WHITE[1])])
    settings = chosen(samples, inputs=["x0"], dictionary="linear", forgetting=1.0)
    model = learned(samples, **settings).model()
    assert dead_time <= settings["delays"] <= dead_time + 3
    assert model.modes()[0].eigenvalue == pytest.approx(0.9, abs=0.01)
    assert np.linalg.solve(np.eye(len(model.A)) - model.A, model.B)[0, 0] == pytest.approx(2, abs=0.02)


def test_a_nonlinear_plant_gets_its_dictionary_across_gaps_and_missing_values():
    samples = np.column_stack([np.tanh(WHITE[0]), np.zeros(1500)])
    for now in range(1, 1500):
        samples[now, 1] = 0.7 * samples[now - 1, 1] + samples[now - 1, 0] ** 2 + 0.01 * WHITE[1, now]
    shuffled = np.random.default_rng(0).permutation(samples.reshape(30, 50, 2)).reshape(-1, 2)
    shuffled[::97, 0] = np.nan
    settings = chosen(shuffled, np.arange(1500) % 50 == 0, inputs=[0])
    assert (settings["dictionary"], settings["delays"]) == ("poly:2", 1)


def test_a_plant_that_changes_gets_forgetting():
    outputs = np.r_[lfilter([1], [1, -0.9], WHITE[0, :900]), lfilter([2], [1, -0.5], WHITE[0, 900:])]
    samples = np.column_stack([WHITE[0], outputs + 0.01 * WHITE[1]])
    model = learned(samples, **chosen(samples, inputs=[0], dictionary="linear")).model()
    assert model.eigenvalues == pytest.approx([0.5], abs=0.02)


def test_an_unstable_plant_under_feedback_keeps_its_unstable_pole():
    samples = np.zeros((1500, 2))
    for now in range(1, 1500):
        samples[now, 1] = 1.05 * samples[now - 1, 1] + 0.3 * samples[now - 1, 0] + 0.1 * WHITE[1, now]
        samples[now, 0] = -samples[now, 1] + 0.3 * WHITE[0, now]
    model = learned(samples, **chosen(samples, inputs=[0], feedthrough=False, dictionary="linear")).model()
    assert model.eigenvalues == pytest.approx([1.05], abs=0.03)


@pytest.mark.parametrize(
    "given",
    [{"delays": 3, "delta": 0.5}, {"dictionary": "rbf:6", "window": 200}, {"rank": 1, "raw": True, "forgetting": 0.99}],
    ids=str,
)
def test_what_was_given_is_kept_and_the_flags_say_it_all(given):
    sentences = []
    selection = select(Block.of(noisy(rotation(0.3, 0.9), 400)), ["a", "b"], given, sentences.append)
    assert selection.settings.items() >= given.items() and len(sentences) > 2
    assert parsed(selection.flags) == Settings.from_map(selection.settings)


def parsed(flags):
    command = click.command()(model_options(lambda settings: Settings.from_map(settings)))
    return CliRunner().invoke(command, flags, standalone_mode=False, catch_exceptions=False).return_value


def test_every_kind_of_setting_has_its_flag():
    settings = {"inputs": ("u 1", "v"), "angles": ("w",), "feedthrough": False, "keep_outliers": True, "delta": 1e-12}
    assert parsed(flags_of(settings | {"raw": False, "window": None})) == Settings(**settings)


def test_too_few_rows_or_too_many_channels_are_refused():
    with pytest.raises(InputError, match="at least 16 pairs"):
        chosen(WHITE.T[:10])
    with pytest.raises(InputError, match="--rank"):
        chosen(WHITE.repeat(20, axis=0))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [17, 60])
def test_short_flat_and_spiked_records_get_settings(count):
    spiked = WHITE.T[:count].copy()
    spiked[-3] = 1e90
    for samples in (WHITE.T[:count], np.ones((count, 2)), spiked, WHITE.T[:count] * [0, 1]):
        for inputs in ([], [0]):
            assert learned(samples, **chosen(samples, inputs=inputs)).model().pairs > 0


def test_the_tanks_run_freely_within_the_bound(measured):
    table = np.loadtxt(measured / "dataBenchmark.csv", delimiter=",", skiprows=1, usecols=(0, 2, 1, 3))
    model = learned(table[:, :2], **chosen(table[:, :2], inputs=[0])).model()
    assert free_run_error(model, table[:, 2:]) < 0.65


def test_a_polynomial_that_fits_the_drive_but_blows_up_on_other_inputs_is_passed_over(measured):
    files = (loadmat(measured / name) for name in ("DATA_EMPS.mat", "DATA_EMPS_PULSES.mat"))
    training, test = (np.hstack([file["vir"], file["qm"]]) for file in files)
    assert chosen(training, inputs=[0], delays=4, forgetting=1.0)["dictionary"] == "linear"
    model = learned(training, **chosen(training, inputs=[0], delays=8, dictionary="linear", forgetting=1.0)).model()
    assert free_run_error(model, test) < 12.6e-3

import re
import subprocess

import numpy as np
import pytest

from koopstream import Subscriber

PATIENCE = 120


def model_of(stream, address):
    with Subscriber(address, stream=stream) as models:
        return models.receive(PATIENCE)


def true_spring():
    """control_loop.py's two lines of physics, as matrices."""
    dt, mass, stiffness, friction = 0.01, 0.5, 20.0, 0.4
    kick = np.array([[1, 0], [-dt * stiffness / mass, 1 - dt * friction / mass]])
    drift = np.array([[1, dt], [0, 1]])
    return drift @ kick, drift @ [[0], [dt / mass]]


def best_gain(A, B, effort):
    """By dynamic programming over a long horizon."""
    cost = np.eye(len(A))
    for _ in range(2000):
        gain = B.T @ cost @ A / (effort + B.T @ cost @ B)
        cost = np.eye(len(A)) + A.T @ cost @ (A - B @ gain)
    return gain[0]


def test_the_gain_from_the_published_loop_is_the_true_plants(learn, start):
    _, address = learn()
    follower = start("python", "examples/lqr_gain.py", address)
    out = subprocess.check_output(["python", "examples/control_loop.py", address], text=True, timeout=PATIENCE)
    assert out == "499 pairs learned\n"

    A, B = true_spring()
    model = model_of("spring", address)
    np.testing.assert_allclose(model.A[:2, :2], A, atol=1e-4)
    np.testing.assert_allclose(model.B[:2], B, atol=1e-6)

    last = next(line for line in follower.stdout if line.startswith("499 pairs"))
    printed = {name: -float(value) for value, name in re.findall(r"([-+][\d.]+) (\w+)", last)}
    position, velocity = best_gain(A, B, effort=0.01)
    assert printed == pytest.approx({"position": position, "velocity": velocity, "force": 0}, abs=0.002)


def test_a_piped_ring_down_gives_its_two_modes(learn):
    _, address = learn()
    subprocess.run(["sh", "examples/pipe.sh", address], check=True, timeout=PATIENCE)
    model = model_of("ringdown", address)
    assert model.pairs == 1000 - 4
    found = sorted((mode.frequency_hz, mode.growth_rate) for mode in model.modes())
    np.testing.assert_allclose(found, [(3, -0.2), (11, -0.5)], atol=0.005)

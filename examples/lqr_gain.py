"""Follow the model of control_loop.py's spring, and keep an LQR gain up to date. Ctrl-C stops it.

python examples/lqr_gain.py [ADDRESS]
"""

import contextlib
import sys
import time

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_are

from koopstream import Model, Subscriber

EFFORT = 0.01  # the cost of a squared input, where a squared output costs 1


def gain(model: Model) -> NDArray[np.float64]:
    """The G for which u(t + 1) = −G s(t) costs least, where s(t + 1) = A s(t) + B u(t + 1).

    s begins with the newest outputs. The rest of it is history, such as the last input, and costs nothing.
    """
    A, B = model.A, model.B
    Q = np.diag(np.arange(len(A)) < len(model.outputs)).astype(float)
    R = EFFORT * np.eye(B.shape[1])
    P = solve_discrete_are(A, B, Q, R)
    return np.asarray(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), dtype=np.float64)


def main(address: str = "tcp://127.0.0.1:5757") -> None:
    with Subscriber(address, stream="spring") as models:
        for model in models:
            if model.provisional:  # the first few pairs may give a model that no gain can stabilise
                continue
            terms = (f"{-g:+z.3f} {name}" for g, name in zip(gain(model)[0], model.channels, strict=True))
            print(f"{model.pairs} pairs: next force =", *terms, flush=True)
            time.sleep(1)  # a slow reader holds nobody up, and gets the newest model when it next asks


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main(*sys.argv[1:])

"""Publish from a loop of your own: a mass on a spring, shaken by a force.

python examples/control_loop.py [ADDRESS]
"""

import random
import sys
import time

from koopstream import Publisher

DT = 0.01  # s
MASS, STIFFNESS, FRICTION = 0.5, 20.0, 0.4  # kg, N/m, N s/m


def main(address: str = "tcp://127.0.0.1:5757") -> None:
    position = velocity = 0.0
    noise = random.Random(0)
    with Publisher(
        address,
        stream="spring",
        channels=["position", "velocity", "force"],
        units=["m", "m/s", "N"],
        dt=DT,
        settings={"inputs": ["force"]},
    ) as publisher:
        for _ in range(500):
            # An input that only followed the state would be impossible to tell from the plant's own dynamics.
            force = noise.gauss(0.0, 10.0)
            velocity += DT * (force - STIFFNESS * position - FRICTION * velocity) / MASS
            position += DT * velocity
            # The force goes with the state that it led to, so that its effect is in B.
            publisher.send_sample([position, velocity, force])
            time.sleep(DT)
    print(f"{publisher.pairs} pairs learned")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Makes the fixtures that hold later code to a release. Run it with that release's code first on the path:

PYTHONPATH=RELEASE_CHECKOUT:tests python -P tests/support/record_release.py tests/fixtures/release-COMMIT
"""

import json
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import msgpack
import numpy as np
import zmq
from support import surface

from koopstream import Publisher, Subscriber
from pipeline import Learner

STORED_ROWS = 300  # of samples.csv; the tests send the rest
STREAMS = {
    "plain": {},
    "raw": {"raw": True},
    "polynomial": {"dictionary": "poly:2", "delays": 2, "inputs": ["force"]},
    "rbf": {"dictionary": "rbf:8", "delta": "auto"},
    "forgetting": {"forgetting": 0.99},
    "window": {"window": 40},
    "rank": {"rank": 2},
    "warming up": {"warmup": 350},
}
CHANNELS = ["force", "x", "v"]


def record_surface(folder):
    with tempfile.TemporaryDirectory() as scratch:
        found = {"python": surface.python_names(), "commands": surface.commands()}
        found["outputs"] = surface.outputs(Path(scratch))
    lines = (
        f' "{part}": {{\n' + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n }"
        for part, entries in found.items()
    )
    (folder / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_state(folder):
    """A state folder after the first rows, and what the release's K was then and after all of the rows."""
    samples = np.random.default_rng(0).normal(size=(400, 3)).round(4) * [1, 10, 0.1] + [0, 230, 50]
    np.savetxt(folder / "samples.csv", samples, "%.5f", ",", header=",".join(CHANNELS), comments="")
    samples, expected = np.loadtxt(folder / "samples.csv", delimiter=",", skiprows=1), {}
    for moment, rows, state in (("stored", STORED_ROWS, folder / "state"), ("final", len(samples), None)):
        with Learner("tcp://127.0.0.1:*", state_dir=state) as learner:
            for name, settings in STREAMS.items():
                options = {"channels": CHANNELS, "units": ["N", "V", "Hz"], "dt": 0.1, "settings": settings}
                with Publisher(learner.address, name, producer_id="logger", replay=True, **options) as publisher:
                    publisher.send_samples(samples[:rows])
                with Subscriber(learner.address, name, timeout=60) as models:
                    expected[f"{name} {moment}"] = models.receive().K
            if state:
                replay = "produce", "file", folder / "samples.csv", "--connect", learner.address
                subprocess.run([*surface.COMMAND, *replay], check=True)
    np.savez(folder / "expected.npz", **expected)


def converse(address, due=1.7e9):
    """What a producer and a subscriber do, both when it is recorded and when it is played back."""
    rows = np.random.default_rng(1).normal(size=(60, 2))
    options = {"channels": ["a", "b"], "units": ["V", "A"], "dt": 0.5, "settings": {"raw": True}, "timeout": 60}
    with Publisher(address, "pump", producer_id="logger", **options) as publisher:
        assert publisher.position == 0
        publisher.send_samples(rows[:20], due=due)
        publisher.send_sample(rows[20], due=due)
        publisher.new_episode()
        publisher.send_samples(rows[21:40], times=0.5 * np.arange(19), due=due)
        publisher.send(rows[40], rows[41], due=due)
        publisher.send_many(rows[42:51], rows[51:60], due=due)
    with Subscriber(address, "pump", timeout=60) as models:
        return models.receive()


def record_conversation(folder):
    """Every frame of `converse`, as [client, "to learner" or "from learner", bytes], through a relay."""
    frames, done = [], threading.Event()
    with Learner("tcp://127.0.0.1:*") as learner, zmq.Context() as context, context.socket(zmq.ROUTER) as front:
        front.bind("tcp://127.0.0.1:*")
        address, backs = front.last_endpoint.decode(), {}

        def relay():
            while not done.is_set():
                if front.poll(5):
                    peer, frame = front.recv_multipart()
                    if peer not in backs:
                        backs[peer] = context.socket(zmq.DEALER)
                        backs[peer].connect(learner.address)
                    frames.append([("producer", "subscriber")[list(backs).index(peer)], "to learner", frame])
                    backs[peer].send(frame)
                for client, (peer, back) in zip(("producer", "subscriber"), backs.items(), strict=False):
                    while back.poll(0):
                        frames.append([client, "from learner", back.recv()])
                        front.send_multipart([peer, frames[-1][2]])
            for back in backs.values():
                back.close(0)

        thread = threading.Thread(target=relay)
        thread.start()
        converse(address)
        done.set()
        thread.join()
    (folder / "conversation.msgpack").write_bytes(msgpack.packb(frames))


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir(parents=True)
    for record in (record_state, record_conversation, record_surface):
        record(target)

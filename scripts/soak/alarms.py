"""Oscillations planted in one stream, and a webhook that must hear of each under one id."""

import json
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from soak.plant import Plant

STREAM = "swinging"
_FREQUENCIES = 0.11, 0.047, 0.173, 0.071  # cycles a sample, taken in turn; none is a harmonic of another
_CALM_ROWS = 1000  # before each oscillation


class Webhook(ThreadingHTTPServer):
    """Keeps all that is posted to it, on loopback."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.posts = f"http://127.0.0.1:{self.server_address[1]}/alarms", list[dict[str, Any]]()
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def server_close(self) -> None:
        self.shutdown()
        super().server_close()

    def handle_error(self, *_: object) -> None:
        """A monitor that is killed in the middle of a post is part of the trial."""


class _Handler(BaseHTTPRequestHandler):
    server: Webhook

    def do_POST(self) -> None:
        self.server.posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.send_response(204)
        self.end_headers()

    def log_message(self, *_: object) -> None:
        """The trial's own output is its summary."""


class Planter:
    """Keeps each oscillation going until the webhook has its alarm, and then waits for the clearing.

    So no fault can make the pipeline miss one by bad timing, and an alarm that is lost stops the trial.
    """

    def __init__(self, plant: Plant, webhook: Webhook) -> None:
        self._plant, self._webhook = plant, webhook
        self.planted: list[float] = []
        self.winding_up = False
        self._calm_since: int | None = 0  # None from a planting until its clearing

    def _alarms(self, state: str) -> dict[str, float]:
        """The frequency of each oscillation alarm that has been delivered in this state, by its id."""
        ours = (post for post in list(self._webhook.posts) if (post["stream"], post["kind"]) == (STREAM, "oscillation"))
        return {post["id"]: post["frequency_hz"] for post in ours if post["state"] == state}

    @property
    def finished(self) -> bool:
        return bool(self.planted) and self._calm_since is not None

    def tend(self) -> None:
        plant = self._plant
        if self._calm_since is not None:
            if plant.rows > self._calm_since + _CALM_ROWS and not (self.winding_up and self.planted):
                plant.frequency, self._calm_since = _FREQUENCIES[len(self.planted) % len(_FREQUENCIES)], None
                self.planted.append(plant.frequency)
        elif plant.frequency and len(self._alarms("active")) >= len(self.planted):
            plant.frequency = None
        elif not plant.frequency and self._alarms("active").keys() <= self._alarms("cleared").keys():
            self._calm_since = plant.rows

    def audit(self) -> dict[str, int]:
        """How many were planted, how many have no id, and how many ids there are beyond one for each."""
        nearest = (min(_FREQUENCIES, key=lambda each: abs(each - found)) for found in self._alarms("active").values())
        planted, delivered = Counter(self.planted), Counter(nearest)
        return {
            "alarms_planted": planted.total(),
            "alarms_missed": (planted - delivered).total(),
            "alarms_doubled": (delivered - planted).total(),
        }

"""A real MQTT broker on loopback."""

import getpass
import os
import shutil
import socket
import subprocess
from contextlib import contextmanager

import pytest
from support.delivery import PATIENCE, until


def tool(name):
    """The path of a program, without which the test is skipped."""
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    if path is None:
        (pytest.fail if os.environ.get("KOOPSTREAM_TEST_ALL") else pytest.skip)(f"{name} is not installed")
    return path


class Mosquitto:
    def __init__(self, folder, *settings):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self._program, self._configuration, self._process = tool("mosquitto"), folder / "mosquitto.conf", None
        lines = f"user {getpass.getuser()}", "max_queued_messages 0", f"listener {self.port} 127.0.0.1"
        self._configuration.write_text("\n".join([*lines, *(settings or ["allow_anonymous true"])]) + "\n")

    def start(self):
        self._process = subprocess.Popen([self._program, "-c", self._configuration], stderr=subprocess.DEVNULL)
        until(lambda: self._process.poll() is not None or self._listens())
        assert self._process.poll() is None

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def kill(self):
        self._process.kill()
        self._process.wait(PATIENCE)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    @contextmanager
    def publisher(self, prepare=lambda _: None):
        """Gives `publish(topic, payload, retain=False)`, which returns once the broker has the message."""
        from paho.mqtt.client import CallbackAPIVersion, Client

        client = Client(CallbackAPIVersion.VERSION2)
        prepare(client)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        try:
            yield lambda topic, payload, retain=False: client.publish(topic, payload, 1, retain).wait_for_publish(
                PATIENCE
            )
        finally:
            client.disconnect()
            client.loop_stop()

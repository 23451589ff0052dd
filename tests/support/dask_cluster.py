"""A real Dask scheduler with two worker processes on loopback, for tests that may kill one."""

import os
import signal
from contextlib import contextmanager

from koopstream.cluster.dask_client import dask_client


class Cluster:
    def __init__(self, client):
        self.client = client
        self.address = client.scheduler.address

    def workers(self):
        """Process ids by worker address, once both workers are there."""
        self.client.wait_for_workers(2, timeout=120)
        return self.client.run(os.getpid)

    def busy(self):
        """The addresses of the workers that have been given a task."""
        return [address for address, tasks in self.client.processing().items() if tasks]

    def kill(self, pid):
        """End one of `workers()` as a crash would. Dask starts another in its place."""
        os.kill(pid, signal.SIGKILL)


@contextmanager
def two_workers():
    with dask_client(None, workers=2) as client:
        yield Cluster(client)

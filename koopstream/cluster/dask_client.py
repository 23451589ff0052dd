"""A Dask client, either of the user's scheduler or of a cluster on this machine that ends when the client does."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from koopstream.cluster.signals import stop_signals_blocked
from koopstream.errors import InputError, require

_CONNECT_SECONDS = 15
_SETTINGS = {
    # Even without its web page, Dask would serve its metrics and logs over HTTP.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.admin.large-graph-warning-threshold": "1 GB",
}


@contextmanager
def dask_client(scheduler: str | None, workers: int = 1) -> Iterator[Any]:
    """A `distributed.Client` of the scheduler at this address or, for None, of `workers` local processes.

    Each local worker has one thread and listens on loopback only, and is started again if it dies.
    """
    distributed = require("distributed", "cluster", "Running on Dask")
    import dask.config

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_SETTINGS))
        # The client logs a traceback when it loses its scheduler. The caller gets an error, and says so in one line.
        client_log = logging.getLogger("distributed.client")
        stack.callback(client_log.setLevel, client_log.level)
        client_log.setLevel(logging.CRITICAL)
        target = scheduler
        if scheduler is None:
            with stop_signals_blocked():
                cluster = distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,  # Dask would pause or kill a worker for memory that it cannot spill
                    local_directory=stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)),
                    silence_logs=logging.CRITICAL,
                )
                target = stack.enter_context(cluster)
        try:
            if scheduler is not None:
                # A client that fails on a malformed address hangs when it is collected, so that is checked first.
                distributed.comm.get_address_host(scheduler)
            client = distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
        except OSError as error:
            raise ConnectionError(f"no Dask scheduler answers at {scheduler}") from error
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"cannot connect to a Dask scheduler at {scheduler}: {error}") from error
        stack.callback(client.close)
        yield client

"""The predictor as a role: in this process, or split into shards on Dask as a fleet of learners is."""

import logging
import os
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from consumers.listening import batches
from consumers.predictor.scheduling import Predictor
from consumers.predictor.state_folder import StateFolder
from consumers.predictor.warm_up import warm_up
from koopstream.analysis.options import AnalysisOptions
from koopstream.clients.feed import Feed
from koopstream.clients.keys import Keys
from koopstream.clients.link import Context
from koopstream.cluster.dask_client import dask_client
from koopstream.cluster.shards import Shards
from koopstream.errors import InputError

log = logging.getLogger(__name__)

_TOPICS = ("model", "samples", "status", "alarm_state")
_SLICE = 0.02  # seconds of work between two polls, at least
_LONGEST_POLL = 0.1  # seconds
_LONGEST_READING = 0.25  # seconds without work under a flood, after which the work gets as long
_MODEL_INTERVAL_STEP = 0.25  # seconds; streams that get their turns more often than this get every model
_LISTING_PATIENCE = 5.0  # seconds for which a fleet that lacks a shard holds up the analysis at the start
_CONFIRMING = 2.0  # seconds for which a predictor that is stopping waits until its alarms are on the learner's disk


def serve(
    address: str,
    stop: threading.Event,
    options: AnalysisOptions | None = None,
    *,
    streams: Sequence[str] = (),
    state_dir: Path | None = None,
    partition: tuple[int, int] | None = None,
    keys: Keys | None = None,
    context: Context | None = None,
) -> None:
    """Analyse the learner's streams until `stop` is set. `partition` is (index, count), as `Feed` takes it."""
    options = options or AnalysisOptions()
    with ExitStack() as stack:
        folder = None if state_dir is None else stack.enter_context(closing(StateFolder(state_dir)))
        feed = stack.enter_context(Feed(address, _TOPICS, streams, partition=partition, keys=keys, context=context))
        # The feed is read meanwhile, so that no sample is lost while the analysis's code is being compiled.
        warming_up = stack.enter_context(ThreadPoolExecutor(1, "warm-up")).submit(warm_up, options)
        predictor = Predictor(feed, options, folder)
        try:
            _run(feed, predictor, stop, warming_up)
        finally:
            predictor.finish()
        deadline = time.monotonic() + _CONFIRMING
        while feed.unconfirmed and feed.connected and time.monotonic() < deadline:
            feed.messages(_SLICE)


def _run(feed: Feed, predictor: Predictor, stop: threading.Event, warming_up: Future[None]) -> None:
    # Nothing is analysed before the learner has listed its active alarms, or they would be raised a second time.
    working, first_heard, interval, worked = False, None, 0.0, time.monotonic()

    def timeout() -> float:
        return min(predictor.pause(), _LONGEST_POLL) if working and not feed.behind else _SLICE

    for batch in batches(feed, stop, timeout, lambda: working):
        predictor.take(batch)
        if not working:
            first_heard = first_heard or (time.monotonic() if batch else None)
            listed = feed.alarms_listed or bool(first_heard and time.monotonic() > first_heard + _LISTING_PATIENCE)
            if working := listed and warming_up.done():
                warming_up.result()
        # The learner drops the samples that are not read, so while it holds more, reading goes first.
        if working and not (feed.behind and time.monotonic() < worked + _LONGEST_READING):
            predictor.work(max(_SLICE, time.monotonic() - worked if feed.behind else 0.0))
            worked = time.monotonic()
        if (wanted := predictor.spacing // _MODEL_INTERVAL_STEP * _MODEL_INTERVAL_STEP) != interval:
            feed.set_interval(interval := wanted)
        if interval and not feed.behind:
            stop.wait(min(timeout(), _SLICE))  # messages are cheaper to read many at a time


def serve_in_shards(
    address: str,
    stop: threading.Event,
    options: AnalysisOptions,
    *,
    jobs: int | None,
    scheduler: str | None,
    streams: Sequence[str] = (),
    state_dir: Path | None = None,
    keys: Keys | None = None,
) -> None:
    """Share the streams between `jobs` Dask tasks. By default, a scheduler gets one for each of its workers."""
    Feed(address, _TOPICS, streams, keys=keys).close()  # a bad address or key is refused before a cluster starts
    # A worker has its own working folder, so the paths must be absolute.
    keys = keys and Keys(os.path.abspath(keys.key), os.path.abspath(keys.server_key))
    if state_dir is not None:
        state_dir = Path(os.path.abspath(state_dir))
        StateFolder(state_dir).close()
    with dask_client(scheduler, jobs or 1) as client:
        if not jobs and not client.nthreads():
            log.info("waiting for a worker to join %s", scheduler)
        while not (count := jobs or len(client.nthreads())):
            if stop.wait(_LONGEST_POLL):
                return
        log.info("sharing the streams between %d shard(s)", count)
        shards = Shards(client, count, partial(_serve_shard, address, options, streams, state_dir, keys, count))
        try:
            while not stop.wait(_LONGEST_POLL):
                shards.supervise()
        finally:
            shards.stop()


def _serve_shard(
    address: str,
    options: AnalysisOptions,
    streams: Sequence[str],
    state_dir: Path | None,
    keys: Keys | None,
    count: int,
    shard: int,
    stop: threading.Event,
) -> None:
    if state_dir is not None and not state_dir.is_dir():
        raise InputError(f"the worker does not see the state folder {state_dir}")
    serve(address, stop, options, streams=streams, state_dir=state_dir, partition=(shard, count), keys=keys)

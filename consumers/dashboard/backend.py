"""The dashboard's side of the wire: what it has heard from the learner, and what it asks the learner for."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor

from consumers.dashboard.history import History
from consumers.dashboard.overview import Overview
from consumers.dashboard.past import Pasts
from consumers.dashboard.reference import Reference
from consumers.excerpts import fetch_excerpt
from consumers.listening import batches
from consumers.report import Excerpt
from consumers.status_store import TOPICS, StatusStore
from koopstream import Subscriber
from koopstream.clients.feed import Feed
from koopstream.clients.keys import Keys
from koopstream.learning import archive

FRAME_PERIOD = 0.1  # seconds
_STREAMS_A_SECOND = 1000  # for which the overview is made anew
_REQUEST_TIMEOUT = 5.0


class Backend:
    """All that the pages are made from. Only the event loop touches it, while its sockets live on other threads."""

    def __init__(
        self,
        address: str,
        streams: tuple[str, ...] = (),
        keys: Keys | None = None,
        references: Mapping[str, Reference] | None = None,
    ) -> None:
        self.address, self._streams, self._keys, self.references = address, streams, keys, references or {}
        self.store, self.history, self.pasts = StatusStore(), History(), Pasts()
        self._overview: Overview | None = None
        self._model_request, self._excerpt_request = asyncio.Lock(), asyncio.Lock()

    def update(self, batch: Iterable[object], connected: bool, now: float) -> None:
        self.store.update(batch, connected, now)
        self.history.record(self.store, now)
        self.pasts.record(self.store)

    async def follow(self, stop: threading.Event, opened: Callable[[], None]) -> None:
        """Listen to the learner until `stop` is set. `opened` is called once the address and keys prove usable."""
        loop = asyncio.get_running_loop()
        with ThreadPoolExecutor(1, "feed") as thread:
            feed = await loop.run_in_executor(thread, self._open_feed)
            try:
                opened()
                polls = batches(feed, stop, lambda: FRAME_PERIOD)
                # Nothing is polled ahead, so whatever we cannot keep up with is thinned by the learner.
                while (batch := await loop.run_in_executor(thread, lambda: next(polls, None))) is not None:
                    began = time.monotonic()
                    self.update(batch, feed.connected, time.time())
                    await asyncio.sleep(time.monotonic() - began)  # leaves the pages half of the loop's time
            finally:
                await loop.run_in_executor(thread, feed.close)

    def overview(self, now: float) -> Overview:
        """All pages share it. It is made anew once a second, or less often if there are thousands of streams."""
        period = max(1.0, len(self.store.streams) / _STREAMS_A_SECOND)
        if self._overview is None or not 0 <= now - self._overview.made_at < period:
            self._overview = Overview(self.store, self.pasts, now)
        return self._overview

    async def excerpt(self, stream: str, id: str) -> Excerpt | None:
        """The samples that the learner keeps with an alarm, if any. Raises TimeoutError if it does not answer."""
        async with self._excerpt_request:
            return await asyncio.to_thread(fetch_excerpt, self.address, stream, id, self._keys, _REQUEST_TIMEOUT)

    async def model_file(self, stream: str) -> bytes:
        """The stream's current model, as `Model.save` would write it. Raises TimeoutError if none comes."""
        async with self._model_request:  # one at a time, as a model can be large
            return await asyncio.to_thread(self._fetch_model, stream)

    def _open_feed(self) -> Feed:
        return Feed(self.address, TOPICS, self._streams, interval=FRAME_PERIOD, keys=self._keys)

    def _fetch_model(self, stream: str) -> bytes:
        with Subscriber(self.address, stream=stream, timeout=_REQUEST_TIMEOUT, keys=self._keys) as models:
            return archive.encode(models.receive().record())

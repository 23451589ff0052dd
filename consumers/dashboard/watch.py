"""The dashboard's side of the wire: what it has heard from the learner, and what it asks for."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from consumers.dashboard.history import History
from consumers.listening import batches
from consumers.status_store import StatusStore, StreamState
from koopstream import Subscriber
from koopstream.clients.feed import Feed
from koopstream.clients.keys import Keys
from koopstream.learning import archive

FRAME_PERIOD = 0.1
_RANKING_PERIOD = 1.0
_MODEL_TIMEOUT = 5.0


class Watch:
    """Sockets live on threads of their own. The board and the history belong to the event loop, and need no lock."""

    def __init__(self, address: str, streams: tuple[str, ...] = (), keys: Keys | None = None) -> None:
        self.address, self._streams, self._keys = address, streams, keys
        self.store, self.history = StatusStore(), History()
        self._ranking: list[StreamState] = []
        self._ranked_at = 0.0
        self._download = asyncio.Lock()

    async def follow(self, stop: threading.Event, opened: Callable[[], None]) -> None:
        """Keep the board up to date until `stop` is set. `opened` is called once the address and keys prove usable."""
        loop = asyncio.get_running_loop()
        with ThreadPoolExecutor(1, "feed") as thread:
            feed = await loop.run_in_executor(thread, self._open_feed)
            try:
                opened()
                polls = batches(feed, stop, lambda: FRAME_PERIOD)
                # Nothing is polled ahead, so whatever we cannot keep up with is thinned by the learner.
                while (batch := await loop.run_in_executor(thread, lambda: next(polls, None))) is not None:
                    began, now = time.monotonic(), time.time()
                    self.store.update(batch, feed.connected, now)
                    self.history.record(self.store, now)
                    await asyncio.sleep(time.monotonic() - began)  # leaves the pages half of the loop's time
            finally:
                await loop.run_in_executor(thread, feed.close)

    def worst_first(self, now: float) -> list[StreamState]:
        """The board's order, worked out once for all pages."""
        if not self._ranking or not 0 <= now - self._ranked_at < _RANKING_PERIOD:
            self._ranking, self._ranked_at = self.store.worst_first(now), now
        return self._ranking

    async def model_file(self, stream: str) -> bytes:
        """The stream's current model, as `Model.save` would write it. Raises TimeoutError if none comes."""
        async with self._download:  # a model can be large
            return await asyncio.to_thread(self._fetch_model, stream)

    def _open_feed(self) -> Feed:
        return Feed(self.address, ("status", "report", "alarm"), self._streams, interval=FRAME_PERIOD, keys=self._keys)

    def _fetch_model(self, stream: str) -> bytes:
        with Subscriber(self.address, stream=stream, timeout=_MODEL_TIMEOUT, keys=self._keys) as models:
            return archive.encode(models.receive().record())

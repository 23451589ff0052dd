"""The web server: the page, its events, the downloads, /metrics and /healthz."""

import asyncio
import contextlib
import logging
import os
import re
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from importlib import resources
from pathlib import Path
from urllib.parse import quote

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from consumers.dashboard.access import Access
from consumers.dashboard.backend import FRAME_PERIOD, Backend
from consumers.dashboard.frames import FrameBuilder
from consumers.dashboard.metrics import Snapshot, StatusCollector
from consumers.dashboard.review import excerpt_csv, excerpt_fields
from consumers.dashboard.timeline import excerpt_times
from consumers.report import Excerpt
from koopstream.text import json_line
from koopstream.wire.codec import checked_name

log = logging.getLogger(__name__)

MOST_PAGES = 64
STALL_TIMEOUT = 30.0  # seconds for which a page may leave a frame unread
# Browsers send a host's cookies to all of its ports, so other programs' cookies can make that header long.
_LONGEST_HEADER = 64 << 10

_STATIC = Path(__file__).with_name("static")
# Given here because the system's own table may call a script plain text, which browsers will not run.
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = {
    # Plotly styles its elements inline, and paints a heat map as an image.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "private, no-cache",
}


def serve(backend: Backend, access: Access, port: int, stop: threading.Event, announce: Callable[[str], None]) -> None:
    """Serve until `stop` is set. `announce` gets the page's URL once the server listens."""

    async def run() -> None:
        app = application(backend, access)
        # With our own logger, a request that is not HTTP costs one line and no traceback.
        runner = web.AppRunner(app, logger=log, access_log=None, handler_cancellation=True, shutdown_timeout=0.2)
        await runner.setup()
        try:
            url = await _listen(runner, access.host, port)
            if access.needs_token:
                log.info("a browser must add ?token=SECRET to the page's address, the first time")
            await backend.follow(stop, opened=lambda: announce(url))
        finally:
            await runner.cleanup()

    asyncio.run(run())


async def _listen(runner: web.AppRunner, host: str, port: int) -> str:
    name = f"[{host}]" if ":" in host else host
    try:
        await web.TCPSite(runner, host, port).start()
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
        raise OSError(f"cannot listen on {name}:{port}: {reason}; see --port and --host") from error
    return f"http://{name}:{runner.addresses[0][1]}/"


def application(backend: Backend, access: Access) -> web.Application:
    handlers = _Handlers(backend)
    app = web.Application(middlewares=[access.middleware()], handler_args={"max_field_size": _LONGEST_HEADER})
    app.on_response_prepare.append(_add_headers)
    files = {f"/static/{path.name}": path for path in _STATIC.iterdir() if path.suffix in _TYPES}
    files["/"] = files.pop("/static/index.html")
    files["/plotly.js"] = Path(str(resources.files("plotly") / "package_data" / "plotly.min.js"))
    app.add_routes(web.get(route, _file(path)) for route, path in files.items())
    app.router.add_get("/events", handlers.events, allow_head=False)
    app.router.add_get("/model", handlers.model)
    app.router.add_get("/excerpt", handlers.excerpt)
    app.router.add_get("/excerpt.csv", handlers.excerpt_csv)
    app.router.add_get("/metrics", handlers.metrics)
    app.router.add_get("/healthz", handlers.health)
    return app


class _Handlers:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._pages = asyncio.Semaphore(MOST_PAGES)
        self._collector = StatusCollector(backend.store)

    async def events(self, request: web.Request) -> web.StreamResponse:
        if self._pages.locked():
            raise web.HTTPServiceUnavailable(text=f"{MOST_PAGES} pages are open already.\n")
        frames = FrameBuilder(self._backend, request.query)
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"})
        async with self._pages:
            with contextlib.suppress(ConnectionError, TimeoutError):
                await response.prepare(request)
                while True:
                    # The next frame is made only once this one has gone, so a stalled page holds one frame at most.
                    if frame := frames.frame(time.time()):
                        async with asyncio.timeout(STALL_TIMEOUT):
                            await response.write(f"data: {json_line(frame)}\n\n".encode())
                    await asyncio.sleep(FRAME_PERIOD)
        if request.transport:
            request.transport.abort()  # closing would wait for the page to read
        return response

    async def model(self, request: web.Request) -> web.Response:
        stream = self._known_stream(request, "/model?stream=NAME")
        try:
            content = await self._backend.model_file(stream)
        except (TimeoutError, ValueError) as error:
            raise web.HTTPServiceUnavailable(text=f"The learner sent no model: {error}\n") from error
        return web.Response(body=content, headers=_attachment(stream, "model", "npz"))

    async def excerpt(self, request: web.Request) -> web.Response:
        """An alarm without samples gives null, as the page expects that of alarms about the pipeline."""
        excerpt = await self._excerpt(request)
        return web.json_response(excerpt and excerpt_fields(excerpt), dumps=json_line)

    async def excerpt_csv(self, request: web.Request) -> web.Response:
        excerpt = await self._excerpt(request)
        if excerpt is None:
            raise web.HTTPNotFound(text="The learner keeps no samples for this alarm.\n")
        name = f"{request.query['stream'][:30]}-{request.query['id']}"
        return web.Response(
            text=excerpt_csv(excerpt), content_type="text/csv", headers=_attachment(name, "event", "csv")
        )

    async def metrics(self, _request: web.Request) -> web.Response:
        # With thousands of streams, writing the text takes long enough to stall the pages, so a thread does it.
        text = await asyncio.to_thread(generate_latest, Snapshot(self._collector))
        return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def health(self, _request: web.Request) -> web.Response:
        """The status code is 200 whatever ails the other roles, as restarting the dashboard would not mend them."""
        store = self._backend.store
        troubled = any(state.status and state.status.trouble for state in store.streams.values())
        failing = troubled or any(alarm.kind == "checkpoint" for alarm in store.pipeline_alarms.active)
        roles = {"learner": store.learner, "predictor": store.predictor(time.time())}
        return web.json_response({"status": "ok", **roles, "checkpoints": "failing" if failing else "ok"})

    async def _excerpt(self, request: web.Request) -> Excerpt | None:
        usage = f"{request.path}?stream=NAME&id=ID"
        stream = self._known_stream(request, usage)
        try:
            id = checked_name(request.query.get("id"), "the alarm's id")
        except ValueError as error:
            raise web.HTTPBadRequest(text=f"Ask for {usage}: {error}\n") from error
        try:
            excerpt = await self._backend.excerpt(stream, id)
        except (TimeoutError, ValueError) as error:
            raise web.HTTPServiceUnavailable(text=f"The learner sent no samples: {error}\n") from error
        state = self._backend.store.streams.get(stream)
        pairs = next((alarm.pairs for alarm in state.alarms if alarm.id == id), 0) if state else 0
        return excerpt and replace(excerpt, times=excerpt_times(excerpt, pairs))

    def _known_stream(self, request: web.Request, usage: str) -> str:
        """The stream that a request names, provided that the learner can be asked about it."""
        stream, store = request.query.get("stream", ""), self._backend.store
        if stream not in store.streams:
            raise web.HTTPNotFound(text=f"There is no such stream. Ask for {usage}.\n")
        if store.learner != "live":
            raise web.HTTPServiceUnavailable(text="The learner does not answer.\n")
        return stream


def _attachment(name: str, fallback: str, suffix: str) -> dict[str, str]:
    file = quote(re.sub(r"[^\w.-]+", "_", name).strip("._")[:60] or fallback) + f".{suffix}"
    return {"Content-Disposition": f"attachment; filename=\"{file}\"; filename*=UTF-8''{file}"}


def _file(path: Path) -> Handler:
    async def send(_request: web.Request) -> web.FileResponse:
        return web.FileResponse(path, headers={"Content-Type": f"{_TYPES[path.suffix]}; charset=utf-8"})

    return send


async def _add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)

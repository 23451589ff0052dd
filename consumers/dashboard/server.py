"""The web server: the page, its events, the model download, /metrics and /healthz."""

import asyncio
import contextlib
import logging
import os
import re
import threading
import time
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from urllib.parse import quote

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from consumers.dashboard.access import Access
from consumers.dashboard.frames import Viewer
from consumers.dashboard.metrics import StatusCollector
from consumers.dashboard.watch import FRAME_PERIOD, Watch
from koopstream.text import json_line

log = logging.getLogger(__name__)

MOST_PAGES = 64
STALL_TIMEOUT = 30.0  # seconds for which a page may leave a frame unread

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


def serve(watch: Watch, access: Access, port: int, stop: threading.Event, announce: Callable[[str], None]) -> None:
    """Serve until `stop` is set. `announce` gets the page's URL once the server listens."""

    async def run() -> None:
        app = application(watch, access)
        # With our own logger, a request that is not HTTP costs one line and no traceback.
        runner = web.AppRunner(app, logger=log, access_log=None, handler_cancellation=True, shutdown_timeout=0.2)
        await runner.setup()
        try:
            url = await _listen(runner, access.host, port)
            if access.needs_token:
                log.info("a browser must add ?token=SECRET to the page's address, the first time")
            await watch.follow(stop, opened=lambda: announce(url))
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


def application(watch: Watch, access: Access) -> web.Application:
    answers = _Answers(watch)
    app = web.Application(middlewares=[access.middleware()])
    app.on_response_prepare.append(_add_headers)
    files = {f"/static/{path.name}": path for path in _STATIC.iterdir() if path.suffix in _TYPES}
    files["/"] = files.pop("/static/index.html")
    files["/plotly.js"] = Path(str(resources.files("plotly") / "package_data" / "plotly.min.js"))
    app.add_routes(web.get(route, _file(path)) for route, path in files.items())
    app.router.add_get("/events", answers.events, allow_head=False)
    app.router.add_get("/model", answers.model)
    app.router.add_get("/metrics", answers.metrics)
    app.router.add_get("/healthz", answers.health)
    return app


class _Answers:
    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self._pages = asyncio.Semaphore(MOST_PAGES)
        self._registry = CollectorRegistry()
        self._registry.register(StatusCollector(watch.store))

    async def events(self, request: web.Request) -> web.StreamResponse:
        if self._pages.locked():
            raise web.HTTPServiceUnavailable(text=f"{MOST_PAGES} pages are open already.\n")
        viewer = Viewer(self._watch, request.query)
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"})
        async with self._pages:
            with contextlib.suppress(ConnectionError, TimeoutError):
                await response.prepare(request)
                while True:
                    # The next frame is made only once this one has gone, so a stalled page holds one frame at most.
                    if frame := viewer.frame(time.time()):
                        async with asyncio.timeout(STALL_TIMEOUT):
                            await response.write(f"data: {json_line(frame)}\n\n".encode())
                    await asyncio.sleep(FRAME_PERIOD)
        if request.transport:
            request.transport.abort()  # closing would wait for the page to read
        return response

    async def model(self, request: web.Request) -> web.Response:
        stream, store = request.query.get("stream", ""), self._watch.store
        if stream not in store.streams:
            raise web.HTTPNotFound(text="There is no such stream. Ask for /model?stream=NAME.\n")
        if store.learner != "live":
            raise web.HTTPServiceUnavailable(text="The learner does not answer.\n")
        try:
            content = await self._watch.model_file(stream)
        except (TimeoutError, ValueError) as error:
            raise web.HTTPServiceUnavailable(text=f"The learner sent no model: {error}\n") from error
        name = re.sub(r"[^\w.-]+", "_", stream).strip("._")[:60] or "model"
        disposition = f"attachment; filename=\"{quote(name)}.npz\"; filename*=UTF-8''{quote(name)}.npz"
        return web.Response(body=content, headers={"Content-Disposition": disposition})

    async def metrics(self, _request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._registry), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def health(self, _request: web.Request) -> web.Response:
        """200 even while the learner is away: restarting the dashboard would not bring it back."""
        store = self._watch.store
        return web.json_response({"status": "ok", "learner": store.learner, "predictor": store.predictor(time.time())})


def _file(path: Path) -> Handler:
    async def send(_request: web.Request) -> web.FileResponse:
        return web.FileResponse(path, headers={"Content-Type": f"{_TYPES[path.suffix]}; charset=utf-8"})

    return send


async def _add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)

"""A webhook on loopback whose answers a test scripts."""

import json
import threading
from collections import deque
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SECRET = "hooks/T0-s3cret"


class Hook(ThreadingHTTPServer):
    """Answers with the next of `script`, and then with `usual`: a status, "hang", "trickle" or "drop"."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/{SECRET}"
        self.script, self.usual = deque(), 200
        self.requests, self.taken = [], []  # (path, headers, body) of all; the bodies that got a 200
        self.closing = threading.Event()

    def events(self):
        return [(body["id"], body["state"]) for body in self.taken]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        hook, body = self.server, json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        answer = hook.script.popleft() if hook.script else hook.usual
        answer = answer(body) if callable(answer) else answer
        hook.requests.append((self.path, self.headers, body))
        if answer == "hang":
            hook.closing.wait()
        elif answer == "trickle":
            with suppress(OSError):
                self.wfile.write(b"HTTP/1.1 200 OK\r\nX-Slow: ")
                while not hook.closing.wait(0.02):
                    self.wfile.write(b"z")
        elif answer != "drop":
            if answer == 200:
                hook.taken.append(body)
            self.send_response(answer)
            self.send_header("Location", "/elsewhere")
            self.send_header("Content-Length", "0")
            self.end_headers()

    def do_GET(self):
        self.server.requests.append((self.path, self.headers, None))
        self.send_error(404)

    def log_message(self, *_):
        pass


@contextmanager
def webhook_server():
    with Hook() as hook:
        threading.Thread(target=hook.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield hook
        finally:
            hook.closing.set()
            hook.shutdown()

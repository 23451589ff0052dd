"""Single questions to a learner or a fleet, each on a connection of its own."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

from koopstream.clients import routes
from koopstream.clients.keys import Keys
from koopstream.clients.link import Change, Context, Link
from koopstream.clients.routes import Routes
from koopstream.errors import Refused
from koopstream.wire import codec
from koopstream.wire.messages import Answer, Excerpt, Refusal

PATIENCE = 10.0  # seconds


def request(
    address: str,
    verb: str,
    stream: str | None = None,
    settings: dict[str, Any] | None = None,
    *,
    rehearse: bool = False,
    keys: Keys | None = None,
    context: Context | None = None,
    timeout: float = PATIENCE,
) -> list[Answer]:
    """The answer of the stream's learner or, without a stream, of every learner. It is never sent twice.

    With `rehearse`, nothing is changed, and the answer says what is at stake.
    """
    frame = codec.encode("request", verb=verb, stream=stream, settings=settings or {}, rehearse=rehearse)
    answers: list[Answer] = _ask(address, stream, frame, keys, context, timeout)
    for answer in answers:
        if answer.error:
            raise Refused(answer.error)
    return answers


def known_producers(
    address: str, stream: str, *, keys: Keys | None = None, context: Context | None = None, timeout: float = PATIENCE
) -> list[tuple[str, int, bytes | None]]:
    """The id, the position and the newest bookmark of each producer of the stream that has an id, the newest last."""
    return request(address, "producers", stream, keys=keys, context=context, timeout=timeout)[0].producers


def fetch_excerpt(
    address: str,
    stream: str,
    id: str,
    *,
    keys: Keys | None = None,
    context: Context | None = None,
    timeout: float = PATIENCE,
) -> dict[str, Any] | None:
    """The body of an alarm's excerpt, or None if the learner has none. Raises TimeoutError if no learner answers."""
    frame = codec.encode("get_excerpt", stream=stream, id=codec.checked_name(id, "an alarm's id"))
    excerpt: Excerpt = _ask(address, stream, frame, keys, context, timeout)[0]
    return excerpt.body


def _ask(
    address: str, stream: str | None, frame: bytes, keys: Keys | None, context: Context | None, timeout: float
) -> list[Any]:
    if stream is not None:
        codec.checked_name(stream, "the stream's name")
    with contextlib.closing(Routes(address, keys, context, quiet=True)) as found:
        waiting = _connect(found, stream, timeout)
        for link in waiting:
            link.send(frame)
        answers, give_up_at = [], math.inf  # there is no time limit while the learner answers pings
        for batch in _batches(found):
            for link, message, _ in batch:
                if link not in waiting:
                    continue
                if isinstance(message, Answer | Excerpt):
                    answers.append(message)
                    waiting.remove(link)
                elif isinstance(message, Refusal):
                    raise Refused(f"the learner at {link.address} refused the request: {message.reason[:500]}")
                elif message is Change.DOWN:
                    give_up_at = min(give_up_at, time.monotonic() + timeout)
            if not waiting:
                break
            if time.monotonic() >= give_up_at:
                raise TimeoutError(f"the learner at {found.address} went away without answering; it may have done it")
        return answers


def _connect(found: Routes, stream: str | None, timeout: float) -> set[Link]:
    deadline = time.monotonic() + timeout
    for _ in _batches(found):
        links = found.links if stream is None else [found.link_for(stream)]
        if all(link is not None and link.up for link in links):
            return {link for link in links if link is not None}
        if time.monotonic() >= deadline:
            break
    which = "a shard of the fleet does not answer" if len(found.links) > 1 else "no learner answers"
    raise TimeoutError(f"{which} at {found.address} after {timeout:g} s: start it, or give its address with --connect")


def _batches(found: Routes) -> Iterator[list[tuple[Link, object, int]]]:
    while True:
        yield found.receive()
        routes.wait(found.descriptors(), 0.05)

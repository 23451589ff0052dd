"""Fetching the samples round an alarm from the learner, which keeps them with the alarm."""

from consumers.report import Excerpt
from koopstream.clients import requests
from koopstream.clients.keys import Keys


def fetch_excerpt(address: str, stream: str, id: str, keys: Keys | None = None, timeout: float = 5.0) -> Excerpt | None:
    """The excerpt of this alarm, or None if the learner has none. It blocks, and any thread may call it.

    Raises TimeoutError if no learner answers in `timeout` seconds, and InputError for a malformed excerpt.
    """
    body = requests.fetch_excerpt(address, stream, id, keys=keys, timeout=timeout)
    return None if body is None else Excerpt.from_body(body)

"""The messages of docs/protocol.md as types. A frame is checked once, by `read`, and is trusted from then on."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, ValidationError, convert, field

from koopstream.learning.arrays import Array
from koopstream.wire import codec
from koopstream.wire.codec import Count, Fields, Name, NameOrEmpty, Number, Positive, Time

LONGEST_BOOKMARK = 4096  # bytes

AlarmPhase = Literal["active", "cleared"]
Names = Annotated[list[Name], Meta(description="an array of names of 1 to 256 characters")]
Units = Annotated[list[NameOrEmpty], Meta(description="an array of texts of at most 256 characters")]
Bookmark = Annotated[bytes, Meta(max_length=LONGEST_BOOKMARK, description="binary of at most 4,096 bytes")]


class Message(Struct, frozen=True):
    """The base of all messages."""


# From a client to the learner.


class Ping(Message, frozen=True):
    number: Count = 0


class Bye(Message, frozen=True):
    session: Count | None = None


class Open(Message, frozen=True):
    session: Count
    stream: Name
    instance: Name
    channels: Names | Count
    producer: Name | None = None
    units: Units | None = None
    dt: Positive | None = None
    settings: dict[str, Any] = {}
    first: Count | None = None
    replay: bool = False


class Sequenced(Message, frozen=True):
    """The fields that place a message among its producer's rows."""

    type: str
    session: Count
    seq: Count


class Rows(Sequenced, frozen=True, gc=False):
    """`pairs` or `samples`."""

    rows: Count
    data: bytes
    due: Time | None = None
    interrupted: bool = field(default=False, name="break")
    dropped: Count = 0
    times: bytes = b""
    labels: bool = False
    missing: bool = False
    bookmark: Bookmark | None = None


class Sync(Sequenced, frozen=True):
    """`sync` or `end`."""

    hurry: bool = False
    keep_held: bool = False
    error: str = ""


class Subscribe(Message, frozen=True):
    topics: Names
    streams: Names = []
    credit: Count | None = None
    interval: Number = 0.0
    missing: bool = False
    partition: tuple[Count, Annotated[int, Meta(ge=1, le=codec.MOST)]] | None = None
    reader: Name | None = None


class Credit(Message, frozen=True):
    size: Count = field(name="bytes")
    interval: Number | None = None


class Announced(Message, frozen=True):
    stream: NameOrEmpty
    id: Name
    state: AlarmPhase


class GetExcerpt(Message, frozen=True):
    stream: Name
    id: Name


class Request(Message, frozen=True):
    verb: Literal["list", "producers", "export", "set", "reset", "delete"]
    stream: Name | None = None
    settings: dict[str, Any] = {}
    rehearse: bool = False


# From a predictor to the learner, and on to subscribers.


class Report(Message, frozen=True):
    stream: Name
    body: dict[Any, Any]


class Alarm(Message, frozen=True):
    stream: Name
    id: Name
    body: dict[Any, Any]


class Excerpt(Message, frozen=True):
    """The samples round an alarm, as a predictor posted them. `body` is None if the learner has none."""

    stream: Name
    id: Name
    body: dict[Any, Any] | None = None


# From the learner to a client.


class Pong(Message, frozen=True):
    number: Count
    known: bool
    max_bytes: Count
    refused: Count
    trouble: str = ""
    shards: list[str | None] = []


class Ack(Message, frozen=True):
    session: Count
    learned: Count
    durable: Count
    pairs: Count
    ended: bool = False


class Opened(Ack, frozen=True, kw_only=True):
    position: Count
    lost: Count
    epoch: Count
    keeps: bool
    bookmark: tuple[Count, bytes] | None = None


class Reopen(Message, frozen=True):
    session: Count


class Refusal(Message, frozen=True):
    """`refused`. With a `count` of 0 nothing was refused, and the reason is news for the producer."""

    reason: str
    session: Count | None = None
    final: bool = False
    count: Count = 1


class Answer(Message, frozen=True):
    """To a `Request`."""

    error: str = ""
    text: str = ""
    streams: list[dict[str, Any]] = []
    producers: list[tuple[Name, Count, bytes | None]] = []
    file: bytes = b""


class ModelMessage(Message, frozen=True):
    stream: Name
    epoch: Count
    counter: Count
    pairs: Count
    delta: Positive
    provisional: bool
    lifting: bytes
    K: Array
    factor: Array
    readout: Array | None = None
    dt: Positive | None = None
    due: Number | None = None


class SamplesMessage(Message, frozen=True):
    stream: Name
    producer: Name
    epoch: Count
    index: Count
    next: Count
    pairs: Count
    values: Array
    starts: list[Count]
    due: Number | None = None
    times: Array | None = None
    set_aside: Array | None = None
    created: Count = 0


class AlarmStateMessage(Message, frozen=True):
    stream: NameOrEmpty
    id: Name
    body: dict[Any, Any]
    announced: AlarmPhase | None = None
    excerpt: Count = 0


class AlarmsListed(Message, frozen=True):
    """Follows the alarms that a subscription begins with."""

    keeps: bool = False


class Noted(Message, frozen=True):
    stream: Name
    id: Name
    state: AlarmPhase


TO_LEARNER: Mapping[str, type[Message]] = {
    "ping": Ping,
    "bye": Bye,
    "open": Open,
    "pairs": Rows,
    "samples": Rows,
    "sync": Sync,
    "end": Sync,
    "subscribe": Subscribe,
    "credit": Credit,
    "report": Report,
    "alarm": Alarm,
    "excerpt": Excerpt,
    "get_excerpt": GetExcerpt,
    "announced": Announced,
    "request": Request,
}


def read(fields: Fields, types: Mapping[str, type[Any]]) -> Any:
    """The typed message that the fields from `codec.decode` hold, or None if their type is not among `types`."""
    kind = types.get(fields["type"])
    # Rows come by the hundred thousand a second, and `checked` takes three times as long as a plain conversion. That
    # would accept text as base64, so it serves only a message with no optional field but `due`, and binary data.
    if kind is Rows and len(fields) == 7 and "due" in fields and type(fields.get("data")) is bytes:
        try:
            return convert(fields, Rows)
        except ValidationError:
            pass
    return None if kind is None else codec.checked(kind, fields)

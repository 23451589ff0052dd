"""Dataclasses to the bodies of reports and alarms, and back. Their annotations are the checks."""

from typing import Annotated, Any, TypeVar

import numpy as np
from msgspec import Meta

from koopstream.wire import codec

LONGEST_TEXT = 500  # characters; the rest is cut off
LONGEST_LIST = 1000

Count = codec.Count
Text = Annotated[str, Meta(max_length=LONGEST_TEXT)]
SHORT = Meta(max_length=LONGEST_LIST)  # for a tuple: Annotated[tuple[Text, ...], SHORT]

_Typed = TypeVar("_Typed")


def to_body(value: Any) -> Any:
    """`value` in msgpack's types and real arrays. A complex number becomes its real and imaginary parts."""
    if isinstance(value, str):
        return value[:LONGEST_TEXT]
    if isinstance(value, np.ndarray):
        return np.ascontiguousarray(value).view(float).reshape(-1, 2) if value.dtype == np.complex128 else value
    if isinstance(value, tuple):
        return [to_body(item) for item in value]
    if hasattr(value, "__dataclass_fields__"):  # many times quicker than `is_dataclass`
        return {name: to_body(item) for name, item in vars(value).items()}
    return value


def from_body(kind: type[_Typed], body: Any, name: str) -> _Typed:
    """The dataclass `kind` that `body` holds, or a BadMessage that names the field, as `name.field`."""
    return codec.checked(kind, body, name, LONGEST_TEXT)

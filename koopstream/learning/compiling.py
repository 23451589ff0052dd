"""The project's decorators for numba, with a disk cache that can be trusted.

numba's own cache looks only at the file that defines a function, and raises an error when one of its files is damaged.
Here a cached kernel is used only if its bytes are whole and everything that went into it is unchanged. In every other
case it is compiled again. This builds on numba's internals, which is one reason why its version is bounded.
"""

# mypy: disable-error-code="no-untyped-call"

import hashlib
import logging
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

from koopstream.learning import arrays

log = logging.getLogger(__name__)

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function, signature: Any = None, nogil: bool = False, allocates: bool = True) -> _Function:
    """Compile `function` with numba, and keep the machine code on disk for later runs.

    Without a `signature`, it is compiled at the first call with each combination of argument types. With one, it is
    compiled now, for those types alone. `nogil` lets other threads run meanwhile. A function that never `allocates` an
    array is quicker to call, as it counts no references. Division by zero follows numpy.
    """
    options: dict[str, Any] = {"nogil": nogil, "error_model": "numpy", "_nrt": allocates, "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    with suppress(RuntimeError, OSError):  # no folder for the cache can be written, as for a service without a home
        dispatcher._cache = _Cache(function)
    if signature is not None:
        dispatcher.compile(signature)
        dispatcher.disable_compile()
    return cast(_Function, dispatcher)


def inlined(function: _Function) -> _Function:
    """Compile a helper into the kernels that call it. It counts no references, so it must not allocate arrays."""
    options: dict[str, Any] = {"forceinline": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(**options)(function))


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(function, self.cache_path, self._impl.filename_base)


class _CheckedFiles(IndexDataCacheFile):
    """numba's index and data files. Each data file carries a digest of its own bytes, its key and its sources."""

    def __init__(self, function: Callable[..., Any], folder: str, name: str) -> None:
        super().__init__(folder, name, source_stamp=None)
        self._function = function

    @cached_property
    def _sources(self) -> bytes:
        # This waits for the first call, as a kernel may use helpers that are defined below it.
        shared = [_file_digest(__file__), _file_digest(arrays.__file__)]
        return hashlib.sha256(b"".join([*shared, *_ingredients(self._function, set())])).digest()

    def _digest(self, key: Any, payload: bytes) -> bytes:
        return hashlib.sha256(self._sources + repr(key).encode() + payload).digest()

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # there is no entry, or its pickle is damaged, which can fail in almost any way
            digest, payload = super().load(key)
            if digest == self._digest(key, payload):
                return pickle.loads(payload)
        _announce_compiling()
        return None

    def save(self, key: Any, data: Any) -> None:
        payload = dumps(data)
        with suppress(OSError):  # a full or read-only disk costs only the time to compile again
            super().save(key, (self._digest(key, payload), payload))

    def _load_index(self) -> Any:
        try:
            return dict(super()._load_index())
        except Exception:
            return {}


@cache
def _announce_compiling() -> None:
    """Tell a person at a terminal why nothing seems to happen, once in each process."""
    if sys.stderr is not None and sys.stderr.isatty():
        log.info("compiling the numerical kernels; this happens once, and takes up to half a minute")


def _ingredients(value: Any, seen: set[int]) -> Iterator[bytes]:
    """What numba builds into a kernel for `value`: a constant's value, or a function's file and all that it names."""
    value = getattr(value, "py_func", None) or getattr(value, "_defn", value)  # a compiled function, or an intrinsic
    if isinstance(value, bool | int | float | complex | str | np.generic):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield value.tobytes()
    elif isinstance(value, tuple):
        for item in value:
            yield from _ingredients(item, seen)
    elif isinstance(value, FunctionType) and id(value) not in seen:
        seen.add(id(value))
        yield _file_digest(value.__code__.co_filename)
        names = sorted(set(_names(value.__code__)))
        for used in (value.__globals__[name] for name in names if name in value.__globals__):
            if not isinstance(used, ModuleType):
                yield from _ingredients(used, seen)
            elif used.__name__.partition(".")[0] not in ("math", "numpy", "numba", "llvmlite"):
                yield from _ingredients(tuple(vars(used).get(name) for name in names), seen)


def _names(code: CodeType) -> Iterator[str]:
    """The global and attribute names that `code` uses, with those of the functions nested in it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


@cache
def _file_digest(path: str) -> bytes:
    try:
        return hashlib.sha256(Path(path).read_bytes()).digest()
    except OSError:
        return b""

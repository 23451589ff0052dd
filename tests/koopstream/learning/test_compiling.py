"""The kernels' disk cache never serves damaged or stale code."""

import importlib
import sys

import pytest

from koopstream.learning import compiling

SOURCES = {
    "cached_limits": "FACTOR = 2.0\n",
    "cached_helper": (
        "from koopstream.learning.compiling import inlined\n@inlined\ndef shifted(x):\n    return x + 1.0\n"
    ),
    "cached_kernel": (
        "from cached_helper import shifted\nfrom cached_limits import FACTOR\n"
        "from koopstream.learning.compiling import compiled\n"
        "@compiled\ndef kernel(x):\n    return FACTOR * shifted(x)\n"
    ),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Imports the kernel as a new process would, and gives kernel(1) and whether it came from the cache."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    for name, text in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(text)

    def afresh():
        compiling._file_digest.cache_clear()
        kernel = importlib.import_module("cached_kernel").kernel
        result = kernel(1.0), bool(kernel.stats.cache_hits)
        for name in SOURCES:
            del sys.modules[name]
        return result

    assert [afresh(), afresh()] == [(4.0, False), (4.0, True)]
    return afresh


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_file_is_replaced(run, tmp_path, suffix):
    (path,) = tmp_path.rglob(f"*.{suffix}")
    whole = path.read_bytes()
    middle = len(whole) // 2
    for damaged in (b"", whole[:middle], whole[:middle] + bytes(64) + whole[middle + 64 :]):
        path.write_bytes(damaged)
        assert [run(), run()] == [(4.0, False), (4.0, True)]


@pytest.mark.parametrize(("name", "old", "new", "wanted"), [("limits", "2.0", "3.0", 6), ("helper", "1.0", "4.0", 10)])
def test_a_change_in_another_file_compiles_the_kernel_again(run, tmp_path, name, old, new, wanted):
    (tmp_path / f"cached_{name}.py").write_text(SOURCES[f"cached_{name}"].replace(old, new))
    assert [run(), run()] == [(wanted, False), (wanted, True)]


@pytest.mark.parametrize("terminal", [False, True])
def test_compiling_is_announced_once_and_only_at_a_terminal(run, tmp_path, monkeypatch, caplog, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    caplog.set_level("INFO", compiling.__name__)
    compiling._announce_compiling.cache_clear()
    run()
    assert not caplog.messages
    for factor in (3.0, 4.0):
        (tmp_path / "cached_limits.py").write_text(f"FACTOR = {factor}\n")
        run()
    assert sum("compiling" in message for message in caplog.messages) == terminal

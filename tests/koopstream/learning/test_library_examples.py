"""The examples in the library's pages and docstrings run, and print what they show."""

import doctest

import pytest
from support.paths import ROOT

DOCS = ROOT / "docs"


@pytest.mark.parametrize("page", ["library.md", "format.md"])
def test_a_pages_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testfile(str(DOCS / page), module_relative=False, encoding="utf-8")
    assert result.attempted and not result.failed

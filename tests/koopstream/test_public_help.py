"""`help()` is enough to use each public class, and the examples in it run."""

import doctest
import inspect
import sys

import pytest

import koopstream
import pipeline

CLASSES = [getattr(package, name) for package in (koopstream, pipeline) for name in package.__all__]
each_class = pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)


def own_members(kind):
    """The public methods and properties that koopstream defines for a class."""
    ours = [each for each in kind.__mro__ if each.__module__.startswith(("koopstream", "pipeline"))]
    names = {name for each in ours for name in vars(each) if not name.startswith("_")}
    members = {name: getattr(kind, name) for name in names}
    return {name: each for name, each in members.items() if inspect.isroutine(each) or isinstance(each, property)}


@each_class
def test_its_example_prints_what_it_shows(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestFinder().find(kind, globs=dict(vars(sys.modules[kind.__module__])))
    results = [doctest.DocTestRunner().run(example) for example in examples]
    assert ">>>" in kind.__doc__ and not any(result.failed for result in results)


@each_class
def test_every_member_has_a_docstring(kind):
    assert [name for name in own_members(kind) if not inspect.getdoc(getattr(kind, name))] == []


@each_class
def test_signatures_can_be_read_and_objects_have_a_repr(kind):
    methods = [each for each in own_members(kind).values() if inspect.isfunction(each) or inspect.ismethod(each)]
    for function in methods if issubclass(kind, Exception) else [kind, *methods]:
        signature = str(inspect.signature(function))
        assert not any(noise in signature for noise in ("numpy._", "typing.", "collections.abc", " at 0x")), function
    assert kind.__repr__ is not object.__repr__

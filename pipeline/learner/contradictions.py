"""How settings differ from a stream's own, and the command that would change the stream to match."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from koopstream.errors import InputError
from koopstream.learning.changes import with_settings
from koopstream.learning.layout import Layout
from koopstream.learning.settings import Settings, overridden
from pipeline.learner.served_stream import ServedStream

_SWITCHES = {
    ("raw", True): "--raw",
    ("feedthrough", False): "--no-feedthrough",
    ("keep_outliers", True): "--keep-outliers",
}


def differences(layout: Layout, asked: Mapping[str, Any]) -> dict[str, Any]:
    """The settings among `asked` that the stream does not have."""
    stored = layout.settings.to_map(complete=True)
    if all(name in stored and stored[name] == value for name, value in asked.items()):
        return {}
    wanted = Settings.from_map(overridden(stored, asked))
    found = {name: new for name, new in wanted.to_map(complete=True).items() if name in asked and new != stored[name]}
    for name in ("inputs", "angles"):
        if name in found and getattr(Layout(wanted, layout.channels), name) == getattr(layout, name):
            del found[name]  # the same channels, by name here and by position there
    return found


def contrast(layout: Layout, different: Mapping[str, Any]) -> str:
    return ", ".join(
        "other centres" if name == "centres" else f"{name} {getattr(layout.settings, name)!r}, not {value!r}"
        for name, value in different.items()
    )


def command_for(verb: str, stream: str, settings: Mapping[str, Any]) -> str:
    """The `streams` command that gives a stream these settings. Where no flag can, it is the one that deletes it."""
    words = []
    for name, value in settings.items():
        if isinstance(value, bool) and (name, value) in _SWITCHES:
            words.append(_SWITCHES[name, value])
        elif name == "window" and value is None:
            words += [] if "forgetting" in settings else ["--forgetting", "1"]
        elif isinstance(value, bool) or name == "centres" or not value:
            return command_for("delete", stream, {})
        else:
            words += [f"--{name}", ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)]
    arguments = [*words, "--", stream] if stream.startswith("-") else [stream, *words]
    return shlex.join(["koopstream", "streams", verb, *arguments])


def remedy(served: ServedStream, different: Mapping[str, Any]) -> str:
    """The command that mends the stream, and what it costs."""
    try:
        stored = served.stream.layout.settings.to_map(complete=True)
        with_settings(served.stream, Settings.from_map(overridden(stored, different)))
        command = command_for("set", served.name, different)
    except InputError:
        command = command_for("reset", served.name, different)
    keeps = command.startswith("koopstream streams set")
    return f"`{command}` ({'keeps' if keeps else 'gives up'} its {served.stream.pairs:,} pairs)"


def with_pinned(served: ServedStream, flags: Mapping[str, Any]) -> dict[str, Any]:
    """The learner's own settings for a stream, less those that `streams set` has replaced while they were in force."""
    old = {name: value for name, value in flags.items() if name in served.superseded}
    same = Settings.from_map(old).to_map(complete=True) if old else {}
    before = Settings.from_map({name: served.superseded[name] for name in old}).to_map(complete=True) if old else {}
    return {name: value for name, value in flags.items() if name not in old or same[name] != before[name]}


def contradicted(streams: Sequence[tuple[ServedStream, Mapping[str, Any]]]) -> InputError:
    """The error for a learner whose own settings differ from those of stored streams, as given for each."""
    parts = [
        f"{served.name!r} has {contrast(served.stream.layout, different)}: {remedy(served, different)}"
        for served, different in streams
    ]
    return InputError(
        f"the settings contradict {len(parts):,} stored stream(s). Start the learner as before, run the command given "
        f"for each, and then start it with the new settings. {'; '.join(parts)}"
    )

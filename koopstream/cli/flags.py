"""Groups of flags that several commands take. Each group reaches the command as one argument."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from koopstream.clients.addresses import DEFAULT_ADDRESS

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)


def group(argument: str, build: Callable[..., Any], **options: Decorator) -> Decorator:
    """Add `options` to a command, and pass it `argument=build(**those that were given)` in their place."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gather(**values: Any) -> Any:
            given = {name: value for name in options if (value := values.pop(name)) is not None}
            return command(**values, **{argument: build(**given)})

        decorated: Command = gather
        for option in reversed(options.values()):
            decorated = option(decorated)
        return decorated

    return decorate


def column_list(_context: click.Context, _parameter: click.Parameter, text: str | None) -> tuple[str, ...] | None:
    """COLUMNS: names or 0-based positions, separated by commas."""
    return None if text is None else tuple(part.strip() for part in text.split(","))


def _delta(_context: click.Context, _parameter: click.Parameter, text: str | None) -> float | str | None:
    try:
        return text if text in (None, "auto") else float(str(text))
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a number nor 'auto'") from None


def _given_settings(**given: Any) -> dict[str, Any]:
    from koopstream.learning.settings import Settings

    Settings.from_map(given)
    return given


def _client_keys(key: Path | None = None, server_key: Path | None = None) -> Any:
    if key is None and server_key is None:
        return None
    if key is None or server_key is None:
        raise click.UsageError("--key and --server-key go together")
    from koopstream.clients.keys import Keys

    return Keys(key, server_key)


# settings: dict[str, Any], holding only what the user gave
model_options = group(
    "settings",
    _given_settings,
    dictionary=click.option(
        "--dictionary", metavar="SPEC", help="linear (the default), poly:DEGREE, rbf:COUNT[:SIGMA] or fourier:COUNT."
    ),
    delta=click.option("--delta", metavar="NUMBER|auto", callback=_delta, help="Regularisation δ.  [default: 1e-4]"),
    delays=click.option("--delays", type=int, metavar="N", help="N consecutive samples form the state.  [default: 1]"),
    inputs=click.option("--inputs", metavar="COLUMNS", callback=column_list, help="Channels that are control inputs."),
    forgetting=click.option("--forgetting", type=float, metavar="FACTOR", help="Weight kept by the past at each pair."),
    window=click.option("--window", type=int, metavar="N", help="Learn from exactly the last N pairs."),
    rank=click.option("--rank", type=int, metavar="R", help="Project a wide field on R basis vectors."),
    warmup=click.option("--warmup", type=int, metavar="N", help="Pairs that fix scaling and centres.  [default: 200]"),
    raw=click.option("--raw", is_flag=True, default=None, help="No scaling, no constant feature: the paper's method."),
    feedthrough=click.option(
        "--no-feedthrough",
        "feedthrough",
        is_flag=True,
        default=None,
        callback=lambda _context, _parameter, given: False if given else None,
        help="An input acts only on later samples, as under feedback.",
    ),
    keep_outliers=click.option(
        "--keep-outliers", is_flag=True, default=None, help="Learn every finite reading, however far out it lies."
    ),
    angles=click.option(
        "--angles", metavar="COLUMNS", callback=column_list, help="Channels that are wrapping angles.  [default: found]"
    ),
)

connect_option = click.option(
    "--connect",
    "address",
    metavar="ADDRESS",
    default=DEFAULT_ADDRESS,
    show_default=True,
    help="The learner's address.",
)

# keys: Keys | None
key_options = group(
    "keys",
    _client_keys,
    key=click.option("--key", type=EXISTING_FILE, help="This client's secret key file, from keygen."),
    server_key=click.option("--server-key", type=EXISTING_FILE, help="The learner's public key file."),
)

# streams: tuple[str, ...], empty for all
streams_option = click.option(
    "--stream", "streams", metavar="NAME", multiple=True, help="Only this stream; may be repeated.  [default: all]"
)

json_option = click.option("--json", "as_json", is_flag=True, help="Print strict JSON, one object a line.")

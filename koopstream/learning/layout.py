"""Which channel is what, and how large everything is: known before any array is made."""

from collections.abc import Sequence
from functools import cached_property

from koopstream.errors import InputError
from koopstream.learning.arrays import whole
from koopstream.learning.dictionaries import RBF, Dictionary, parse
from koopstream.learning.settings import CUSTOM, Settings

_WARMUP_BYTES = 128 << 20


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{index}" for index in range(whole(count, "the number of channels")))


class Layout:
    """A stream's channels and settings, checked against each other.

    A *span* is one pair with its history: `delays` samples, oldest first, and then the sample that follows them.
    """

    def __init__(self, settings: Settings, channels: Sequence[str], custom: Dictionary | None = None) -> None:
        self.settings, self.channels = settings, tuple(channels)
        if not self.channels or not all(isinstance(name, str) for name in self.channels):
            raise InputError("channels must be one or more names")
        if settings.dictionary == CUSTOM and custom is None:
            raise InputError(
                "this model uses a function as its dictionary, which is never stored: pass it as dictionary="
            )
        self.dictionary = custom or parse(str(settings.dictionary))
        if settings.centres and isinstance(self.dictionary, RBF):
            self.dictionary = RBF(settings.centres, self.dictionary.sigma)
        self.inputs = [self._position(column, "input") for column in settings.inputs]
        self.angles = sorted({self._position(column, "angle") for column in settings.angles})
        if len(set(self.inputs)) < len(self.inputs):
            raise InputError("a channel is named twice among the inputs")
        driven = set(self.inputs)
        self.outputs = [index for index in range(len(self.channels)) if index not in driven]
        if not self.outputs:
            raise InputError("every channel is an input, which leaves nothing to predict")
        self.coordinates = settings.rank or len(self.outputs)  # of one sample's outputs, as the model sees them
        if self.coordinates > len(self.outputs):
            raise InputError(f"rank {settings.rank} is more than the {len(self.outputs)} channels to be predicted")
        self.state_size = settings.delays * self.coordinates
        self.input_size = (settings.delays + 1) * len(self.inputs)
        self.constant = 0 if settings.raw else 1
        self.span = (settings.delays + 1, len(self.channels))
        if settings.centres and len(settings.centres[0]) != self.state_size:
            raise InputError(
                f"the centres have {len(settings.centres[0])} coordinates; the state has {self.state_size}"
            )

    def _position(self, column: str | int, role: str) -> int:
        if column in self.channels:
            return self.channels.index(str(column))
        if str(column).isdecimal() and int(column) < len(self.channels):
            return int(column)
        listed = ", ".join(self.channels[:20]) + (", …" if len(self.channels) > 20 else "")
        raise InputError(f"the {role} {column!r} is not a channel; the channels are {listed}")

    @cached_property
    def state_features(self) -> int:
        """The features that depend on no input: K's rows."""
        return self.constant + self.dictionary.size(self.state_size)

    @cached_property
    def features(self) -> int:
        """All features: K's columns."""
        driven = self.dictionary.driven_size(self.state_size, self.input_size) if self.inputs else 0
        return self.state_features + driven

    @cached_property
    def targets(self) -> int:
        """K's rows and, where the dictionary does not hold the state, the read-out's."""
        return self.state_features + (0 if self.dictionary.holds_state else self.coordinates)

    @property
    def span_bytes(self) -> int:
        return 8 * self.span[0] * self.span[1]

    @property
    def adaptive(self) -> bool:
        """Whether the lifting depends on the warm-up's values."""
        return not self.settings.raw or bool(self.settings.rank) or self.dictionary.needs_data

    @property
    def warmup(self) -> int:
        """How many pairs to collect before the lifting is fixed; 0 where no choice depends on the data."""
        settings = self.settings
        if not self.adaptive and settings.delta != "auto":
            return 0
        centres = self.dictionary.size(self.state_size) if self.dictionary.needs_data else 0
        return max(min(max(settings.warmup, centres), _WARMUP_BYTES // self.span_bytes), settings.rank or 1)

    @property
    def memory(self) -> int:
        """About the most bytes that such a stream holds, with a copy for a checkpoint or a message."""
        row = self.features + self.targets
        matrices = row * (max(self.features, self.targets) + (self.settings.window or 0))
        block_sums = 0 if self.settings.window else 8 * self.features * (self.features + row)
        return block_sums + 2 * (
            8 * (matrices + len(self.channels) * (2 + (self.settings.rank or 0))) + self.warmup * self.span_bytes
        )

    def check_features(self, most: int, remedy: str = "") -> None:
        """Refuse a model that is too large, before anything is allocated for it."""
        if self.features > most:
            raise InputError(
                f"{len(self.channels):,} channels with {self.settings.dictionary} and {self.settings.delays} delay(s) "
                f"give {self.features:,} features, over the limit of {most:,}. Rows are samples and columns are "
                f"channels: if the data is transposed, use --transpose; for a wide field, use --rank{remedy}"
            )

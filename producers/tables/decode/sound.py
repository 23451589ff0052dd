"""WAV files, through libsndfile. Samples are scaled so that full scale is 1."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from koopstream.learning.arrays import Array
from producers.tables.decode.arrays import ArraySource, Matrix
from producers.tables.source import reading


@dataclass(frozen=True)
class _Frames:
    path: Path
    shape: tuple[int, int]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float64)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        import soundfile

        start, stop, _ = index[0].indices(self.shape[0])
        with reading(self.path, "WAV"), self.path.open("rb") as file:
            return np.asarray(soundfile.read(file.fileno(), stop - start, start, always_2d=True, closefd=False)[0])


def open_wav(path: Path) -> ArraySource:
    import soundfile

    with reading(path, "WAV"), path.open("rb") as file, soundfile.SoundFile(file.fileno(), closefd=False) as sound:
        frames, rate = _Frames(path.resolve(), (sound.frames, sound.channels)), sound.samplerate
    return ArraySource([[Matrix(frames, str(path))]], notes=[f"sound at {rate:,} Hz"], dt=1 / rate)

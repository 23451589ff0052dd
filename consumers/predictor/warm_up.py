"""Loading the analysis's compiled code before the first sample has to wait for it."""

from dataclasses import replace

import numpy as np

from koopstream.analysis.options import AnalysisOptions
from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.ingest.block import Block
from koopstream.learning.layout import Layout
from koopstream.learning.settings import Settings
from koopstream.learning.stream import Stream


def warm_up(options: AnalysisOptions) -> None:
    """Analyse a short made-up signal. Compiling takes seconds, and would otherwise stall a stream's turn."""
    tone = np.exp(0.4j * np.arange(600))[:, None].view(float)
    signal = tone + np.random.default_rng(0).normal(scale=0.1, size=tone.shape)
    analysis = StreamAnalysis(("x", "y"), options=replace(options, horizon=min(options.horizon, 50)))
    stream = Stream(Layout(Settings(), analysis.channels))
    for rows in np.split(signal, 3):
        analysis.update(Block.of(rows))
        stream.learn(np.stack([rows[:-1], rows[1:]], axis=1))
        analysis.use(stream.model())
    analysis.forecast()
    analysis.oscillations()
    analysis.recent_oscillations()

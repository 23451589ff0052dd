"""Rows become the spans that their starts, stamps and missing values allow, however they are cut."""

import numpy as np
import pytest

from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.ingest.channels import channel_order
from koopstream.ingest.road import Ingest
from koopstream.learning.layout import Layout
from koopstream.learning.settings import Settings


def test_no_span_crosses_a_start_a_gap_in_time_or_a_missing_value():
    values = np.arange(60.0)[:, None].repeat(2, axis=1)
    values[[20, 41], 1] = np.nan, np.inf
    times = 0.5 * np.arange(60) + 7 * (np.arange(60) >= 50)
    block = Block(values, np.arange(60) == 10, times)
    for size in (1, 7, 60):
        ingest = Ingest(Layout(Settings(delays=2), "ab"))
        batches = [ingest.feed(block[at : at + size], stamped=True) for at in range(0, 60, size)] + [ingest.flush()]
        ends = np.concatenate([batch.spans for batch in batches])[:, -1, 0]
        assert sorted(set(range(60)) - set(ends)) == [0, 1, 10, 11, 20, 21, 22, 41, 42, 43, 50, 51]
        rows = Block.joined([batch.rows for batch in batches])
        assert np.flatnonzero(rows.starts).tolist() == [0, 10, 50]
        assert np.argwhere(np.isnan(rows.values)).tolist() == [[20, 1], [41, 1]]
        complete = Block.joined([batch.complete_rows() for batch in batches])
        assert complete.values[complete.starts, 0].tolist() == [0, 10, 21, 42, 50]
        assert (ingest.clock.dt, ingest.counts.rows, ingest.counts.incomplete, ingest.held) == (0.5, 60, 2, 0)


def test_channels_are_matched_by_name():
    assert np.array(list("cab"))[channel_order("cab", "abc", "it")].tolist() == list("abc")
    with pytest.raises(InputError, match="it has the channels a, d, but the model has a, b: choose"):
        channel_order("ad", "ab", "it", "choose")

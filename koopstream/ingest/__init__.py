"""From rows to pairs, for `fit`, `backfill`, the learner and `Analyzer` alike."""

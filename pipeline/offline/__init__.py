"""The jobs that need no running learner: `fit`, `backfill` and `show`."""

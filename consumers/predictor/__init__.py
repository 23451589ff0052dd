"""The predictor: it runs the analysis on each stream of a learner, and posts reports, alarms and excerpts."""

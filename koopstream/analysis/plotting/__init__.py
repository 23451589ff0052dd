"""The picture of an analysis, for `Analyzer.plot` and `fit --plot`. matplotlib is loaded only to draw."""

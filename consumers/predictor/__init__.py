"""The predictor: an StreamAnalysis for each stream of a learner, and reports of what they find."""

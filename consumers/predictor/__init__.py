"""The predictor: an Analyst for each stream of a learner, and reports of what they find."""

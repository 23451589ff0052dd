"""What watches a learner: the predictor, the monitor and the dashboard."""

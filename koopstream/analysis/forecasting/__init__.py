"""Forecasts with their intervals and scores. `forecaster.Forecaster` is the way in."""

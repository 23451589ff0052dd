"""Scores, intervals and alarms, stepped by sample count."""

"""The second stage: which column is what, and a row for each sample, oldest first."""

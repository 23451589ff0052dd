"""The third stage: what the stamps mean, and which rows follow each other."""

"""The monitor: the board as a live table, as lines of text or JSON, and as CSV."""

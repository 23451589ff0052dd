"""Learning from an archive in parallel, with the result that one pass over it would give."""

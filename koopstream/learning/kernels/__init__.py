"""The parts of the compiled rank-one update, and the other compiled loops. Importing any of them loads numba."""

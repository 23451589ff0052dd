"""Tables of samples, from files or a pipe. `table.open_table` is the way in."""

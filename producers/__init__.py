"""Where samples come from: simulators, table readers and their commands."""

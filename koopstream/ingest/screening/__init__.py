"""Finding bad readings and wrapping angles. `Screen` is the way in, and the other files are its parts."""

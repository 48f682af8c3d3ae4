"""Initial guesses, read from the data alone."""

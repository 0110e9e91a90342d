"""Random numbers, and the tails of distributions."""

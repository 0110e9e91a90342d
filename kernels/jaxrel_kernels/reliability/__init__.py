"""Tallies, Markov chains, the search for design points and their probabilities."""

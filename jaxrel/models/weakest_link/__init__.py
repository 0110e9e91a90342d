"""ASTAR: the chance that a casting holds a flaw large enough to fail."""

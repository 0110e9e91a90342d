"""Study files and the RANDOM2 deck."""

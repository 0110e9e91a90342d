"""From test data to inputs: likelihoods, lives, S-N curves and densities."""

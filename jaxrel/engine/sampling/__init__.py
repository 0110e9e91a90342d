"""Drawing samples, adding them up and estimating pf from the sums."""

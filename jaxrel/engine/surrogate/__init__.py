"""A Gaussian process in place of a slow model, and the choice of its next runs."""

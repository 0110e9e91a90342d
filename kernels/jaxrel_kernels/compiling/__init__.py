"""Programs as values, and the passes that make them fast or differentiable."""

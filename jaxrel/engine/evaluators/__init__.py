"""Ways to run a model: traced by JAX, or called in Python."""

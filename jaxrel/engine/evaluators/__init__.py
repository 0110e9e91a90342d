"""Running a model for the methods: a function that JAX can trace, or a black box."""

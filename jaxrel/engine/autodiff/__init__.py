"""Derivatives of an answer, and the methods as they run inside `jit`, `grad` and `vmap`."""

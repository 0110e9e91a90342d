"""Stress-life fatigue, from an S-N curve or from a data sheet."""

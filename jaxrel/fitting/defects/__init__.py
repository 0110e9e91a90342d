"""Fits to measured defects."""

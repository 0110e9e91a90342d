"""Fatigue from measured defects."""

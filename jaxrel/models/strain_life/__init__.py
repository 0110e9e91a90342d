"""Strain-life fatigue of a porous steel casting."""

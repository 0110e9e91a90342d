"""Presets, estimates and laws of the material, which several models share."""

"""Cracks, flaws, finite elements and critical planes."""

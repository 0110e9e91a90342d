"""Damage laws by which the worst plane of the worst point gives the life of the part."""

"""Damage laws whose hazard is integrated over a volume or a surface."""

"""A crack grown one cycle at a time in plain Python, and seeded blocks of loads."""

import math

import numpy as np

PLATE = {"C": 1e-10, "m": 3.0, "gamma": 0.5, "a0": 5e-3, "af": 15e-3, "width": 0.1}
WILLENBORG = {"yield_strength": 450, "shutoff": 3, "zone_factor": 2}
MODEL = {"law": "walker", "geometry": "center-crack", "compression": "ignored"}


def random_block(rng, cycles):
    """Valleys and peaks in MPa, with up to three overloads."""
    peaks = 60 * rng.uniform(rng.uniform(0.3, 0.9), 1, cycles)
    peaks[rng.integers(cycles, size=3)] *= rng.uniform(1.1, 2.1, 3)
    return peaks * rng.uniform(-0.3, 0.6, cycles), peaks


def spectrum_of(valleys, peaks, counts=1):
    rows = zip(*np.broadcast_arrays(valleys, peaks, counts), strict=True)
    return [{"max": float(high), "min": float(low), "cycles": float(n)} for low, high, n in rows]


def life_of(valleys, peaks, x, threshold=0.0):
    """A centre crack by Walker's law, with compression ignored. The threshold is on the range."""
    a, edge, count, block = x["a0"], 0.0, 0, [*zip(valleys.tolist(), peaks.tolist(), strict=True)]
    while True:
        for valley, peak in block:
            k = x.get("load", 1) * math.sqrt(math.pi * a / math.cos(math.pi * a / x["width"]))
            high, low, factor = k * peak, k * valley, 1.0
            if a >= x["af"] or high >= x.get("Kc", math.inf):
                return count
            count += 1
            if high <= 0:
                continue
            if "yield_strength" in x:
                zone = (high / x["yield_strength"]) ** 2 / (x.get("zone_factor", 6) * math.pi)
                edge = max(edge, a + zone)
                factor = (zone / (edge - a)) ** x.get("wheeler_exponent", 0)
            if "shutoff" in x:
                needed = high * math.sqrt((edge - a) / zone)
                cut = max(1 - threshold / high, 0) / (x["shutoff"] - 1) * (needed - high)
                high, low = high - cut, low - cut
            if (span := high - max(low, 0)) > threshold:
                a += factor * x["C"] * (span * (span / high) ** (x["gamma"] - 1)) ** x["m"]

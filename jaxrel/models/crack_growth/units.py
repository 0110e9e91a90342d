"""Spotting units that do not belong together, from what cracks in metals are like."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.core.summary import number

_USUAL = 1.5e-7  # m a cycle, at a dK of 20 MPa sqrt(m)
# In m and MPa, a value over these is suspect.
_SIZES = {"af": 1.5, "depth": 1.5, "thickness": 1.5, "hole_diameter": 1.5, "c0": 0.5, "width": 5}
_INTENSITIES = {"dKth": 30, "Kc": 400}


def doubts(x: Mapping[str, Any], stress: float) -> list[str]:
    """For a law with Paris's C and m. `stress` is the largest range."""
    if not {"C", "m"} <= x.keys() or "n" in x or np.ndim(x["C"]) or np.ndim(x["m"]):
        return []
    # How many times the usual rate C gives, as a logarithm, if it is for m, or if it is for mm.
    as_metres = math.log(x["C"] / _USUAL) + x["m"] * math.log(20)
    as_mm = as_metres + (x["m"] / 2 - 1) * math.log(1000)
    a0, same = x["a0"], "C, K and the sizes must share one length unit."
    if stress > 1e6:
        return [f"C looks like MPa, but a stress of {number(stress)} looks like Pa."] * bool(
            as_metres > -9
        )
    if a0 > 0.02:
        wrong = stress * math.sqrt(math.pi * a0) > 60 and abs(as_metres) < abs(as_mm)
        return [f"C looks like m/cycle, but a0 = {number(a0)} looks like mm. {same}"] * bool(wrong)
    if a0 < 0.004 and stress < 3000 and as_metres < -2.9:
        return [f"C looks like mm/cycle, but a0 = {number(a0)} looks like m. {same}"]
    large = [k for k, most in _SIZES.items() if x.get(k, 0) > max(most, 1000 * a0)]
    large += [k for k, most in _INTENSITIES.items() if x.get(k, 0) > most]
    return [
        f"C and a0 look like m, but {name} = {number(x[name])} looks like mm. {same}"
        for name in large
        if abs(as_metres) < 2.5 and x[name] < math.inf
    ]

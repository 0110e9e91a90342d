"""Detecting inconsistent units, by comparison with typical values for cracks in metals."""

import math

import numpy as np

from jaxrel.core.model import Inputs
from jaxrel.core.summary import number
from jaxrel.tables.roles import Kind
from jaxrel.tables.units import UnitSystem, factor

_USUAL_RATE, _USUAL_DK = 1.5e-7, 20  # m per cycle, at this dK in MPa sqrt(m)
# In m and MPa, a value over these is suspect.
_SIZES = {
    "af": 1.5,
    "depth": 1.5,
    "thickness": 1.5,
    "hole_diameter": 1.5,
    "diameter": 1.5,
    "c0": 0.5,
    "width": 5,
}
_INTENSITIES = {"dKth": 30, "Kc": 400}
_LARGEST_A0, _LARGEST_FIRST_DK, _LARGEST_GROWTH = 0.02, 60, 1000
_SMALLEST_A0_IN_MM, _LARGEST_STRESS, _STRESS_IN_PA = 0.004, 3000, 1e6
# Limits on ln(rate / usual rate). Metals lie within the first, which is a factor of 12.
_ORDINARY, TOO_SLOW, _SLOW_AS_FOR_PA = 2.5, -2.9, -9
TOO_FAST = 5.0  # aluminium reaches 4, and a C in mm per cycle adds 7
_SAME_UNIT = "C, K and the sizes must share one length unit."


def log_rate_over_usual(x: Inputs) -> float:
    """ln(rate / usual rate) for the given C and m, if they are in m and MPa."""
    return float(math.log(x["C"] / _USUAL_RATE) + x["m"] * math.log(_USUAL_DK))


def unit_of(name: str, system: UnitSystem) -> str | None:
    if name in (*_SIZES, "a0", "intrinsic_size", "a0_repaired", "c0_repaired"):
        return system.length
    if name in ("dKth", "DK1", "Kth", "Kc"):
        return Kind.INTENSITY.unit(system)
    return system.stress if name in ("stress_range", "yield_strength") else None


def likely(system: UnitSystem) -> dict[str, tuple[float, float, str]]:
    """Ranges that are too wide to leave out any metal."""
    unit = Kind.INTENSITY.unit(system)
    scale = factor("MPa m**0.5", unit) or 1.0
    return {"dKth": (0, 40 * scale, unit), "Kc": (0, 600 * scale, unit)}


def looks_metric(x: Inputs, stress: float) -> bool:
    """Whether the inputs may be in m and MPa. `stress` is the largest range."""
    is_large = any(most < x.get(k, 0) < math.inf for k, most in (_SIZES | _INTENSITIES).items())
    is_slow = _has_paris_constants(x) and log_rate_over_usual(x) < TOO_SLOW
    return not (is_large or is_slow or x["a0"] > _LARGEST_A0 or stress > _LARGEST_STRESS)


def _has_paris_constants(x: Inputs) -> bool:
    return {"C", "m"} <= x.keys() and "n" not in x and not (np.ndim(x["C"]) or np.ndim(x["m"]))


def doubts(x: Inputs, stress: float) -> list[str]:
    """Signs of mixed units, for a law with Paris's C and m. `stress` is the largest range."""
    if not _has_paris_constants(x):
        return []
    as_metres = log_rate_over_usual(x)
    as_mm = as_metres + (x["m"] / 2 - 1) * math.log(1000)
    a0 = x["a0"]
    if stress > _STRESS_IN_PA:
        if as_metres > _SLOW_AS_FOR_PA:
            return [f"C looks like MPa, but a stress of {number(stress)} looks like Pa."]
        return []
    if a0 > _LARGEST_A0:
        if stress * math.sqrt(math.pi * a0) > _LARGEST_FIRST_DK and abs(as_metres) < abs(as_mm):
            return [f"C looks like m/cycle, but a0 = {number(a0)} looks like mm. {_SAME_UNIT}"]
        return []
    if a0 < _SMALLEST_A0_IN_MM and stress < _LARGEST_STRESS and as_metres < TOO_SLOW:
        return [f"C looks like mm/cycle, but a0 = {number(a0)} looks like m. {_SAME_UNIT}"]
    large = [k for k, most in _SIZES.items() if x.get(k, 0) > max(most, _LARGEST_GROWTH * a0)]
    large += [k for k, most in _INTENSITIES.items() if x.get(k, 0) > most]
    return [
        f"C and a0 look like m, but {name} = {number(x[name])} looks like mm. {_SAME_UNIT}"
        for name in large
        if abs(as_metres) < _ORDINARY and x[name] < math.inf
    ]

"""Geometry factors: K = Y stress sqrt(pi a)."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import choose
from jaxrel.core.model import Inputs
from jaxrel.models.columns import curve
from jaxrel.models.crack_growth.laws import users_function
from jaxrel_kernels.compiling.vector_math import sine_reduced

# Y of one and of two cracks of length c at a hole of radius R in a wide plate, by R / (R + c).
_HOLE_AT = 1 / (1 + np.array([0, 0.01, 0.1, 0.2, 0.5, 1, 2, 5, 10, np.inf]))
_HOLE_Y = {
    1: [3.3645, 3.2932, 2.7727, 2.3746, 1.7279, 1.3061, 1.0307, 0.8455, 0.7793, 0.7071],
    2: [3.3645, 3.2934, 2.7865, 2.4130, 1.8328, 1.4721, 1.2445, 1.0982, 1.0493, 1.0],
}


def _nothing(*_: Any) -> Any:
    return None


@dataclass(frozen=True)
class Geometry:
    """`factor(x, a)` is Y. The crack breaks through at `limit(x)`.

    `beyond(x, a0, a)` says that a crack left the range that `valid` describes.
    """

    factor: Callable[[Inputs, Any], Any]
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    limit: Callable[[Inputs], Any] = _nothing
    beyond: Callable[[Inputs, Array, Array], Any] = _nothing
    valid: str = ""
    constant: bool = False
    kinked: bool = False
    stretch: float = 1.0  # how much the size grows when the front advances by 1


def _cosine(angle: Any) -> Array:
    """Held above 0 past a right angle. The bare polynomial saves a range reduction."""
    return jnp.abs(sine_reduced(jnp.maximum(math.pi / 2 - angle, 1e-9)))


def _edge(x: Inputs, a: Array) -> Array:
    """Tada's formula, good to 0.5% at any depth."""
    angle = math.pi / 2 * jnp.minimum(a / x["width"], 1)
    sine, secant = sine_reduced(angle), 1 / _cosine(angle)
    return (
        jnp.sqrt(sine * secant / angle)
        * secant
        * (0.752 + 2.02 * a / x["width"] + 0.37 * (1 - sine) ** 3)
    )


def _at_hole(cracks: int, x: Inputs, c: Array) -> Array:
    radius, y = x["hole_diameter"] / 2, 0.0
    for coefficient in np.polyfit(_HOLE_AT, _HOLE_Y[cracks], 6).tolist():
        y = y * (radius / (radius + c)) + coefficient
    if "width" not in x:
        return jnp.asarray(y)
    # Newman's correction for a finite width.
    reach = (2 * radius + cracks * c) / (2 * x["width"] - (4 - 2 * cracks) * c)
    return y * (_cosine(math.pi * radius / x["width"]) * _cosine(math.pi * reach)) ** -0.5


def _hole(cracks: int) -> Geometry:
    return Geometry(
        functools.partial(_at_hole, cracks),
        ("hole_diameter",),
        ("width",),
        lambda x: (x["width"] - x["hole_diameter"]) / 2 if "width" in x else None,
        lambda x, a0, a: x["hole_diameter"] + 2 * a > 0.7 * x["width"] if "width" in x else None,
        "the tip within 70% of the half width",
    )


def _pore(usual: float, radius: float) -> Geometry:
    """`radius` is that of a round pore of size 1."""
    return Geometry(
        lambda x, a: x.get("Y", usual),
        (),
        ("Y", "depth"),
        lambda x: x["depth"] / radius if "depth" in x else None,
        lambda x, a0, a: radius * a0 > 0.8 * x["depth"] if "depth" in x else None,
        "a pore's radius under 80% of its depth at the start",
        constant=True,
        stretch=1 / radius,
    )


def newman_raju(a: Array, c: Array, thickness: Any, width: Any) -> Array:
    """`K / (stress sqrt(pi a))` of a semi-elliptical crack in tension: deepest, then surface."""
    shallow, depth = a <= c, (a / thickness) ** 2
    r = jnp.where(shallow, a / c, c / a)
    flat = (
        1.13
        - 0.09 * r
        + depth * (0.89 / (0.2 + r) - 0.54 + depth * (0.5 - 1 / (0.65 + r) + 14 * (1 - r) ** 24))
    )
    deep = jnp.sqrt(r) * (1 + 0.04 * r) + r**4 * depth * (0.2 - 0.11 * depth)
    common = jnp.where(shallow, flat, deep) / jnp.sqrt(1 + 1.464 * r**1.65)
    if width is not None:
        common *= _cosine(math.pi * c / width * jnp.sqrt(a / thickness)) ** -0.5
    surface = jnp.where(shallow, jnp.sqrt(r) * (1.1 + 0.35 * depth), 1.1 + 0.35 * r * depth)
    return common * jnp.stack([jnp.where(shallow, 1.0, jnp.sqrt(r)), surface])


SURFACE = Geometry(
    _nothing,
    ("c0", "thickness"),
    ("width", "surface_factor"),
    lambda x: x["thickness"],
    valid="a/c up to 2, a/thickness up to 0.8 and 2c/width up to 0.5",
)
GEOMETRIES = {
    "constant": Geometry(lambda x, a: x.get("Y", 1.0), (), ("Y",), constant=True),
    "center-crack": Geometry(
        lambda x, a: _cosine(a * (math.pi / x["width"])) ** -0.5,
        ("width",),
        (),
        lambda x: x["width"] / 2,
        lambda x, a0, a: a > 0.4 * x["width"],
        "2a/width up to 0.8",
    ),
    "edge-crack": Geometry(_edge, ("width",), (), lambda x: x["width"]),
    "hole-one-crack": _hole(1),
    "hole-two-cracks": _hole(2),
    "pore-diameter": _pore(2 / math.pi / math.sqrt(2), 0.5),
    "pore-sqrt-area": _pore(0.5, 1 / math.sqrt(math.pi)),
    "surface-crack": SURFACE,
}


def geometry_of(given: Any, warnings: list[str]) -> Geometry:
    if callable(given):
        call, required, optional = users_function(given, ("a",))
        return Geometry(lambda x, a: call(x, a=a), required, optional)
    if not isinstance(given, Mapping):
        return GEOMETRIES[choose("geometry", str(given).replace("centre", "center"), GEOMETRIES)]
    sizes, factors = curve(given, "a", "Y", warnings)
    return Geometry(
        lambda x, a: jnp.interp(a, sizes, factors),
        beyond=lambda x, a0, a: (a0 < sizes[0] * (1 - 1e-9)) | (a > sizes[-1] * (1 + 1e-9)),
        valid=f"a from {sizes[0]:g} to {sizes[-1]:g}; outside, Y keeps its end values",
        kinked=True,
    )

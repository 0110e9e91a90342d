"""Geometry factors for K = Y stress sqrt(pi a), and the capacity of the remaining section."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import require
from jaxrel.core.errors import choose
from jaxrel.core.model import Inputs
from jaxrel.materials.growth_laws import users_function
from jaxrel.tables.keyed import Tables
from jaxrel.tables.roles import SIZE, Kind, Role
from jaxrel_kernels.compiling.vector_math import sine_reduced
from jaxrel_kernels.mechanics import elliptical
from jaxrel_kernels.mechanics.elliptical import cosine

# Y of one and of two cracks of length c at a hole of radius R in a wide plate, by R / (R + c).
_HOLE_AT = 1 / (1 + np.array([0, 0.01, 0.1, 0.2, 0.5, 1, 2, 5, 10, np.inf]))
_HOLE_Y = {
    1: [3.3645, 3.2932, 2.7727, 2.3746, 1.7279, 1.3061, 1.0307, 0.8455, 0.7793, 0.7071],
    2: [3.3645, 3.2934, 2.7865, 2.4130, 1.8328, 1.4721, 1.2445, 1.0982, 1.0493, 1.0],
}
_FACTOR = Role("Y", Kind.NUMBER, "y beta f factor", "geometry shape correction a a/w")
_ALMOST_THROUGH = 1 - 1e-6
_DEEPEST = 0.801  # of the thickness: Newman and Raju's 0.8, with room for rounding


def _nothing(*_: Any) -> Any:
    return None


@dataclass(frozen=True)
class Geometry:
    """A K solution. The crack size is a number a or, with two tips, the pair (depth a, length c).

    Attributes:
        factor: Y at each tip, as a function of the inputs and the size.
        limit: The a at which the crack breaks through.
        beyond: Whether the crack left the `valid` range, as a function of the inputs and the first
            and last sizes.
        stretch: The increase in size when the crack front advances by 1.
        length_limit: The c at which the crack breaks through.
        capacity: The stress at which the remaining section yields, divided by the yield strength.
        own: The inputs of a user's function. The model gives them no meaning of its own.
        note: What a user must know to give the inputs correctly.
    """

    factor: Callable[[Inputs, Any], Any]
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    limit: Callable[[Inputs], Any] = _nothing
    beyond: Callable[[Inputs, Array, Array], Any] = _nothing
    valid: str = ""
    constant: bool = False
    kinked: bool = False
    stretch: float = 1.0
    has_two_tips: bool = False
    length_limit: Callable[[Inputs], Any] = _nothing
    capacity: Callable[[Inputs, Any], Any] | None = None
    own: tuple[str, ...] = ()
    note: str = ""


def _edge(x: Inputs, a: Array) -> Array:
    """Tada's formula, accurate to 0.5% at any depth."""
    angle = math.pi / 2 * jnp.minimum(a / x["width"], 1)
    sine, secant = sine_reduced(angle), 1 / cosine(angle)
    return (
        jnp.sqrt(sine * secant / angle)
        * secant
        * (0.752 + 2.02 * a / x["width"] + 0.37 * (1 - sine) ** 3)
    )


def _edge_capacity(x: Inputs, a: Array) -> Array:
    """The ends are free to rotate, as for Tada's Y, so the ligament also bends."""
    depth = a / x["width"]
    return jnp.hypot(1 - depth, depth) - depth


def _compact(x: Inputs, a: Array) -> Array:
    """The formula of ASTM E647."""
    d = jnp.minimum(a / x["width"], _ALMOST_THROUGH)
    series = 0.886 + d * (4.64 + d * (-13.32 + d * (14.72 - 5.6 * d)))
    return (2 + d) * series / ((1 - d) ** 1.5 * jnp.sqrt(math.pi * d))


def _compact_capacity(x: Inputs, a: Array) -> Array:
    """Tension and bending of the ligament, in plane stress."""
    depth = a / x["width"]
    return jnp.sqrt(2 + 2 * depth**2) - 1 - depth


def _round_bar(x: Inputs, a: Array) -> Array:
    """Forman and Shivakumar's formula, for an arc-shaped front that meets the surface at right
    angles.
    """
    angle = math.pi / 2 * jnp.minimum(a / x["diameter"], 1)
    sine, secant = sine_reduced(angle), 1 / cosine(angle)
    tension, bending = (
        0.752 + 1.286 * angle + 0.37 * (1 - sine) ** 3,
        0.923 + 0.199 * (1 - sine) ** 4,
    )
    mixed = tension + x.get("bending_share", 0.0) * (bending - tension)
    return 0.92 * 2 / math.pi * secant * jnp.sqrt(sine * secant / angle) * mixed


def _round_bar_capacity(x: Inputs, a: Array) -> Array:
    """The fraction of the section that remains behind a straight crack front."""
    height = 1 - 2 * jnp.minimum(a / x["diameter"], _ALMOST_THROUGH)
    return 1 - (jnp.arccos(height) - height * jnp.sqrt(1 - height**2)) / math.pi


def _ligament(x: Inputs) -> Any:
    return (x["width"] - x["hole_diameter"]) / 2 if "width" in x else None


def _at_hole(cracks: int, x: Inputs, c: Array) -> Array:
    radius, y = x["hole_diameter"] / 2, 0.0
    for coefficient in np.polyfit(_HOLE_AT, _HOLE_Y[cracks], 6).tolist():
        y = y * (radius / (radius + c)) + coefficient
    if "width" not in x:
        return jnp.asarray(y)
    return y * elliptical.hole_width_factor(c, radius, x["width"], cracks)


def _hole(cracks: int) -> Geometry:
    return Geometry(
        functools.partial(_at_hole, cracks),
        ("hole_diameter",),
        ("width",),
        _ligament,
        lambda x, a0, a: x["hole_diameter"] + 2 * a > 0.7 * x["width"] if "width" in x else None,
        "the tip within 70% of the half width",
        capacity=lambda x, a: 1 - (x["hole_diameter"] + cracks * a) / x["width"],
    )


def _pore(usual: float, radius: float) -> Geometry:
    """The geometry of a pore. `radius` is the radius of a round pore of size 1."""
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


def _area_left(x: Inputs, size: Array, quarters: int) -> Array:
    """The fraction of a plate's section that remains with a crack of `quarters`
    quarter ellipses.
    """
    return 1 - quarters * math.pi / 4 * size[0] * size[1] / (x["thickness"] * x["width"])


def _is_beyond(x: Inputs, first: Array, last: Array, flattest: float, reach: Any) -> Array:
    """Whether an elliptical crack leaves the valid range of its K solution.

    `reach` is the smallest width for which the last size is valid.
    """
    ratios = jnp.stack([first[0] / first[1], last[0] / last[1]])
    is_odd = ((ratios > 2) | (ratios < flattest * _ALMOST_THROUGH)).any()
    return is_odd | (last[0] > _DEEPEST * x["thickness"]) | (reach > x.get("width", jnp.inf))


def _corners_at_hole(cracks: int) -> Geometry:
    def factor(x: Inputs, size: Array) -> Array:
        plate = x["thickness"], x.get("width"), x["hole_diameter"] / 2
        return elliptical.corner_cracks_at_hole(size[0], size[1], *plate, cracks)

    def beyond(x: Inputs, first: Array, last: Array) -> Array:
        bore = x["hole_diameter"] / x["thickness"]
        reach = 2 * x["hole_diameter"] + 4 * last[1]
        return _is_beyond(x, first, last, 0.2, reach) | (bore < 1) | (bore > 4)

    return Geometry(
        factor,
        ("c0", "thickness", "hole_diameter"),
        ("width", "surface_factor"),
        lambda x: x["thickness"],
        beyond,
        "a/c from 0.2 to 2, a/thickness up to 0.8, hole_diameter/thickness from 1 to 4, and the "
        "tip within 50% of the half width",
        has_two_tips=True,
        length_limit=_ligament,
        capacity=lambda x, size: _area_left(x, size, cracks) - x["hole_diameter"] / x["width"],
    )


GEOMETRIES = {
    "constant": Geometry(lambda x, a: x.get("Y", 1.0), (), ("Y",), constant=True),
    "center-crack": Geometry(
        lambda x, a: cosine(a * (math.pi / x["width"])) ** -0.5,
        ("width",),
        (),
        lambda x: x["width"] / 2,
        lambda x, a0, a: a > 0.4 * x["width"],
        "2a/width up to 0.8",
        capacity=lambda x, a: 1 - 2 * a / x["width"],
    ),
    "edge-crack": Geometry(_edge, ("width",), (), lambda x: x["width"], capacity=_edge_capacity),
    "compact": Geometry(
        _compact,
        ("width",),
        (),
        lambda x: x["width"],
        lambda x, a0, a: a0 < 0.2 * _ALMOST_THROUGH * x["width"],
        "a/width from 0.2",
        capacity=_compact_capacity,
        note="For a compact specimen, the stress is the force divided by (width times thickness). "
        "The width and the crack size are measured from the load line.",
    ),
    "round-bar": Geometry(
        _round_bar,
        ("diameter",),
        ("bending_share",),
        lambda x: x["diameter"],
        lambda x, a0, a: a > 0.5 * x["diameter"],
        "a/diameter up to 0.5",
        capacity=_round_bar_capacity,
    ),
    "hole-one-crack": _hole(1),
    "hole-two-cracks": _hole(2),
    "pore-diameter": _pore(2 / math.pi / math.sqrt(2), 0.5),
    "pore-sqrt-area": _pore(0.5, 1 / math.sqrt(math.pi)),
    "surface-crack": Geometry(
        lambda x, size: elliptical.surface_crack(
            size[0], size[1], x["thickness"], x.get("width"), x.get("bending_share")
        ),
        ("c0", "thickness"),
        ("width", "surface_factor", "bending_share"),
        lambda x: x["thickness"],
        lambda x, first, last: _is_beyond(x, first, last, 0, 4 * last[1]),
        "a/c up to 2, a/thickness up to 0.8 and 2c/width up to 0.5",
        has_two_tips=True,
        length_limit=lambda x: x["width"] / 2 if "width" in x else None,
        capacity=lambda x, size: _area_left(x, size, 2),
    ),
    "corner-crack": Geometry(
        lambda x, size: elliptical.corner_crack(size[0], size[1], x["thickness"], x.get("width")),
        ("c0", "thickness"),
        ("width", "surface_factor"),
        lambda x: x["thickness"],
        lambda x, first, last: _is_beyond(x, first, last, 0.2, 2 * last[1]),
        "a/c from 0.2 to 2, a/thickness up to 0.8 and c/width up to 0.5",
        has_two_tips=True,
        length_limit=lambda x: x.get("width"),
        capacity=lambda x, size: _area_left(x, size, 1),
    ),
    "hole-one-corner-crack": _corners_at_hole(1),
    "hole-two-corner-cracks": _corners_at_hole(2),
}


def geometry_of(given: Any, tables: Tables) -> Geometry:
    if callable(given):
        call, required, optional = users_function(given, ("a",))
        return Geometry(lambda x, a: call(x, a=a), required, optional, own=(*required, *optional))
    if not isinstance(given, Mapping):
        return GEOMETRIES[choose("geometry", str(given).replace("centre", "center"), GEOMETRIES)]
    sizes, factors, over = tables.curve(given, SIZE, _FACTOR)

    def placed(x: Inputs, a: Array) -> Array:
        require(
            not over or over in x,
            f"the table's crack sizes are divided by the {over}. Give that input.",
        )
        return a / x[over] if over else a

    def beyond(x: Inputs, a0: Array, a: Array) -> Array:
        return (placed(x, a0) < sizes[0] * (1 - 1e-9)) | (placed(x, a) > sizes[-1] * (1 + 1e-9))

    name = f"a/{over}" if over else "a"
    return Geometry(
        lambda x, a: jnp.interp(placed(x, a), sizes, factors),
        optional=(over,) if over else (),
        beyond=beyond,
        valid=f"{name} from {sizes[0]:g} to {sizes[-1]:g}; outside, Y keeps its end values",
        kinked=True,
    )

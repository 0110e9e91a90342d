"""The built-in blow-hole model."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.core.checks import is_traced, numbers, require
from jaxrel.core.findings import Findings, warning
from jaxrel.core.model import InputNames, Inputs, Model, ModelContext, ModelFunction
from jaxrel.core.outcome import Outcome
from jaxrel.core.problem import check_names
from jaxrel.core.questions import ask
from jaxrel.core.result import Result
from jaxrel.core.summary import number
from jaxrel.models.blowhole import findings, plate
from jaxrel.models.blowhole.plate import GEOMETRY, THINNEST
from jaxrel.runtime.precision import precise
from jaxrel_kernels.mechanics.cracked_plate import Order

_SIZES = ("width", "height", "hole_diameter", "a")
_COVERED = 2.5  # the series has enough terms within this many standard deviations of each size
_NEAR_TERMS = 10  # terms that a resolution above 1 adds if the geometry is unknown
_ROUNDING = 0.999
_UNLIKE = 8  # a ratio of K and KIc; mixing m and mm gives 31.6
_IN_MM, _WIDEST_IN_M = (300, 2e4), 2  # the toughness of metals in MPa sqrt(mm), and a plate's width


def _completed(inputs: Inputs) -> Inputs:
    return {"x": 0.0, "y": 0.0, **inputs}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _outcome(order: Order, strict: bool, /, **inputs: ArrayLike) -> Outcome:
    """With `strict`, an inaccurate K becomes NaN, because a traced call cannot give a warning."""
    x = {name: jnp.asarray(value) * 1.0 for name, value in _completed(inputs).items()}
    tip, gaps, present = plate.tip_of(x, order), plate.ligaments(x), x["d"] > 0
    outputs = {name: getattr(tip, name) for name in ("KI", "KII", "angle", "Keq")}
    if strict:
        spoil = jnp.where(tip.rough, jnp.nan, 1.0)
        outputs = {name: value * spoil for name, value in outputs.items()}
    reached = present & (gaps["the crack"] <= 0)
    broken = (present & (jnp.minimum(gaps["the hole"], gaps["an edge"]) <= 0)) | (x["a"] <= 0)
    broken |= (x["hole_diameter"] / 2 + x["a"] >= x["width"] / 2) | (
        x["hole_diameter"] >= x["height"]
    )
    margin = None
    if "KIc" in x:
        margin = jnp.where(broken, jnp.nan, x["KIc"] - outputs["Keq"])
        margin = jnp.where(reached, -jnp.abs(x["KIc"]), margin)
    return Outcome(
        margin,
        outputs=outputs,
        events={"crack_reaches_blowhole": reached} if order.void else {},
        cautions={
            "the crack reaches the blow-hole, which counts as failure.": reached,
            "the geometry is impossible, which counts as failure.": broken,
            "K may be over 0.5% off, as a ligament is very thin. Raise `resolution`.": tip.rough
            & ~reached
            & ~broken,
        },
    )


class BlowHole(Model):
    """Fracture of a plate with a crack at a central hole and a blow-hole nearby.

    The plate is in tension along y. The crack starts at the edge of the hole and runs along +x. The
    model computes the stress intensity factors `KI` and `KII`, the kink `angle` and the equivalent
    stress intensity factor `Keq`. The margin is `KIc - Keq`. The `angle` is in degrees.

    Use one length unit and one stress unit throughout, such as mm and MPa. K is then in MPa
    sqrt(mm). The inputs (the names under `[variables]` in a study) are:

    - `width`, `height` (length): The full size of the plate, along x and along y.
    - `hole_diameter` (length): The diameter of the central hole.
    - `a` (length): The crack length, from the edge of the hole.
    - `d` (length): The diameter of the blow-hole, or 0 for none.
    - `x`, `y` (length, default 0): The centre of the blow-hole, from the centre of the plate.
    - `stress` (stress): The applied tensile stress.
    - `KIc` (stress sqrt(length), optional): The fracture toughness. Without it there is no margin.
    - `E` (stress, optional): Young's modulus. It is accepted, but K does not depend on it.

    Args:
        least_ligament: A length. If it is given, the model also searches for the worst position of
            the blow-hole that leaves at least this much metal around it, and maps Keq over the
            positions.
        resolution: A factor, from 0.5 to 4, on the number of terms in the series solution. The
            model chooses that number from the widths of the ligaments.

    Examples:
        >>> import jaxrel as jr
        >>> sizes = dict(width=20, height=20, hole_diameter=5, a=0.55, d=0.95, x=3.65, y=0)
        >>> round(jr.BlowHole()(**sizes, stress=175.0234).outputs["KI"])
        1047
    """

    may_hide_modes = False

    step = 1e-4
    needs_float64 = True  # its normal equations square the condition number

    def __init__(self, *, least_ligament: float | None = None, resolution: float = 1.0) -> None:
        require(
            least_ligament is None or numbers("least_ligament", least_ligament) > 0,
            "least_ligament must be above 0.",
        )
        require(0.5 <= numbers("resolution", resolution) <= 4, "resolution must lie from 0.5 to 4.")
        self._least, self._resolution = least_ligament, resolution

    def input_names(self) -> InputNames:
        return InputNames([*_SIZES, "d", "stress"], ["x", "y", "KIc", "E"])

    def check_values(self, means: Inputs) -> None:
        x = _completed(means)
        for name, value in x.items():
            is_number = np.ndim(value) == 0 and abs(value) < np.inf
            require(is_number, f"{name} must be one finite number.")
            is_allowed = name in ("x", "y") or (value >= 0 if name == "d" else value > 0)
            require(is_allowed, f"{name} must be above 0, not {value}.")
        require(x["hole_diameter"] < x["height"], "the hole overlaps an edge. Check the sizes.")
        fits = x["hole_diameter"] + 2 * x["a"] < x["width"]
        require(fits, "the crack overlaps an edge. Check the sizes.")
        for what, gap in plate.ligaments(x, jnp if is_traced(x) else np).items():
            require(
                (x["d"] == 0) | (gap > 0),
                f"the blow-hole overlaps {what} by {number(-gap, 3)}. Move it with x and y, or "
                "reduce its diameter d.",
            )

    def check(self, context: ModelContext) -> None:
        if "KIc" not in (x := context.means):
            return
        rough = abs(x["stress"]) * np.sqrt(np.pi * (x["a"] + x["hole_diameter"] / 2))
        is_in_mm = _IN_MM[0] < x["KIc"] < _IN_MM[1] and x["width"] < _WIDEST_IN_M
        if rough > _UNLIKE * x["KIc"] or (is_in_mm and x["KIc"] > _UNLIKE * rough):
            ask(
                f"KIc = {number(x['KIc'])} is far from K, which is roughly {number(rough, 2)}. "
                "Give KIc and the sizes in one length unit: 1 MPa sqrt(m) is 31.6 MPa sqrt(mm)."
            )

    def _order(self, geometries: list[Inputs]) -> Order:
        """The number of terms that suffices for all `geometries`, or for any usual plate if there
        are none.
        """
        orders = [plate.order_for(_completed(x)) for x in geometries]
        if not orders:
            orders = [plate.ANY_GEOMETRY._replace(near=_NEAR_TERMS if self._resolution > 1 else 0)]
        return Order(*(round(max(terms) * self._resolution) for terms in zip(*orders, strict=True)))

    def _function(self, geometries: list[Inputs]) -> Callable[..., Outcome]:
        return functools.partial(_outcome, self._order(geometries), not geometries)

    def prepare(self, context: ModelContext) -> ModelFunction:
        """Choose the number of terms for the thinnest ligaments that are likely."""
        fixed = {name: value for name, value in context.fixed.items() if name in GEOMETRY}
        random = {name: value for name, value in context.distributions.items() if name in GEOMETRY}
        if is_traced(fixed, random):
            return self._function([])
        ends = [distribution.from_normal([-_COVERED, _COVERED]) for distribution in random.values()]
        corners = [
            fixed | dict(zip(random, values, strict=True)) for values in itertools.product(*ends)
        ]
        return self._function([x for x in corners if all(x[name] > 0 for name in _SIZES)])

    @precise
    def __call__(self, /, **inputs: ArrayLike) -> Outcome:
        check_names(list(inputs), self.input_names())
        given = {name: value for name, value in inputs.items() if name in GEOMETRY}
        if not is_traced(inputs):
            self.check_values(inputs)
        return self._function([] if is_traced(given) else [given])(**inputs)

    def explain(self, context: ModelContext, result: Result) -> Findings:
        x = _completed(context.means)
        found = Findings(exhibits=[*findings.picture(x, result.at_mean["angle"])])
        if x["d"] > 0 and min(plate.ligaments(x, np).values()) < _ROUNDING * THINNEST * x["d"]:
            found += warning(
                "A ligament is thinner than a twentieth of the blow-hole's diameter d. K is not "
                "verified for such thin ligaments."
            )
        if self._least:
            require(
                x["d"] > 0,
                "the search for the worst position (least_ligament) needs a blow-hole. Set d "
                "above 0.",
            )
            found += findings.search(x, self._least, self._order, context.runner)
        return found

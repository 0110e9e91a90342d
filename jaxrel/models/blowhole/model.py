"""The built-in blow-hole model."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.checks import is_traced, numbers, require
from jaxrel.core.model import Findings, Model
from jaxrel.core.problem import Outcome, check_names
from jaxrel.core.summary import number
from jaxrel.models.blowhole import findings, plate
from jaxrel.models.blowhole.plate import GEOMETRY, THINNEST, Inputs
from jaxrel.runtime.precision import precise
from jaxrel_kernels.mechanics.cracked_plate import Order


@functools.partial(jax.jit, static_argnums=(0, 1))
def _outcome(order: Order, strict: bool, /, **inputs: Any) -> Outcome:
    """`strict` turns a doubtful K into NaN, for traced calls, where no warning can be given."""
    x = {name: jnp.asarray(value) * 1.0 for name, value in {"x": 0.0, "y": 0.0, **inputs}.items()}
    tip, gaps, present = plate.tip_of(x, order), plate.ligaments(x), x["d"] > 0
    if strict:
        spoil = jnp.where(tip.rough, jnp.nan, 1.0)
        tip = plate.Tip(
            tip.KI * spoil, tip.KII * spoil, tip.angle * spoil, tip.Keq * spoil, tip.rough
        )
    reached = present & (gaps["the crack"] <= 0)
    broken = (present & (jnp.minimum(gaps["the hole"], gaps["an edge"]) <= 0)) | (x["a"] <= 0)
    broken |= (x["hole_diameter"] / 2 + x["a"] >= x["width"] / 2) | (
        x["hole_diameter"] >= x["height"]
    )
    margin = None
    if "KIc" in x:
        margin = jnp.where(broken, jnp.nan, x["KIc"] - tip.Keq)
        margin = jnp.where(reached, -jnp.abs(x["KIc"]), margin)
    return Outcome(
        margin,
        outputs={name: getattr(tip, name) for name in ("KI", "KII", "angle", "Keq")},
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
    """Fracture of a crack at a central hole, in a plate pulled along y with a blow-hole in it.

    The inputs are `width`, `height`, `hole_diameter`, the crack's length `a` along +x, the
    blow-hole's diameter `d` (0 for none) and centre `x`, `y`, the `stress`, and `KIc`. `E` is
    accepted, but K does not depend on it. The margin is `KIc - Keq`.

    Args:
        least_ligament: Also search for the worst position of the blow-hole that leaves this much
            metal round it, and map Keq over the positions.
        resolution: A factor on the number of terms, which follows from the ligaments.

    >>> import jaxrel as jr
    >>> sizes = dict(width=20, height=20, hole_diameter=5, a=0.55, d=0.95, x=3.65, y=0)
    >>> round(jr.BlowHole()(**sizes, stress=175.0234).outputs["KI"])
    1047
    """

    _step = 1e-4
    _needs_float64 = True  # its normal equations square the condition number

    def __init__(self, *, least_ligament: float | None = None, resolution: float = 1.0) -> None:
        require(
            least_ligament is None or numbers("least_ligament", least_ligament) > 0,
            "least_ligament must be above 0.",
        )
        require(0.5 <= numbers("resolution", resolution) <= 4, "resolution must lie from 0.5 to 4.")
        self._least, self._resolution = least_ligament, resolution

    def _names(self) -> tuple[list[str], list[str]]:
        return [*GEOMETRY[:5], "stress"], ["x", "y", "KIc", "E"]

    def _check(self, means: dict[str, Any], joint: Any) -> None:
        x = {"x": 0.0, "y": 0.0, **means}
        for name, value in x.items():
            require(
                np.ndim(value) == 0 and np.isfinite(value), f"{name} must be one finite number."
            )
            require(
                name in "xy" or value > 0 or (name, value) == ("d", 0),
                f"{name} must be above 0, not {value}.",
            )
        require(x["hole_diameter"] < x["height"], "the hole overlaps an edge. Check the sizes.")
        require(
            x["hole_diameter"] + 2 * x["a"] < x["width"],
            "the crack overlaps an edge. Check the sizes.",
        )
        for what, gap in plate.ligaments(x, np).items():
            require(
                x["d"] == 0 or gap > 0,
                f"the blow-hole overlaps {what} by {-gap:.3g}. Move it with x and y, or shrink d.",
            )

    def _order(self, geometries: list[Inputs]) -> Order:
        orders = [plate.order_for({"x": 0.0, "y": 0.0, **x}) for x in geometries]
        unknown = plate.ANY_GEOMETRY._replace(near=10 * (self._resolution > 1))
        return Order(
            *(
                round(max(terms) * self._resolution)
                for terms in zip(*orders or [unknown], strict=True)
            )
        )

    def _function(self, geometries: list[Inputs]) -> Any:
        return functools.partial(_outcome, self._order(geometries), not geometries)

    def _bound(self, joint: Any, runner: Any) -> Any:
        """The terms suit the tightest geometry within 2.5 standard deviations."""
        given = {k: v for k, v in (joint.fixed | joint.laws).items() if k in GEOMETRY}
        if is_traced(given):
            return self._function([])
        ends = [v.from_normal([-2.5, 2.5]) if k in joint.laws else [v] for k, v in given.items()]
        corners = [dict(zip(given, values, strict=True)) for values in itertools.product(*ends)]
        return self._function([x for x in corners if min(x[k] for k in GEOMETRY[:4]) > 0])

    @precise
    def __call__(self, /, **inputs: Any) -> Outcome:
        check_names(list(inputs), *self._names())
        given = {name: value for name, value in inputs.items() if name in GEOMETRY}
        if not is_traced(inputs):
            self._check(inputs, None)
        return self._function([] if is_traced(given) else [given])(**inputs)

    def _explain(self, means: dict[str, Any], joint: Any, result: Any, runner: Any) -> Findings:
        x, found = {"x": 0.0, "y": 0.0, **means}, Findings()
        if x["d"] > 0 and min(plate.ligaments(x, np).values()) < 0.999 * THINNEST * x["d"]:
            found.warnings.append("A ligament is under a twentieth of d, where K is not verified.")
        if "KIc" in x and not 1 / 15 < x["KIc"] / max(result.at_mean["Keq"], 1e-300) < 15:
            found.warnings.append(
                f"KIc = {number(x['KIc'])} is far from Keq = {number(result.at_mean['Keq'])}. "
                "Check that KIc and the sizes share one length unit: a sqrt(m) is 31.6 sqrt(mm)."
            )
        found.exhibits += findings.picture(x, result.at_mean["angle"])
        if self._least:
            require(x["d"] > 0, "a search needs a blow-hole. Set d above 0.")
            findings.search(found, x, self._least, self._order, runner)
        return found

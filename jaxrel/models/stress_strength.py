"""Reliability at a life: a normal stress against a Weibull fatigue strength."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import fraction, numbers, require
from jaxrel.core.exhibits import Axis, Chart, Series, Sheet
from jaxrel.core.model import Findings, Model
from jaxrel.core.problem import Outcome
from jaxrel.core.summary import number, percent
from jaxrel.models import steel
from jaxrel.probability.distribution import GRID, GRID_WEIGHTS
from jaxrel.runtime.precision import precise

_LIVES = np.geomspace(1e3, 1e9, 61)
_MAX_CURVES = 8


def _pf(x: Mapping[str, Any]) -> Array:
    share = (
        x["stress"] * (1 + x["stress_cov"] * GRID[::4]) / (x["sf"] * (2 * x["cycles"]) ** x["b"])
    )
    hazard = math.log(2) * jnp.where(share > 0, jnp.where(share > 0, share, 1.0) ** x["shape"], 0.0)
    return jnp.minimum(-jnp.expm1(-jnp.minimum(hazard, 700)) @ (4 * GRID_WEIGHTS[::4]), 1)


def _safe_stress(x: Mapping[str, Any], pf: Array) -> Array:
    def halve(k: Array, log: Array) -> Array:
        return log + jnp.sign(pf - _pf({**x, "stress": jnp.exp(log)})) * 20 * 0.5**k

    return jnp.exp(lax.fori_loop(0, 50, halve, 0.0))


def _each(fixed: Any, varied: Mapping[str, Array]) -> tuple[Array, Array]:
    x, pf = fixed
    return jax.vmap(lambda own: (1 - _pf({**x, **own}), _safe_stress({**x, **own}, pf)))(varied)


class StressStrength(Model):
    """The probability that the fatigue strength at `cycles` is under the `stress` amplitude.

    Strength is Weibull with the given `shape` and the median `sf (2 cycles)**b`. Stress is normal,
    with the c.o.v. `stress_cov`, 0 unless given.

    Args:
        material: `a216-wcb`, or nothing if the inputs give `sf` and `b`.
        target_reliability: For which the safe stress is given.
        stresses: Draw reliability against life for each of these, and for each of `shapes`.
    """

    def __init__(
        self,
        *,
        material: str | None = None,
        target_reliability: float = 0.99,
        stresses: Sequence[float] = (),
        shapes: Sequence[float] = (),
    ) -> None:
        self._preset = {k: v for k, v in steel.preset(material).items() if k in ("sf", "b")}
        self._target = fraction("target_reliability", target_reliability)
        self._curves = [
            np.ravel(numbers(k, v)) for k, v in (("stresses", stresses), ("shapes", shapes))
        ]
        fits = all(len(values) <= _MAX_CURVES and (values > 0).all() for values in self._curves)
        require(fits, f"stresses and shapes each take up to {_MAX_CURVES} numbers above 0.")

    def _names(self) -> tuple[list[str], list[str]]:
        return ["stress", "shape", "cycles", *["sf", "b"] * (not self._preset)], [
            "stress_cov",
            *self._preset,
        ]

    def _check(self, means: dict[str, Any], joint: Any) -> None:
        steel.check(means, ("stress", "shape", "cycles", "sf", "b"))
        require(0 <= means.get("stress_cov", 0) < 1, "stress_cov must lie from 0 to 1: 5% is 0.05.")

    @precise
    def __call__(self, /, **inputs: Any) -> Outcome:
        x = {"stress_cov": 0.0, **self._preset, **inputs}
        return Outcome(
            probability=_pf(x), outputs={"median_strength": x["sf"] * (2 * x["cycles"]) ** x["b"]}
        )

    def _explain(self, means: dict[str, Any], joint: Any, result: Any, runner: Any) -> Findings:
        x, found = {"stress_cov": 0.0, **self._preset, **means}, Findings()
        found.warnings += steel.doubts(x)
        if x["stress"] > 10 * x["sf"]:
            found.warnings.append(f"A stress of {number(x['stress'])} is unlikely. Give it in MPa.")
        stresses, shapes = (
            given if len(given) else [x[k]]
            for given, k in zip(self._curves, ("stress", "shape"), strict=True)
        )
        covs = list(dict.fromkeys([x["stress_cov"], 0.0]))
        grid = np.meshgrid(
            [*shapes, x["shape"]], stresses, covs, [*_LIVES, x["cycles"]], indexing="ij"
        )
        varied = dict(
            zip(("shape", "stress", "stress_cov", "cycles"), (a.ravel() for a in grid), strict=True)
        )
        reliability, safe = (
            a.reshape(grid[0].shape) for a in runner.call(_each, (x, 1 - self._target), varied)
        )
        found.details = {"reliability": 1 - result.pf, "safe_stress": safe[-1, 0, 0, -1]}
        at = ", at the mean inputs" * bool(joint.laws)
        found.rows = {
            "Reliability": number(1 - result.pf),
            "Safe stress": f"{number(safe[-1, 0, 0, -1])} MPa for a reliability of "
            f"{self._target:g}{at}",
        }
        cycles, limits = Axis("Cycles", "log"), list[Series]()
        caption = f"Solid: {percent(covs[0])} scatter in the stress. Dashed: none." * (
            len(covs) > 1
        )
        for i, shape in enumerate(shapes):
            layers = []
            for k, style in enumerate(("line", "dashed")[: len(covs)]):
                options: Any = {"style": style}
                limits.append(
                    Series(
                        _LIVES,
                        safe[i, 0, k, :-1],
                        f"shape {shape:g}" * (k == 0),
                        colour=i,
                        **options,
                    )
                )
                layers += [
                    Series(
                        _LIVES,
                        reliability[i, j, k, :-1],
                        f"{stress:g} MPa" * (k == 0),
                        colour=j,
                        **options,
                    )
                    for j, stress in enumerate(stresses)
                ]
            title = f"Reliability, Weibull shape {shape:g}"
            found.exhibits.append(
                Chart(f"reliability_{i + 1}", title, cycles, Axis("Reliability"), layers, caption)
            )
        columns = {
            name: a[:-1].ravel()
            for name, a in zip(
                (*varied, "reliability", "safe_stress"), (*grid, reliability, safe), strict=True
            )
        }
        title = f"Safe stress for a reliability of {self._target:g}"
        found.exhibits += [
            Chart("safe_stress", title, cycles, Axis("Stress amplitude (MPa)"), limits, caption),
            Sheet("reliability", "Reliability", columns),
        ]
        return found

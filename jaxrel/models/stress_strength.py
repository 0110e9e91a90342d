"""Reliability at a life: a normal stress against a Weibull fatigue strength."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.checks import fraction, numbers, require
from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet
from jaxrel.core.findings import Findings
from jaxrel.core.model import InputNames, Inputs, KernelRunner, Model, ModelContext
from jaxrel.core.outcome import Outcome
from jaxrel.core.problem import check_call
from jaxrel.core.result import Result
from jaxrel.core.summary import number, percent
from jaxrel.materials import steel
from jaxrel.materials.likely import ask_if_unlikely
from jaxrel.probability.distribution import GRID, GRID_WEIGHTS
from jaxrel.runtime.precision import precise
from jaxrel_kernels import roots

_LIVES = np.geomspace(1e3, 1e9, 61)
_MAX_CURVES = 8
_EVERY = 4  # every fourth normal score of the grid is enough for this smooth integrand
_CERTAIN = 700  # the largest hazard used, so that its exponential is still a finite float
_LOG_REACH = 40.0  # of the bisection for the logarithm of the safe stress
_UNLIKELY = 10  # stress / sf above which the unit is probably wrong


class _Curve(NamedTuple):
    """One curve. Its arrays have one value for each of `_LIVES`."""

    shape: float
    stress: float
    stress_cov: float
    reliability: np.ndarray
    safe_stress: np.ndarray


def _pf(x: Inputs) -> Array:
    stress = x["stress"] * (1 + x["stress_cov"] * GRID[::_EVERY])
    share = stress / (x["sf"] * (2 * x["cycles"]) ** x["b"])
    hazard = math.log(2) * jnp.where(share > 0, jnp.where(share > 0, share, 1.0) ** x["shape"], 0.0)
    weights = _EVERY * GRID_WEIGHTS[::_EVERY]
    return jnp.minimum(-jnp.expm1(-jnp.minimum(hazard, _CERTAIN)) @ weights, 1)


def _safe_stress(x: Inputs, pf: Array) -> Array:
    def excess(log: Array) -> Array:
        return _pf({**x, "stress": jnp.exp(log)}) - pf

    return jnp.exp(roots.bisected(excess, jnp.zeros(()), _LOG_REACH))


def _at_lives(x: Inputs, pf: Array, lives: Array) -> tuple[Array, Array]:
    """The reliability, and the stress that gives `pf`."""

    def one(cycles: Array) -> tuple[Array, Array]:
        own = {**x, "cycles": cycles}
        return 1 - _pf(own), _safe_stress(own, pf)

    return jax.vmap(one)(lives)


def _exhibits(curves: list[_Curve], target: float) -> list[Exhibit]:
    shapes = list(dict.fromkeys(curve.shape for curve in curves))
    stresses = list(dict.fromkeys(curve.stress for curve in curves))
    scatter, cycles = curves[0].stress_cov, Axis("Cycles", "log")
    caption = f"Solid: {percent(scatter)} scatter in the stress. Dashed: none." if scatter else ""

    def line(curve: _Curve, values: np.ndarray, label: str, colour: int) -> Series:
        if curve.stress_cov == scatter:
            return Series(_LIVES, values, label, colour=colour)
        return Series(_LIVES, values, "", "dashed", colour=colour)

    exhibits: list[Exhibit] = []
    for count, shape in enumerate(shapes, 1):
        own = [curve for curve in curves if curve.shape == shape]
        layers = [
            line(c, c.reliability, f"{c.stress:g} MPa", stresses.index(c.stress)) for c in own
        ]
        title = f"Reliability, Weibull shape {shape:g}"
        exhibits.append(
            Chart(f"reliability_{count}", title, cycles, Axis("Reliability"), layers, caption)
        )
    limits = [
        line(curve, curve.safe_stress, f"shape {curve.shape:g}", shapes.index(curve.shape))
        for curve in curves
        if curve.stress == stresses[0]
    ]
    names = "shape", "stress", "stress_cov", "cycles", "reliability", "safe_stress"
    rows = [
        np.broadcast_arrays(c.shape, c.stress, c.stress_cov, _LIVES, c.reliability, c.safe_stress)
        for c in curves
    ]
    title = f"Safe stress for a reliability of {target:g}"
    return [
        *exhibits,
        Chart("safe_stress", title, cycles, Axis("Stress amplitude (MPa)"), limits, caption),
        Sheet("reliability", "Reliability", dict(zip(names, np.hstack(rows), strict=True))),
    ]


class StressStrength(Model):
    """The probability that the fatigue strength at `cycles` is below the stress amplitude.

    The strength has a Weibull distribution with the median `sf (2 cycles)**b`. The stress amplitude
    has a normal distribution.

    The inputs (the names under `[variables]` in a study) are:

    - `stress` (MPa): The mean of the stress amplitude.
    - `stress_cov` (no unit, default 0): The coefficient of variation of the stress amplitude.
    - `shape` (no unit): The Weibull shape parameter of the strength.
    - `cycles` (cycles): The required life.
    - `sf` (MPa), `b` (no unit): The fatigue strength coefficient and exponent. They are optional
      with a `material`.

    Args:
        material: The preset `a216-wcb`, a cast steel. Omit it if the inputs give `sf` and `b`.
        target_reliability: The reliability for which the safe stress is reported.
        stresses: Up to 8 stress amplitudes, in MPa. Reliability is plotted against life for each.
        shapes: Up to 8 Weibull shape parameters. The curves are plotted for each.

    Examples:
        >>> import jaxrel as jr
        >>> model = jr.StressStrength(material="a216-wcb")
        >>> print(f"{model(stress=100, shape=10, cycles=1e6).probability:.3f}")
        0.022
    """

    may_hide_modes = False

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
        self._stresses = np.ravel(numbers("stresses", stresses)).tolist()
        self._shapes = np.ravel(numbers("shapes", shapes)).tolist()
        for values in (self._stresses, self._shapes):
            fits = len(values) <= _MAX_CURVES and all(value > 0 for value in values)
            require(fits, f"stresses and shapes each take up to {_MAX_CURVES} numbers above 0.")

    def input_names(self) -> InputNames:
        constants = [] if self._preset else ["sf", "b"]
        return InputNames(["stress", "shape", "cycles", *constants], ["stress_cov", *self._preset])

    def unit_of(self, name: str) -> str | None:
        return steel.unit_of(name)

    def check_values(self, means: Inputs) -> None:
        steel.check(means, ("stress", "shape", "cycles", "sf", "b"))
        scatter = means.get("stress_cov", 0)
        require((scatter >= 0) & (scatter < 1), "stress_cov must lie from 0 to 1: 5% is 0.05.")

    def check(self, context: ModelContext) -> None:
        x = self._completed(context.means)
        ask_if_unlikely(x, steel.LIKELY | {"stress": (0, _UNLIKELY * x["sf"], "MPa")})

    @precise
    def __call__(self, /, **inputs: ArrayLike) -> Outcome:
        check_call(self, inputs)
        x = self._completed(inputs)
        strength = x["sf"] * (2 * x["cycles"]) ** x["b"]
        return Outcome(probability=_pf(x), outputs={"median_strength": strength})

    def _completed(self, inputs: Inputs) -> Inputs:
        return {"stress_cov": 0.0, **self._preset, **inputs}

    def _curves(self, x: Inputs, runner: KernelRunner) -> Iterator[_Curve]:
        shapes, stresses = self._shapes or [x["shape"]], self._stresses or [x["stress"]]
        for shape, stress, scatter in product(
            shapes, stresses, dict.fromkeys([x["stress_cov"], 0.0])
        ):
            own = {**x, "shape": shape, "stress": stress, "stress_cov": scatter}
            reliability, safe = runner.call(_at_lives, own, 1 - self._target, _LIVES)
            yield _Curve(shape, stress, scatter, np.asarray(reliability), np.asarray(safe))

    def explain(self, context: ModelContext, result: Result) -> Findings:
        x = self._completed(context.means)
        safe = float(context.runner.call(_safe_stress, x, 1 - self._target))
        where = ", at the mean inputs" if context.distributions else ""
        return Findings(
            rows={
                "Reliability": number(1 - result.pf),
                "Safe stress": f"{number(safe)} MPa for a reliability of {self._target:g}{where}",
            },
            details={"reliability": 1 - result.pf, "safe_stress": safe},
            exhibits=[lambda: _exhibits(list(self._curves(x, context.runner)), self._target)],
        )

"""Fitting flaw and growth constants to S-N tests with run-outs."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import AnalysisError, choose
from jaxrel.core.exhibits import Axis, Chart, Series
from jaxrel.core.fit import Fit
from jaxrel.core.summary import percent
from jaxrel.fitting import variables
from jaxrel.fitting.likelihood import Likelihood, beyond
from jaxrel.fitting.observations import Observations, marks, sn_tests
from jaxrel.models.weakest_link.law import CONSTANTS, R_OF_STH, STRENGTHS, FlawLaw, merged, preset
from jaxrel.part.hazard.cycles import StressCycles
from jaxrel.probability.distribution import Distribution
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.mechanics.flaws import MAX_EXPONENT
from jaxrel_kernels.random.tails import Z95, Tails, of_hazard

_LAW = FlawLaw(None, False)
_LOOSE = 3.0  # a constant whose interval exceeds this factor each way is unidentified


def _hazard(c: Mapping[str, Any], stress: Array, cycles: Array) -> Array:
    one = np.ones(1)
    return c["volume"] * _LAW.hazard(
        c, StressCycles(stress, one, c["R"] * one, one, None), c["R"], cycles
    )


class _Life(Distribution):
    """The life of a specimen at each `stress`. Its parameters are the law's constants."""

    def _hazard_at(self, cycles: Array) -> Array:
        c = self.parameters
        is_known = jnp.maximum(c["alpha"], c["beta"]) <= MAX_EXPONENT
        return jnp.where(is_known, _hazard(c, c["stress"], cycles), jnp.nan)

    def tails_at(self, x: Array) -> Tails:
        return of_hazard(self._hazard_at(x))

    def log_density(self, x: Array) -> Array:
        hazard, rate = jax.jvp(self._hazard_at, (x,), (jnp.ones_like(x),))
        # A run-out under the threshold has no density, and its logarithm would spoil the gradient.
        return jnp.where(rate > 0, jnp.log(jnp.where(rate > 0, rate, 1.0)), -jnp.inf) - hazard


def _life(constants: dict[str, Any], stress: Array) -> _Life:
    return _Life.unchecked(None, **constants, stress=stress)


def _chart(c: dict[str, Any], tests: Observations) -> Chart:
    stress, cycles = tests.given, tests.low
    lives = np.geomspace(cycles.min() / 2, cycles.max() * 2, 60)
    levels = np.geomspace(stress.min() / 3, stress.max() * 3, 400)
    hazards = Runner().call(_hazard, c, levels, lives[:, None])
    layers = [
        Series(
            lives,
            [np.interp(-np.log1p(-p), row, levels, np.nan, np.nan) for row in hazards],
            f"pf {percent(p)}",
        )
        for p in (0.9, 0.5, 0.1)
    ]
    return Chart(
        "sn_curve",
        "Tests and the fitted model",
        Axis("Cycles", "log"),
        Axis("Peak stress (MPa)"),
        layers + marks(cycles, stress, tests.ran_out),
    )


def fit_weakest_link(
    stress: Any,
    cycles: Any,
    run_outs: Any = None,
    *,
    R: float,
    volume: float,
    counts: Any = None,
    free: Sequence[str] = ("alpha", "beta", "Sth", "C_over_aM"),
    material: str = "sg-iron",
    constants: Mapping[str, float] | None = None,
    uncertainty: bool = False,
) -> Fit:
    """Fit constants of `WeakestLink` to uniaxial fatigue tests, by maximum likelihood.

    Args:
        stress: The peak stress of each test, in MPa. It is taken as uniform over the gauge volume.
        cycles: The cycles to failure of each test, or the cycles at which a run-out was stopped.
        run_outs: True for each test that was stopped before failure. By default, all tests failed.
        R: The stress ratio of the tests, -1 or above.
        volume: The gauge volume of one specimen, in mm3.
        counts: The number of specimens in each row. The default is 1.
        free: The names of the constants to fit.
        material: The preset that gives the starting values, and the constants that are not fitted.
        constants: Values that override those of `material`, in the units of `WeakestLink`.
        uncertainty: Whether the fitted constants are random in the result's `study` and `inputs`,
            so that pf includes their statistical uncertainty.

    Returns:
        A `Fit`, with the fitted constants as `parameters` and their 95% intervals as `ci95`. Its
        `unidentified` lists the constants that the tests cannot determine.

    Examples:
        >>> import jaxrel as jr
        >>> stress, cycles = [300, 280, 260, 240, 220], [2e5, 4e5, 6e5, 2e6, 1e7]
        >>> ran_out = [False, False, False, False, True]
        >>> fit = jr.fit_weakest_link(stress, cycles, ran_out, R=0.1, volume=340, free=["Sth"])
        >>> print(round(fit.parameters["Sth"], -1))
        110.0
    """
    tests = sn_tests(stress, cycles, run_outs, counts)
    known = CONSTANTS["threshold-paris"]
    given = {choose("constant", k, known): numbers(k, v) for k, v in (constants or {}).items()}
    c = merged(preset(material), given)
    names = tuple(
        dict.fromkeys(
            choose("free constant", name, c.keys() - {R_OF_STH, *STRENGTHS}) for name in free
        )
    )
    require(bool(names), "name at least one free constant.")
    require(
        numbers("volume", volume) > 0 and numbers("R", R) >= -1,
        "volume must be above 0, and R -1 or above.",
    )
    _LAW.require_all(c)
    _LAW.check(c, R)
    if "Sth" in names and R_OF_STH in c:  # a fitted Sth is for the R of the tests
        del c[R_OF_STH]
    c = {name: np.float64(value) for name, value in (c | {"R": R, "volume": volume}).items()}
    unknown = {name: beyond(-(name in ("alpha", "beta")), c[name]) for name in names}
    likelihood = Likelihood(_life, tests, unknown, c)

    # A failure below the threshold has zero likelihood, so search for a start that avoids that.
    strength, rate = np.isin(names, ("Sth", "Kth")), np.isin(names, ("C", "C_over_aM"))
    trials = [s * strength + r * rate for s in np.linspace(-2, 2, 21) for r in range(-6, 7, 2)]
    values = np.nan_to_num(likelihood.at(trials), nan=-np.inf)
    if values.max() < -1e300:
        raise AnalysisError(
            "some of the observed failures are impossible with these constants. Add Sth and "
            "C_over_aM to `free`, and check that the stress is the peak stress, in MPa."
        )
    found = likelihood.maximum(trials[values.argmax()])
    figures, errors = found.figures(by_ratio=False), np.sqrt(np.diag(found.best.covariance))
    loose = [name for name, std in zip(names, errors, strict=True) if Z95 * std > np.log(_LOOSE)]
    warnings = figures["goodness"].warnings("these constants", "Add others to `free`.")
    if loose:
        text = (
            f"data cannot identify {', '.join(loose)}: other values fit equally well. Take some "
            "constants out of `free`, or test at more stress levels."
        )
        require(not uncertainty, f"the uncertainty has no bound, as the {text}")
        warnings.insert(0, f"The {text}")
    if not found.best.converged:
        warnings.append(
            "The likelihood has no clear maximum, so the confidence intervals are only approximate."
        )
    own = given | variables.of_fit(found, "", uncertainty, names)[0]
    return Fit(
        model="weakest-link",
        **figures,
        unidentified=loose,
        study=variables.lines(own),
        inputs=variables.built(own),
        warnings=warnings,
        _headline=f"The weakest-link constants that come closest to the tests at R = {R:g}.",
        _exhibits=[_chart(c | found.parameters, tests)],
    )

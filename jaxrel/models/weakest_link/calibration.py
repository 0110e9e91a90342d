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
from jaxrel.fitting import likelihood
from jaxrel.fitting.observations import sn_marks, sn_tests
from jaxrel.models.weakest_link.law import CONSTANTS, R_OF_STH, STRENGTHS, FlawLaw, merged, preset
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.mechanics.flaws import MAX_EXPONENT
from jaxrel_kernels.random.tails import Z95

_LAW = FlawLaw(None, False)
_LOOSE = 3.0  # a constant whose interval exceeds this factor each way is unidentified


def _offset(name: str) -> float:
    """Each constant is fitted as the logarithm of its distance from its lower limit."""
    return float(name in ("alpha", "beta"))


def _hazard(c: Mapping[str, Any], stress: Array, cycles: Array) -> Array:
    return c["volume"] * _LAW.hazard(c, stress, c["R"], c["R"], cycles)


def _log_likelihood(theta: Array, known: Any, data: Any, *, names: tuple[str, ...]) -> Any:
    stress, cycles, ran_out, counts = data

    def value(theta: Array) -> Array:
        c = known | {name: jnp.exp(theta[k]) - _offset(name) for k, name in enumerate(names)}
        hazard, rate = jax.jvp(lambda n: _hazard(c, stress, n), (cycles,), (cycles,))
        total = counts @ (jnp.log(jnp.where(ran_out, 1.0, rate)) - hazard)
        return jnp.where(jnp.maximum(c["alpha"], c["beta"]) <= MAX_EXPONENT, total, -jnp.inf)

    return jax.value_and_grad(value)(theta)


def _chart(c: dict[str, Any], stress: np.ndarray, cycles: np.ndarray, ran_out: np.ndarray) -> Chart:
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
        layers + sn_marks(stress, cycles, ran_out),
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
    stress, cycles, ran_out, counts = data = sn_tests(stress, cycles, run_outs, counts)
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
    runner = Runner()

    def both(theta: np.ndarray) -> Any:
        return runner.call(_log_likelihood, theta, c, data, names=names)

    # A failure below the threshold has zero likelihood, so search for a start that avoids that.
    start = np.log([c[name] + _offset(name) for name in names])
    strength, rate = (
        [name in group for name in names] for group in (("Sth", "Kth"), ("C", "C_over_aM"))
    )
    trials = [
        start + s * np.array(strength) + r * np.array(rate)
        for s in np.linspace(-2, 2, 21)
        for r in range(-6, 7, 2)
    ]
    start = max(trials, key=lambda theta: np.nan_to_num(both(theta)[0], nan=-np.inf))
    if not np.isfinite(both(start)[0]):
        raise AnalysisError(
            "some of the observed failures are impossible with these constants. Add Sth and "
            "C_over_aM to `free`, and check that the stress is the peak stress, in MPa."
        )
    best = likelihood.maximise(lambda theta: both(theta)[0], start, lambda theta: both(theta)[1])
    values = {
        name: float(np.exp(t) - _offset(name)) for name, t in zip(names, best.at, strict=True)
    }
    ends = np.exp(np.clip(best.bounds, -700, 700)) - [[_offset(name)] for name in names]
    loose = [name for name, std in zip(names, best.std, strict=True) if Z95 * std > np.log(_LOOSE)]
    warnings = []
    if loose:
        warnings.append(
            f"The data cannot identify {', '.join(loose)}: other values fit equally well. Hold "
            "some constants fixed, or test at more stress levels."
        )
    if not best.converged:
        warnings.append(
            "The likelihood has no clear maximum, so the confidence intervals are only approximate."
        )
    return Fit(
        model="weakest-link",
        parameters=values,
        ci95={
            name: (float(low), float(high)) for name, (low, high) in zip(names, ends, strict=True)
        },
        log_likelihood=best.log_likelihood,
        failures=int(counts[~ran_out].sum()),
        run_outs=int(counts[ran_out].sum()),
        unidentified=loose,
        study="\n".join(f"{name} = {value:.6g}" for name, value in (given | values).items()),
        inputs=given | values,
        warnings=warnings,
        _headline=f"The weakest-link constants that best fit the tests at R = {R:g}.",
        _exhibits=[_chart(c | values, stress, cycles, ran_out)],
    )

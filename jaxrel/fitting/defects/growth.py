"""Paris's law from fatigue tests in which the size of the defect was measured."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet, marked
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.fit import Fit
from jaxrel.core.summary import number
from jaxrel.fitting import variables
from jaxrel.fitting.likelihood import Fitted, Likelihood, beyond, real
from jaxrel.fitting.observations import Observations
from jaxrel.models.defects.charts import SIZE
from jaxrel.models.defects.mechanics import METRES, Y_SURFACE
from jaxrel.probability.families import Normal
from jaxrel_kernels.random.tails import Z95

_FEWEST, _MOST, _FOLDS = 5, 100_000, 100
_FINAL_SIZE, _FINAL_OVER_LARGEST = 3000.0, 3  # micrometres, unless a defect is nearly as large
_LIKELY_M = 2, 8
_LEAST_SCATTER = 1e-4


def _log_life(p: dict[str, Any], given: Any, xp: Any = np) -> Any:
    """`given` has ln dK, ln(final size / size) and ln(radius) at the start of each test."""
    log_dK, span, log_radius = given.T
    power = (1 - p["m"] / 2) * span
    power = xp.where(abs(power) < 1e-6, 1e-6, power)
    return log_radius + xp.log(span * xp.expm1(power) / power / p["C"]) - p["m"] * log_dK


def _law(p: dict[str, Any], given: Any) -> Normal:
    return Normal(_log_life(p, given, jnp), p["scatter"])


def _fitted(rows: Observations) -> Fitted:
    start = math.exp((_log_life({"C": 1.0, "m": 3.0}, rows.given) - rows.low).mean())
    free = {"C": beyond(0, start), "m": real(3, 1), "scatter": beyond(_LEAST_SCATTER, 1)}
    return Likelihood(_law, rows, free).maximum()


def _left_out(rows: Observations) -> np.ndarray:
    """Each test's ln(life), predicted from a fit to the other tests."""
    folds, found = np.arange(len(rows.low)) % _FOLDS, np.zeros(len(rows.low))
    for own in (folds == fold for fold in np.unique(folds)):
        found[own] = _log_life(_fitted(rows.where(~own)).parameters, rows.given[own])
    return found


def _plots(
    tests: dict[str, np.ndarray],
    ran_out: np.ndarray,
    curve: Callable[[float, np.ndarray], np.ndarray],
) -> list[Exhibit]:
    measured, predicted, sizes = tests["cycles"], tests["left-out prediction"], tests["size"]
    ends = np.array([min(measured.min(), predicted.min()), max(measured.max(), predicted.max())])
    against = [
        Series(ends, ends, "equal", "guide"),
        Series(ends, ends, "within a factor of 2", "band", ends / 2, ends * 2),
    ]
    against += marked(measured, predicted, ran_out, ("failed", "ran out"), 1)
    # Tests at many stresses are shown in three groups, at the middle stress of each.
    ranges, levels = tests["stress_range"], np.unique(tests["stress_range"])
    levels = levels if len(levels) <= 4 else np.quantile(ranges, [1 / 6, 1 / 2, 5 / 6])
    group, by_size = np.abs(np.log(ranges[:, None] / levels)).argmin(axis=1), []
    line = np.geomspace(sizes.min() / 1.2, sizes.max() * 1.2, 40)
    for k, level in enumerate(levels):
        by_size.append(Series(line, curve(level, line), f"range {number(level, 3)} MPa", colour=k))
        by_size += marked(sizes[own := group == k], measured[own], ran_out[own], colour=k)
    lives = Axis("Measured cycles", "log"), Axis("Predicted cycles", "log")
    return [
        Chart("left_out", "Each test, predicted from the others", *lives, against),
        Chart(
            "life_size",
            "Life against defect size",
            Axis(SIZE, "log"),
            Axis("Cycles", "log"),
            by_size,
        ),
        Sheet("tests", "Tests and predictions", tests),
    ]


def fit_defect_growth(
    stress_range: Any,
    cycles: Any,
    sizes: Any,
    *,
    run_outs: Any = None,
    Y: float = Y_SURFACE,
    final_size: float | None = None,
    uncertainty: bool = False,
) -> Fit:
    """Fit the Paris constants C and m for `Defects` to fatigue tests with measured defects.

    Each specimen must have failed from a surface defect of known size, unless it is a run-out. The
    defect is assumed to grow as a semicircular crack. The scatter of life is represented by a
    lognormal C. At least five failures are needed.

    Args:
        stress_range: The stress range of each test, from peak to trough, in MPa. All tests must
            have the same stress ratio R.
        cycles: The cycles to failure of each test, or the cycles at which a run-out was stopped.
        sizes: The defect size of each test, as Murakami's sqrt(area), in micrometres.
        run_outs: True for each test that was stopped before failure. By default, all tests failed.
        Y: The geometry factor in `dK = Y stress_range sqrt(pi size)`. The default is 0.65, for a
            defect at the surface.
        final_size: The sqrt(area) of the crack at failure, in micrometres. The default is 3000, or
            about three times the largest defect if that is more.
        uncertainty: If true, m is random too, so that the failure probability includes the
            statistical uncertainty of the fit.

    Returns:
        A `Fit`. Its `parameters` are `C` (m per cycle, for K in MPa sqrt(m)), `m`, and `scatter`,
        the standard deviation of log10(life). Its `inputs` can be used with `Defects`.

    Examples:
        >>> import jaxrel as jr
        >>> ranges = [200, 200, 250, 250, 300, 300]
        >>> cycles = [9.1e5, 4.6e5, 3.9e5, 2.2e5, 2.9e5, 1.2e5]
        >>> fit = jr.fit_defect_growth(ranges, cycles, sizes=[100, 300, 120, 280, 90, 320])
        >>> round(fit.parameters["m"])
        3
    """
    from scipy import stats

    given = {"stress_range": stress_range, "cycles": cycles, "size": sizes}
    tests = {name: np.ravel(numbers(name, values)) for name, values in given.items()}
    ranges, measured, start = tests.values()
    ran_out = np.zeros(len(start), bool) if run_outs is None else np.ravel(run_outs)
    require(
        ranges.shape == measured.shape == start.shape == ran_out.shape,
        "give one of each for each test: stress_range, cycles, sizes and any run_outs must have "
        "the same length.",
    )
    ran_out = Observations.of(measured, ran_out).ran_out
    for name, values in (tests | {"Y": numbers("Y", Y)}).items():
        require(values > 0, f"{name} must be above 0.")
    failures, found = int((~ran_out).sum()), Findings()
    require(
        failures >= _FEWEST and len(start) <= _MOST,
        f"give at least {_FEWEST} failures, and at most {_MOST:,} tests.",
    )
    if final_size is None:
        final_size = max(_FINAL_SIZE, float(f"{_FINAL_OVER_LARGEST * start.max():.2g}"))
        found += note(
            f"A crack is taken to end at a size of {final_size:g} um. Set final_size to change "
            "this."
        )
    require(
        numbers("final_size", final_size) > start.max(),
        "final_size must exceed every defect's size, in um.",
    )

    def at_start(stress: Any, size: np.ndarray) -> np.ndarray:
        dK, radius = Y * stress * np.sqrt(np.pi * size * METRES), size * METRES / (np.pi / 2) ** 0.5
        return np.log(np.c_[dK, final_size / size, radius])

    rows = Observations.of(np.log(measured), ran_out, given=at_start(ranges, start))
    require(
        np.ptp(rows.given[~ran_out, 0]) > 0.01,
        "the tests are all alike: they have almost the same dK. Vary the stress or the "
        "defect size.",
    )
    fitted, freedom = _fitted(rows), failures - 2
    figures = fitted.figures(by_ratio=False)
    C, m, sigma = fitted.parameters.values()
    sigma *= math.sqrt(failures / freedom)  # the likeliest scatter is too low, as in any regression
    scatter = figures["parameters"]["scatter"] = sigma / math.log(10)
    ratios = np.sqrt(freedom / stats.chi2.ppf([0.975, 0.025], freedom))
    figures["ci95"]["scatter"] = tuple(scatter * ratios)
    predicted = _left_out(rows)
    of_one_size = _left_out(rows._replace(given=at_start(ranges, np.full(len(start), start[0]))))
    error, by_stress = (
        float(np.sqrt(((rows.low - own)[~ran_out] ** 2).mean()) / math.log(10))
        for own in (predicted, of_one_size)
    )
    own, values = variables.of_fit(fitted, "C", uncertainty, ["m"])
    own.pop("C_fit2", None)
    own["C"] = {"dist": "lognormal", "median": values["C"], "sigma": sigma}
    own |= {"final_size": final_size} | ({} if Y == Y_SURFACE else {"Y_surface": Y})
    remedy = "Look for tests that failed from another kind of defect."
    found += Findings(figures["goodness"].warnings("a lognormal scatter of life", remedy))
    if not _LIKELY_M[0] < m < _LIKELY_M[1] or not fitted.best.converged:
        found += warning(
            f"m = {number(m, 3)} is unusual. Crack growth may not be what governs these lives."
        )
    if error > by_stress:
        found += warning(
            "Stress alone predicts these lives better. The measured defects may not be the ones "
            "at which the cracks started."
        )
    if ran_out.any():
        found += note(
            "Run-outs are treated as cracks that grow slowly. Leave out any run-out that lies "
            "under the threshold."
        )
    middle = np.array([1, rows.given[:, 0].mean(), 0])
    doubt = math.exp(Z95 * math.sqrt(middle @ fitted.covariance @ middle))
    found += note(
        "In the middle of the tested range, the median life is known within a factor of "
        f"{doubt:.2f} (95% confidence)."
    )
    tests["left-out prediction"] = np.exp(predicted)
    return Fit(
        model="defect-growth",
        **figures,
        study=f'[model]\nlaw = "paris"\n\n[variables]\n{variables.lines(own)}',
        inputs=variables.built(own),
        warnings=found.warnings,
        notes=[
            *found.notes,
            "The scatter is the standard deviation of log10(life). C is valid at the R of the "
            "tests.",
        ],
        details={"left_out_error": error, "left_out_error_from_stress": by_stress},
        _headline=(
            "When each test is predicted from the others, crack growth from the defect gives a "
            f"root-mean-square error of {error:.3f} in log10(life), against {by_stress:.3f} "
            "from the stress alone."
        ),
        _exhibits=[
            *_plots(
                tests, ran_out, lambda s, x: np.exp(_log_life({"C": C, "m": m}, at_start(s, x)))
            )
        ],
    )

"""The joint distribution of Paris's C and m, from measured curves of size against cycles."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import at
from jaxrel.core.exhibits import Axis, Chart, Series, Sheet
from jaxrel.core.fit import Fit
from jaxrel.core.model import InputNames
from jaxrel.core.problem import check_names
from jaxrel.fitting import goodness, variables
from jaxrel.fitting.likelihood import widening
from jaxrel.models.crack_growth.geometries import geometry_of
from jaxrel.runtime.precision import float64
from jaxrel.tables.keyed import Tables

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_EXPONENTS = (0.5, 15.0)


def _one(a: np.ndarray, cycles: np.ndarray, intensity: Any) -> tuple[float, float, np.ndarray]:
    """ln C, m and the fitted cycles, by least squares on N(a) from the first point."""
    from scipy.optimize import minimize_scalar

    half = np.diff(a)[:, None] / 2
    log_k, measured = np.log(intensity(a[:-1, None] + half * (1 + _NODES))), cycles[1:] - cycles[0]

    def fitted(m: float) -> tuple[float, np.ndarray]:
        shape = np.cumsum((half * np.exp(-m * (log_k - log_k.mean()))) @ _WEIGHTS)
        scale = shape @ measured / (shape @ shape)
        return -math.log(scale) - m * log_k.mean(), scale * shape

    options = {"bounds": _EXPONENTS, "method": "bounded", "options": {"xatol": 1e-9}}
    m = float(minimize_scalar(lambda m: np.sum((fitted(m)[1] - measured) ** 2), **options).x)
    require(
        _EXPONENTS[0] + 1e-3 < m < _EXPONENTS[1] - 1e-3,
        "its curve does not follow Paris's law. Leave this specimen out.",
    )
    return fitted(m)[0], m, cycles[0] + np.append(0, fitted(m)[1])


def fit_crack_growth(
    curves: Sequence[tuple[Any, Any]],
    *,
    stress_range: float | Sequence[float],
    geometry: Any = "constant",
    uncertainty: bool = False,
    **sizes: float,
) -> Fit:
    """Fit the joint distribution of the Paris constants C and m to crack growth curves.

    The Paris law is fitted to each specimen's curve. A joint normal distribution is then fitted to
    the pairs (ln C, m). Use one length unit and one stress unit throughout, such as m and MPa.

    Args:
        curves: One pair for each specimen: the crack sizes, and the cycle counts at which they were
            reached. Give at least three specimens, each with at least four points.
        stress_range: The stress range, from peak to trough. Give one value, or one for each
            specimen.
        geometry: The stress intensity factor solution, as in `CrackGrowth`. Cracks with two sizes,
            such as `surface-crack`, cannot be fitted.
        uncertainty: Whether the result's `study` and `inputs` are widened to include the
            statistical uncertainty of the fit, as a prediction interval is.
        **sizes: The inputs of the geometry, such as `width`, in the length unit of the crack sizes.

    Returns:
        A `Fit`. Its `parameters` are the means and standard deviations of ln C and m, and their
        correlation. Its `inputs` and `correlation` can be used in a `Problem` with `CrackGrowth`.

    Examples:
        >>> import numpy as np
        >>> import jaxrel as jr
        >>> a = np.linspace(0.002, 0.02, 10)  # m
        >>> def curve(C, m):
        ...     e = 1 - m / 2
        ...     return a, (a**e - a[0] ** e) / (e * C * (100 * np.pi**0.5) ** m)
        >>> curves = [curve(2e-11, 2.8), curve(1e-11, 3.0), curve(7e-12, 3.2)]
        >>> fit = jr.fit_crack_growth(curves, stress_range=100)
        >>> print(f"{fit.parameters['m_mean']:.2f}")
        3.00
    """
    from scipy import stats

    shape = geometry_of(geometry, tables := Tables())
    require(
        not shape.has_two_tips,
        "the crack of that geometry has two sizes (depth and length), so it cannot be fitted "
        "here. Choose a geometry with one size.",
    )
    check_names(list(sizes), InputNames(shape.required, shape.optional))
    x = {name: numbers(name, value) for name, value in sizes.items()}
    ranges = numbers("stress_range", stress_range)
    require(ranges > 0, "stress_range must be above 0.")
    require(
        np.shape(ranges) in ((), (len(curves),)), "give one stress_range, or one for each curve."
    )
    require(len(curves) >= 3, "a joint distribution needs at least three specimens.")

    def intensity(stress: float, a: np.ndarray) -> np.ndarray:
        with float64():
            return np.asarray(shape.factor(x, a)) * stress * np.sqrt(np.pi * a)

    pairs, lines = [], list[Series]()
    for k, (curve, stress) in enumerate(zip(curves, ranges * np.ones(len(curves)), strict=True), 1):
        with at(f"specimen {k}"):
            a, cycles = numbers("the sizes", curve[0]), numbers("the cycles", curve[1])
            require(
                np.ndim(a) == 1 and np.shape(a) == np.shape(cycles) and len(a) > 3,
                "give four or more points.",
            )
            a, cycles = a[np.argsort(cycles)], np.sort(cycles)
            require(
                a.min() > 0 and a[-1] > a[0],
                "the crack sizes must be above 0, and the crack must grow.",
            )
            require(
                a.max() < (shape.limit(x) or np.inf),
                "the crack is larger than the part. Check the units.",
            )
            log_c, m, fitted = _one(a, cycles, functools.partial(intensity, stress))
        pairs.append((log_c, m))
        lines += [
            Series(cycles, a, "measured" if k == 1 else "", colour=0),
            Series(fitted, a, "fitted" if k == 1 else "", "guide"),
        ]
    logs, exponents = np.array(pairs).T
    n, (mu, m), (sigma, spread) = len(pairs), np.mean(pairs, axis=0), np.std(pairs, axis=0, ddof=1)
    require(
        min(sigma, spread) > 1e-7,
        "the curves are all alike, so they show no scatter to fit. Give curves of different "
        "specimens.",
    )
    rho = float(np.clip(np.corrcoef(logs, exponents)[0, 1], -0.999999, 0.999999))
    wider = widening(n, 2) * math.sqrt(1 - n**-2) if uncertainty else 1.0
    own = {
        "C": {"dist": "lognormal", "mu": mu, "sigma": wider * sigma},
        "m": {"dist": "normal", "mean": m, "std": wider * spread},
    }
    # A study takes the correlation of C itself, which is weaker than that of ln C.
    pearson = rho * wider * sigma / math.sqrt(math.expm1((wider * sigma) ** 2))
    # Life follows the rate at the tested dK, which is ln C with the effect of m taken out.
    test = goodness.of_scores(rho * sigma / spread * exponents - logs)
    student = stats.t.ppf([0.025, 0.975], n - 1) / n**0.5
    ratio = np.sqrt((n - 1) / stats.chi2.ppf([0.975, 0.025], n - 1))
    fisher = np.tanh(np.arctanh(rho) + stats.norm.ppf([0.025, 0.975]) / max(n - 3, 1e-3) ** 0.5)
    values = {"ln_C_mean": mu, "ln_C_std": sigma, "m_mean": m, "m_std": spread, "correlation": rho}
    ends = mu + sigma * student, sigma * ratio, m + spread * student, spread * ratio, fisher
    return Fit(
        model="crack-growth",
        parameters=values,
        ci95={name: tuple(end) for name, end in zip(values, ends, strict=True)},
        study=f"[variables]\n{variables.lines(own)}\n\n[correlation]\nC.m = {pearson:.8g}",
        inputs=variables.built(own),
        correlation={("C", "m"): pearson},
        goodness=test,
        warnings=tables.found.warnings
        + test.warnings("a lognormal rate", "Look for an odd specimen."),
        notes=[
            *tables.found.notes,
            "Keep the correlation of C and m in your study, because the scatter of life depends "
            "on it.",
            *filter(None, [shape.note]),
        ],
        _headline=f"Paris's law fitted to {n} specimens; ln C and m are jointly normal.",
        _exhibits=[
            Chart("curves", "Growth curves", Axis("Cycles"), Axis("Crack size"), lines),
            Chart(
                "constants",
                "Each specimen's constants",
                Axis("m"),
                Axis("ln C"),
                [Series(exponents, logs, "", "points")],
            ),
            Sheet(
                "constants",
                "Constants",
                {"specimen": range(1, n + 1), "ln C": logs, "m": exponents},
            ),
        ],
    )

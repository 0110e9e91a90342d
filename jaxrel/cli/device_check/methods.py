"""A trial of every method and of its gradient, on problems that have a formula for pf."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

import jaxrel as jr
from jaxrel.cli.device_check.trial import BOTH, Reading, Trial, slope
from jaxrel.engine.settings import Settings
from jaxrel.methods import method_named

_MEAN, _STD, _BETA = 20.0, 5.0, 3.0  # the mean of R, the standard deviation of R - S, and beta
_PF = float(ndtr(-_BETA))
_SLOPE = -math.exp(-(_BETA**2) / 2) / math.sqrt(2 * math.pi) / _STD  # of pf, by the mean of R
_SMOOTHED = 0.05  # the bias and the scatter of a derivative of a sampled pf


def _margin(R: Any, S: Any) -> Any:
    return R - S


def _rod(mean: Any = _MEAN, black_box: bool = False) -> jr.Problem:
    inputs = {"R": jr.Normal(mean, 3), "S": jr.Normal(5, 4)}
    return jr.Problem(_margin, inputs, black_box=black_box)


def pf_by(method: str, problem: jr.Problem, **options: Any) -> Callable[[Settings], Reading]:
    return lambda settings: Reading.of_pf(method_named(method)(problem, **options, **settings))


def _first_order_index(settings: Settings) -> Reading:
    result = jr.sobol_indices(_rod(), samples=2**17, **settings)
    return Reading(result.to_dict()["sobol"]["first"]["S"])


def _derivative(settings: Settings) -> Reading:
    result = jr.sensitivity(_rod(), samples=2**16, **settings)
    return Reading(result.to_dict()["derivatives"]["R.mean"])


def _swept(settings: Settings) -> Reading:
    result = jr.sweep(_rod(), {"R.mean": [_MEAN - 1, _MEAN]}, method="form", **settings)
    return Reading(result.to_dict()["sweep"][-1]["pf"])


def _least_mean(settings: Settings) -> Reading:
    bounds = {"mean": (10, 40)}
    result = jr.optimize_design(lambda mean: mean, _rod, bounds, beta=_BETA, **settings)
    return Reading(result.to_dict()["design"]["mean"])


def _traced_pf(method: str, options: dict[str, int], mean: Any) -> Any:
    return method_named(method)(_rod(mean), **options).pf


def _products() -> Trial:
    """TF32 would round each weight to 1, and so move beta by a quarter."""
    count, weight, std = 128, 1 + 0.9 * 2**-11, 0.02
    weights = np.full((count, count), weight)
    limit = weight * (count + 2 * std * math.sqrt(count))
    problem = jr.Problem(
        lambda x: limit - (weights @ x).max(), {"x": jr.Normal(1, std, count=count)}
    )
    run = pf_by("monte-carlo", problem, samples=2**16)
    return Trial("matrix products", run, lambda: float(ndtr(-2)), precisions=BOTH)


def trials() -> Iterator[Trial]:
    rod, of_pf = _rod(), partial(Trial, known=lambda: _PF)
    # The first two stop at a target, so they also show that a seed stops at the same batch.
    for name in ("monte-carlo", "importance-sampling"):
        yield of_pf(name, pf_by(name, rod, cov=0.01), precisions=BOTH)
    for sampler in ("sobol", "latin-hypercube"):
        run = pf_by("monte-carlo", rod, samples=2**20, sampler=sampler)
        yield of_pf(f"monte-carlo by {sampler}", run)
    for name in ("auto", "subset", "form", "sorm"):
        yield of_pf(name, pf_by(name, rod))
    yield of_pf("response-surface", pf_by("response-surface", rod, points=3, samples=10**6))
    run = pf_by("adaptive-surrogate", _rod(black_box=True))
    yield of_pf("adaptive-surrogate", run, bias=0.1, is_adaptive=True)
    yield Trial("sobol-indices", _first_order_index, lambda: (4 / _STD) ** 2, bias=0.03)
    yield Trial("sensitivity", _derivative, lambda: _SLOPE, _SMOOTHED)
    yield of_pf("sweep", _swept)
    yield Trial("optimize-design", _least_mean, lambda: _MEAN, bias=1e-4, is_adaptive=True)
    yield _products()
    for name, options, bias in (
        ("form", {"starts": 1}, 1e-6),
        ("sorm", {"starts": 1}, 1e-6),
        ("monte-carlo", {"samples": 2**20}, 4 * _SMOOTHED),
        ("importance-sampling", {"starts": 1}, _SMOOTHED),
    ):
        run = slope(partial(_traced_pf, name, options), _MEAN)
        yield Trial(f"gradient of {name}", run, lambda: _SLOPE, bias)

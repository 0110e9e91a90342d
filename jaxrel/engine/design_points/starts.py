"""Where the searches for design points begin."""

import functools

import numpy as np

from jaxrel.core.checks import whole
from jaxrel.engine.evaluators.evaluator import Evaluator
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel_kernels.reliability.nearest_point import LARGEST_METRIC

USUAL_STARTS, MAX_STARTS = 33, 1024
_BESIDE_ORIGIN, _FARTHEST = 0.1, 12
_GOLDEN_ANGLE = 2.4  # spreads the radii evenly, whatever their number
_GRADIENT_COST, _METRIC_COST = 4, 10  # model runs; and operations for each element of the metric
_JAX_STEP_COST, _PYTHON_STEP_COST = 1e9, 2e7  # operations for one step of all the starts
_VERY_COSTLY = 1e8  # operations; such a model gets one start, and any other three or more


@functools.lru_cache(maxsize=64)
def starting_points(count: int, size: int) -> np.ndarray:
    """One beside the origin, where symmetry cannot trap it, then opposite pairs at any radius."""
    rng = np.random.default_rng(0)
    first, pairs = rng.standard_normal(size), rng.standard_normal((count // 2, size))
    wave = np.sin(np.arange(count // 2) * _GOLDEN_ANGLE)
    pairs *= (2.5 + 2.5 * wave)[:, None] / 1.5 + 0.7  # standard deviations from 0.7 to 4
    pairs *= np.minimum(1, _FARTHEST / np.linalg.norm(pairs, axis=1, keepdims=True))
    opposite = np.hstack([pairs, -pairs]).reshape(-1, size)
    return np.vstack([_BESIDE_ORIGIN * first / np.linalg.norm(first), opposite])[:count]


def start_count(evaluator: Evaluator, asked: int | None, most: int = USUAL_STARTS) -> int:
    """For each mode. Unless it was asked for, it is odd, so that the pairs are whole."""
    if asked is not None:
        return whole("starts", asked, 1, MAX_STARTS)
    runs = evaluator.linearising_cost if evaluator.step else _GRADIENT_COST
    metric = _METRIC_COST * min(evaluator.joint.dimension, LARGEST_METRIC) ** 2
    allowed = _JAX_STEP_COST if isinstance(evaluator, JaxFunction) else _PYTHON_STEP_COST
    affordable = allowed / ((evaluator.cost * runs + metric) * len(evaluator.names.modes))
    count = int(np.clip(affordable, 1 if evaluator.cost > _VERY_COSTLY else 3, most))
    return count if count % 2 else count + 1

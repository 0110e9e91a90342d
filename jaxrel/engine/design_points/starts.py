"""Where the searches for design points begin."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from jaxrel.core.checks import whole
from jaxrel.engine.evaluators.evaluator import Evaluator
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel_kernels.arrays import AnyArray, namespace, repeated
from jaxrel_kernels.reliability.nearest_corner import Planes
from jaxrel_kernels.reliability.nearest_point import LARGEST_METRIC, choose

# From points and a condition for each, the margins and their gradients.
Linearised: TypeAlias = Callable[[Any, np.ndarray], tuple[AnyArray, AnyArray]]
USUAL_STARTS, MAX_STARTS = 33, 1024
THOROUGH_STARTS = 129  # where nothing but a check would find a missed region
_BESIDE_ORIGIN, _FARTHEST = 0.1, 12
_GOLDEN_ANGLE = 2.4  # spreads the radii evenly, whatever their number
_GRADIENT_COST, _METRIC_COST = 4, 10  # model runs; and operations for each element of the metric
_JAX_STEP_COST, _PYTHON_STEP_COST = 1e9, 2e7  # operations for one step of all the starts
_VERY_COSTLY = 1e8  # operations; such a model gets one start, and any other three or more
_MOST_LANES, _MANY_CONDITIONS = 2048, 1000  # beyond the second, each gets one start
_CORNER_LANES = 512  # a step on a corner costs several times more
# With more variables, a start that is held to `_FARTHEST` is short along any one direction.
_FEW_VARIABLES, _LEAST_SCOUTS, _HALVINGS = 9, 6, 4
_FARTHEST_COORDINATE, _FARTHEST_GUESS = 7, 9
_NOISE = 1e-6  # of a unit normal, squared: a smaller part of one is no direction of its own


@functools.lru_cache(maxsize=64)
def _wide_points(count: int, size: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    first, pairs = rng.standard_normal(size), rng.standard_normal((count // 2, size))
    wave = np.sin(np.arange(count // 2) * _GOLDEN_ANGLE)
    pairs *= (2.5 + 2.5 * wave)[:, None] / 1.5 + 0.7  # standard deviations from 0.7 to 4
    opposite = np.hstack([pairs, -pairs]).reshape(-1, size)
    return np.vstack([_BESIDE_ORIGIN * first / np.linalg.norm(first), opposite])[:count]


def _held_near(points: AnyArray) -> AnyArray:
    xp = namespace(points)
    return points * (_FARTHEST / xp.maximum(xp.linalg.norm(points, axis=-1), _FARTHEST))[..., None]


def starting_points(count: int, size: int) -> np.ndarray:
    """One beside the origin, where symmetry cannot trap it, then opposite pairs at any radius."""
    return np.asarray(_held_near(_wide_points(count, size)))


def _scouted(far: np.ndarray, conditions: int, linearised: Linearised) -> Planes:
    """A tangent plane for each condition and each far point.

    Deep in failure g is often flat, so a scout that fails goes back to where it first did.
    """
    points, own = np.tile(far, (conditions, 1)), np.repeat(np.arange(conditions), len(far))
    g, gradients = linearised(points, own)
    xp = namespace(g)

    def step(k: int, state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        reach, g, _ = state
        trial = xp.where(g <= 0, reach - 0.5 ** (k + 1), reach)
        new = trial, *linearised(trial[:, None] * points, own)
        return tuple(choose(new[1] <= 0, *pair) for pair in zip(new, state, strict=True))

    first: tuple[AnyArray, ...] = xp.ones(len(own)), g, gradients
    reach, g, gradients = repeated(_HALVINGS, step, first)
    shape = conditions, len(far), 1
    u = (reach[:, None] * points).reshape(conditions, *far.shape)
    with np.errstate(all="ignore"):
        return Planes.at(u, g.reshape(shape), gradients.reshape(*shape, -1))


def for_each(conditions: int, count: int, size: int, linearised: Linearised) -> AnyArray:
    """(conditions, starts, variables).

    Among many variables, most may do nothing. So two thirds of the starts are scouts, which go
    far out in all of them and come back along the directions in which g was seen to change.
    """
    usual = np.tile(starting_points(count, size), (conditions, 1, 1))
    scouts = 2 * (count // 3)
    if size <= _FEW_VARIABLES or scouts < _LEAST_SCOUTS:
        return usual
    far = np.clip(_wide_points(count, size)[-scouts:], -_FARTHEST_COORDINATE, _FARTHEST_COORDINATE)
    planes = _scouted(far, conditions, linearised)
    xp = namespace(planes.offsets)
    normals = planes.normals[:, :, 0]
    on_own_plane = normals * xp.clip(planes.offsets, -_FARTHEST_GUESS, _FARTHEST_GUESS)
    gram = normals @ normals.swapaxes(1, 2) + _NOISE * np.eye(scouts)
    in_span = xp.linalg.solve(gram, normals @ far.T).swapaxes(1, 2) @ normals
    is_own = (np.arange(scouts) % 8 < 6)[:, None] & normals.any(axis=-1, keepdims=True)
    returned = xp.where(is_own, on_own_plane, _held_near(in_span))
    returned = xp.where(returned.any(axis=-1, keepdims=True), returned, usual[:, -scouts:])
    return xp.concatenate([usual[:, :-scouts], returned], axis=1)


def start_count(
    evaluator: Evaluator, asked: int | None, conditions: int, most: int = USUAL_STARTS
) -> int:
    """For each condition. Unless it was asked for, it is odd, so that the pairs are whole."""
    if asked is not None:
        return whole("starts", asked, 1, MAX_STARTS)
    runs = evaluator.linearising_cost if evaluator.step else _GRADIENT_COST
    metric = _METRIC_COST * min(evaluator.joint.dimension, LARGEST_METRIC) ** 2
    allowed = _JAX_STEP_COST if isinstance(evaluator, JaxFunction) else _PYTHON_STEP_COST
    affordable = min(allowed / (evaluator.cost * runs + metric), _MOST_LANES) / conditions
    least = 1 if evaluator.cost > _VERY_COSTLY or conditions > _MANY_CONDITIONS else 3
    count = int(np.clip(affordable, least, most))
    return count if count % 2 else count + 1


def corner_start_count(evaluator: Evaluator, asked: int | None, shape: tuple[int, ...]) -> int:
    """For each of (cut sets, conditions)."""
    gradients = shape[0] * shape[1]
    if asked is not None:
        return asked
    if evaluator.step and not isinstance(evaluator, JaxFunction):
        gradients = shape[0]
    return min(start_count(evaluator, None, gradients), max(_CORNER_LANES // gradients, 1))

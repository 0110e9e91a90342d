"""Derivatives of the margin with respect to each parameter, at points on the limit state.

A parameter of a distribution acts only through the map from standard normal space to the inputs.
Its derivative therefore needs only the gradient of the model, so it is also available for a black
box.
"""

import functools
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.exhibits import Sheet
from jaxrel.core.figures import Figures
from jaxrel.core.findings import Findings
from jaxrel.core.model import Inputs
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer
from jaxrel.engine.design_points.points import ACTIVE, Point
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel.engine.evaluators.limit_state import LimitState
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.joint import Joint
from jaxrel_kernels.arrays import AnyArray

Distributions = OrderedDict[str, Distribution]


class OnSurface(NamedTuple):
    """Points in standard normal space, each with its mode and the gradient of that mode."""

    u: AnyArray
    modes: AnyArray
    gradients: AnyArray


@jax.jit  # so that it is traced only once for each distribution family
def _per_unit(distribution: Distribution, score: Array, slope: Array) -> Array:
    """Convert a slope per unit of an input's normal score to a slope per unit of the input."""
    _, stretch = jax.jvp(distribution.at_normal, (score,), (jnp.ones_like(score),))
    return jnp.where(stretch > 0, slope / stretch, 0.0)


def _each_alone(joint: Joint, u: AnyArray) -> Inputs:
    """Return the random inputs, with no derivative flowing from a parent to its dependent inputs.

    The slope with respect to a parent already includes its effect on those inputs.
    """
    x = joint.random_at(u)
    scores, parents = joint.correlate(joint.split(u)), jax.lax.stop_gradient(x)
    conditional = [name for name, d in joint.distributions.items() if d.parents]
    return x | {k: joint.given(k, parents).at_normal(jnp.asarray(scores[k])) for k in conditional}


def _by_distributions(given: Joint, points: OnSurface, weights: Array) -> Distributions:
    """Return copies of the distributions in which each parameter is replaced by its derivative."""
    ready = given.for_sampling()

    def physical(u: AnyArray, gradient: AnyArray) -> Inputs:
        scores, slopes = ready.correlate(ready.split(u)), ready.decorrelate(gradient)
        x = ready.random_at(u) if given.parents else {}
        return {k: _per_unit(ready.given(k, x), scores[k], slopes[k]) for k in scores}

    slopes = jax.vmap(physical)(points.u, points.gradients)

    def inputs(distributions: Distributions) -> Inputs:
        joint = replace(given, distributions=distributions).with_factor().for_sampling()
        return dict(jax.vmap(functools.partial(_each_alone, joint))(points.u))

    _, pull_back = jax.vjp(inputs, given.distributions)

    def weighted_sum(row: Array) -> Distributions:
        return pull_back({name: (row * slope.T).T for name, slope in slopes.items()})[0]

    return jax.lax.map(weighted_sum, weights)


def _by_fixed(fixed: tuple[LimitState, Inputs], u: Array, modes: Array) -> Inputs:
    """Return the slope of each point's margin with respect to each of the given fixed inputs."""
    limit, scalars = fixed

    def margin(values: Inputs, u: Array, mode: Array) -> Array:
        joint = replace(limit.joint, fixed=OrderedDict({**limit.joint.fixed, **values}))
        return replace(limit, joint=joint).margin(u, mode)

    return jax.vmap(jax.jacfwd(margin), (None, 0, 0))(scalars, u, modes)


def _parameters(distributions: Mapping[str, Distribution]) -> dict[str, np.ndarray]:
    return {
        f"{name}.{key}": value
        for name, distribution in distributions.items()
        for key, value in distribution.free_parameters().items()
    }


def of_margins(analysis: Analysis, points: OnSurface, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Return `weights @ dg/dparameter` for each parameter. `weights` has shape (sums, points)."""
    joint, evaluator, runner = analysis.joint, analysis.evaluator, analysis.runner
    sums = _parameters(runner.host.call(_by_distributions, joint.random_part(), points, weights))
    scalars = OrderedDict(
        (name, value)
        for name, value in joint.fixed.items()
        if not np.ndim(value) and np.isfinite(value)
    )
    if scalars and isinstance(evaluator, JaxFunction) and not evaluator.step:
        # Use smaller pieces, because each point carries one derivative for every fixed input.
        size = int(np.clip(evaluator.sizes.chunk // len(scalars), 1, len(points.u)))
        each = runner.rows(_by_fixed, (evaluator.limit, scalars), points.u, points.modes, size=size)
        sums |= {name: weights @ column for name, column in each.items()}
    return sums


def sheet(analysis: Analysis, title: str, columns: Mapping[str, Inputs], shown: bool) -> Sheet:
    """Return a table with one row for each scalar parameter."""
    values = {**_parameters(analysis.joint.distributions), **analysis.joint.fixed}
    names = [name for name in columns["derivative"] if not np.ndim(columns["derivative"][name])]
    table = {"value": values, **columns}
    body = {label: [column[name] for name in names] for label, column in table.items()}
    return Sheet("derivatives", title, {"parameter": names, **body}, shown)


def of_beta(analysis: Analysis, point: Point) -> Answer:
    """Return the derivatives of FORM's beta.

    The analysis must come from `inside`, called with the conditions of the point.
    """
    points = OnSurface(point.u[None], np.array([point.condition]), point.gradient[None])
    weights = np.array([1 / point.slope])
    if point.is_corner and not point.region:
        return Answer()
    if point.is_corner and point.region:
        conditions, planes, multipliers, *_ = point.region
        own = np.flatnonzero(multipliers > ACTIVE)
        gradients = -planes.normals[own] * planes.slopes[own, None]
        points = OnSurface(np.tile(point.u, (len(own), 1)), conditions[own], gradients)
        weights = multipliers[own] / planes.slopes[own] / point.beta
    sums = of_margins(analysis, points, weights[None])
    slopes = {name: only for name, (only,) in sums.items()}
    table = sheet(analysis, "Derivatives of FORM's beta", {"derivative": slopes}, shown=False)
    return Answer(Figures(beta_derivatives=slopes), Findings(exhibits=[table]))

"""How the limit state moves with each parameter, from points on it and their gradients.

A distribution's parameter acts only through the map from standard space, so its derivative needs
no more of the model than the gradient, and a black box has it too.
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
from jaxrel.engine.design_points.points import PRESSING, Point
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel.engine.evaluators.limit_state import LimitState
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.joint import Joint
from jaxrel_kernels.arrays import AnyArray

Distributions = OrderedDict[str, Distribution]


class OnSurface(NamedTuple):
    """Points of standard space, each with its mode and that mode's gradient."""

    u: AnyArray
    modes: AnyArray
    gradients: AnyArray


@jax.jit  # traced once for each family
def _per_unit(distribution: Distribution, score: Array, slope: Array) -> Array:
    """From a slope in an input's normal score, the slope in the input itself."""
    _, stretch = jax.jvp(distribution.at_normal, (score,), (jnp.ones_like(score),))
    return jnp.where(stretch > 0, slope / stretch, 0.0)


def _each_alone(joint: Joint, u: AnyArray) -> Inputs:
    """The random inputs. A slope in one already counts its effect on those that depend on it."""
    x = joint.random_at(u)
    scores, parents = joint.correlate(joint.split(u)), jax.lax.stop_gradient(x)
    conditional = [name for name, d in joint.distributions.items() if d.parents]
    return x | {k: joint.given(k, parents).at_normal(jnp.asarray(scores[k])) for k in conditional}


def _by_distributions(given: Joint, points: OnSurface, weights: Array) -> Distributions:
    """The derivatives stand in place of the parameters."""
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
    """At each point, the slope of its mode's margin in each of some fixed inputs."""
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
    """For each parameter, `weights @ dg/dparameter`. `weights` is (sums, points)."""
    joint, evaluator, runner = analysis.joint, analysis.evaluator, analysis.runner
    sums = _parameters(runner.call(_by_distributions, joint.random_part(), points, weights))
    scalars = OrderedDict(
        (name, value)
        for name, value in joint.fixed.items()
        if not np.ndim(value) and np.isfinite(value)
    )
    if scalars and isinstance(evaluator, JaxFunction) and not evaluator.step:
        # Each point carries a derivative for every one of them through the model.
        size = int(np.clip(evaluator.sizes.chunk // len(scalars), 1, len(points.u)))
        each = runner.rows(_by_fixed, (evaluator.limit, scalars), points.u, points.modes, size=size)
        sums |= {name: weights @ column for name, column in each.items()}
    return sums


def sheet(analysis: Analysis, title: str, columns: Mapping[str, Inputs], shown: bool) -> Sheet:
    """A row for each scalar parameter."""
    values = {**_parameters(analysis.joint.distributions), **analysis.joint.fixed}
    names = [name for name in columns["derivative"] if not np.ndim(values[name])]
    table = {"value": values, **columns}
    body = {label: [column[name] for name in names] for label, column in table.items()}
    return Sheet("derivatives", title, {"parameter": names, **body}, shown)


def of_beta(analysis: Analysis, point: Point) -> Answer:
    """The derivatives of FORM's beta. The analysis must be `inside` the point's conditions."""
    points = OnSurface(point.u[None], np.array([point.condition]), point.gradient[None])
    weights = np.array([1 / point.slope])
    if point.is_corner and not point.region:
        return Answer()
    if point.is_corner and point.region:
        conditions, planes, pressures, *_ = point.region
        own = np.flatnonzero(pressures > PRESSING)
        gradients = -planes.normals[own] * planes.slopes[own, None]
        points = OnSurface(np.tile(point.u, (len(own), 1)), conditions[own], gradients)
        weights = pressures[own] / planes.slopes[own] / point.beta
    sums = of_margins(analysis, points, weights[None])
    slopes = {name: only for name, (only,) in sums.items()}
    table = sheet(analysis, "Derivatives of FORM's beta", {"derivative": slopes}, shown=False)
    return Answer(Figures(beta_derivatives=slopes), Findings(exhibits=[table]))

"""How the limit state moves with each parameter, from points on it and their gradients.

A distribution's parameter acts only through the map from standard space, so its derivative needs
no more of the model than the gradient, and a black box has it too.
"""

from collections import OrderedDict
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.exhibits import Sheet
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.evaluators.compiled import Compiled
from jaxrel.engine.evaluators.limit_state import LimitState
from jaxrel.probability.joint import Joint


def _by_laws(given: Joint, pairs: Any, points: Array, gradients: Array, weights: Array) -> Any:
    ready = given.for_sampling()

    def physical(u: Array, gradient: Array) -> dict[str, Array]:
        scores, parts = ready.correlate(ready.split(u)), ready.decorrelate(gradient)
        for name, law in ready.laws.items():
            stretch = jax.jvp(law._from_normal, (scores[name],), (jnp.ones_like(scores[name]),))[1]
            parts[name] = jnp.where(stretch > 0, parts[name] / stretch, 0.0)
        return parts

    slopes = jax.vmap(physical)(points, gradients)

    def margins(laws: Any) -> Array:
        x = jax.vmap(Joint.of(laws, pairs).for_sampling().random_at)(points)
        return sum((x[name] * slopes[name]).reshape(len(points), -1).sum(axis=1) for name in x)  # type: ignore[return-value]

    pull = jax.vjp(margins, given.laws)[1]
    return jax.lax.map(lambda row: pull(row)[0], weights)


def _by_fixed(limit: LimitState, scalars: Any, points: Array, modes: Array, weights: Array) -> Any:
    def margin(values: Any, u: Array, mode: Array) -> Array:
        fixed = OrderedDict(limit.joint.fixed | values)
        return replace(limit, joint=replace(limit.joint, fixed=fixed)).margin(u, mode)

    each = jax.lax.map(lambda at: jax.jacfwd(margin)(scalars, *at), (points, modes), batch_size=16)
    return jax.tree.map(lambda column: weights @ column, each)


def of_margins(
    analysis: Analysis, points: Any, modes: Any, gradients: Any, weights: np.ndarray
) -> dict[str, np.ndarray]:
    """For each parameter, `weights @ dg/dparameter`. `weights` is (sums, points)."""
    joint, model, runner = analysis.joint, analysis.model, analysis.runner
    pairs = OrderedDict(analysis.problem.correlation or {})
    laws = runner.call(
        _by_laws, replace(joint, fixed=OrderedDict()), pairs, points, gradients, weights
    )
    out = {f"{name}.{key}": v for name, law in laws.items() for key, v in law._free().items()}
    scalars = OrderedDict(
        (k, v) for k, v in joint.fixed.items() if not np.ndim(v) and np.isfinite(v)
    )
    if scalars and isinstance(model, Compiled) and not model.step:
        out |= runner.call(_by_fixed, model.limit, scalars, points, modes, weights)
    return out


def sheet(analysis: Analysis, title: str, columns: dict[str, dict[str, Any]], shown: bool) -> Sheet:
    """A row for each scalar parameter."""
    joint = analysis.joint
    values = {f"{n}.{k}": v for n, law in joint.laws.items() for k, v in law._free().items()}
    table = {"value": values | joint.fixed, **columns}
    names = [name for name in next(iter(columns.values())) if not np.ndim(table["value"][name])]
    body = {label: [column[name] for name in names] for label, column in table.items()}
    return Sheet("derivatives", title, {"parameter": names, **body}, shown)

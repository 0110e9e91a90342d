"""Each failure mode's beta by FORM, as a function of the design.

An optimiser needs a number even where no design point is found. It also needs only first
derivatives, and at a design point those of beta are those of g over its slope.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.engine.analysis import Analysis
from jaxrel.engine.autodiff import implicit
from jaxrel.engine.design_points.search import TOLERANCE
from jaxrel_kernels.arrays import AnyArray, namespace
from jaxrel_kernels.reliability import nearest_point

OUT_OF_REACH = 40.0  # the beta of a mode whose pf underflows
_TINY = 1e-300


class Margins(NamedTuple):
    """g at some points, with its gradient in standard space and by the design variables."""

    g: np.ndarray
    by_u: np.ndarray
    by_design: np.ndarray


# From a design, and points with their modes.
Linearised: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], Margins]


def _beta_and_scale(
    found: AnyArray, u: AnyArray, g: AnyArray, gradient: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """A change of g moves beta by that over the scale. `u` is the origin where nothing is found."""
    xp = namespace(u, g)
    # Out of reach, the margin at the origin still shows which way is safer.
    scale = xp.where(found, xp.linalg.norm(gradient, axis=-1), xp.abs(g) + _TINY)
    along = -(u * gradient).sum(axis=-1)
    return xp.where(found, along / scale, xp.sign(g) * OUT_OF_REACH + g / scale), scale


def in_kernel(analysis: Analysis, starts: int | None) -> Array:
    """For an analysis of a traced design."""
    limit, points = implicit.differentiable(analysis).limit, implicit.find(analysis, starts)
    found, modes = points.is_used[:, 0], jnp.arange(len(points.u))
    u = jnp.where(found[:, None], points.nearest, 0.0)
    beta, scale = _beta_and_scale(
        found, u, *jax.vmap(lax.stop_gradient(limit).linearised)(u, modes)
    )
    g = jax.vmap(limit.margin)(u, modes)
    return (g - lax.stop_gradient(g)) / scale + beta


def on_host(
    linearised: Linearised, designs: np.ndarray, starts: np.ndarray, modes: int
) -> tuple[np.ndarray, np.ndarray]:
    """(designs, modes) betas and their slopes. All the searches advance together."""
    groups, (count, size) = len(designs) * modes, starts.shape

    def margins(points: np.ndarray, wanted: np.ndarray) -> Margins:
        """Each design has an equal share of the points, and so has each of its modes."""
        each = len(points) // len(designs)
        own_modes = np.repeat(np.arange(modes), each // modes)
        found = Margins(
            np.zeros(len(points)), np.zeros(points.shape), np.zeros((len(points), designs.shape[1]))
        )
        for k, design in enumerate(designs):
            rows = k * each + np.flatnonzero(wanted[k * each : (k + 1) * each])
            if len(rows):
                for whole, part in zip(
                    found, linearised(design, points[rows], own_modes[rows % each]), strict=True
                ):
                    whole[rows] = part
        return found

    every = np.ones(groups, bool)
    signs = np.where(margins(np.zeros((groups, size)), every).g < 0, -1.0, 1.0)
    lanes = np.repeat(np.arange(groups), count)
    search = nearest_point.started(np.tile(starts, (groups, 1)), lanes, signs[lanes], TOLERANCE)
    while search.running.any():
        seen = margins(np.asarray(search.trials()), np.asarray(search.running))
        search = search.advanced(seen.g, seen.by_u)
    points = np.reshape(search.on_surface(), (groups, count, size))
    converged = np.reshape(search.status == nearest_point.CONVERGED, (groups, count))
    nearest = np.where(converged, np.linalg.norm(points, axis=-1), np.inf).argmin(axis=1)
    found = np.asarray(converged.any(axis=1))
    u = np.where(found[:, None], points[np.arange(groups), nearest], 0.0)
    last = margins(u, every)
    with np.errstate(all="ignore"):
        beta, scale = _beta_and_scale(found, u, last.g, last.by_u)
        slopes = last.by_design / scale[:, None]
    return np.reshape(beta, (len(designs), modes)), np.reshape(slopes, (len(designs), modes, -1))

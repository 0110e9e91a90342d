"""Selecting the few sites that can decide the life, so that a sample need not evaluate all."""

from collections.abc import Sequence

import numpy as np

from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.models.strain_life.assessment import LoadedSites
from jaxrel.models.strain_life.damage import von_mises
from jaxrel.models.strain_life.lives import LazyLives, lives
from jaxrel.part.sites import Sites

_KEPT, _KEPT_FOR_OTHERS = 8, 4
_POOL = 1024
_STRESSES, _RATIOS = (100, 400, 1600, -100, -400, -1600), (-1.0, 0.0, 0.7)  # MPa, and R
_ROUND = 32  # the site count is a multiple of this, so that the kernel's shape seldom changes


def worst_of(sites: Sites, lazy: LazyLives) -> np.ndarray:
    count = len(lazy.tensors)
    return np.arange(count) if count <= _KEPT else np.append(lazy.in_order(_KEPT), sites.highest)


def worst_under_any(
    points: LoadedSites, x: Inputs, others: Sequence[Inputs], runner: KernelRunner
) -> np.ndarray:
    """The sites with the shortest lives at `x`, at the `others`, and at very different loads."""
    sites, damage = points.sites, points.damage
    if len(sites.nodes) <= _KEPT:
        return np.arange(len(sites.nodes))
    order = points.lives(x, runner).in_order(_POOL)
    by_step = sites.tensors[:, : sites.tensors.shape[1] - damage.has_residual].transpose(2, 1, 0)
    swing = by_step[:, 0] if by_step.shape[1] == 1 else np.ptp(by_step, axis=1)
    size = runner.call(von_mises, swing)
    pool = np.union1d(order, np.argsort(-size)[:_POOL])
    unit = 1 / max(float(size.max()), 1e-30) / (damage.loops.ranges.max() if damage.loops else 1)
    ratios = _RATIOS if damage.loops is None and by_step.shape[1] == 1 else (x["R"],)
    loadings = [{**x, "load": stress * unit, "R": R} for stress in _STRESSES for R in ratios]
    chosen = [np.append(order[:_KEPT], sites.highest)]
    for inputs in (*loadings, *others):
        each = lives(damage, inputs, sites.tensors[pool], runner)
        chosen.append(pool[np.argsort(each.log_life)[:_KEPT_FOR_OTHERS]])
    distinct = np.unique(np.concatenate(chosen))
    return np.resize(distinct, _ROUND * -(-len(distinct) // _ROUND))

"""The allowable load when inputs are random: the mean load at which pf is the target.

Each round samples the inputs at two nearby loads. That tells how each sample's hazard and margin
move with the load, so pf can be found for any load close by. The samples are then moved towards
the failures, as in cross-entropy importance sampling.
"""

import math

import numpy as np
from scipy.special import ndtri

from jaxrel.core.model import ModelContext
from jaxrel.part.assessment import Assessment

_APART, _SETTLED = 0.02, 0.02  # in ln(load)
_SHIFTS = np.linspace(-1, 1, 2001)[:, None]  # in ln(load); one round moves no further
_MOST_ROUNDS = 16
_LEAST_EFFECTIVE = 1 / 12  # of the samples, or else they say too little of where to move
_STEEPEST = 200  # the most power of the load that a hazard is taken to follow


def _chances(view: Assessment, rows: dict[str, np.ndarray]) -> np.ndarray:
    """Each sample's probability of failure, for each of `_SHIFTS`."""
    now, less = view.varied(rows), view.varied({**rows, "load": rows["load"] / math.exp(_APART)})
    logs, lower = (np.log(each.hazards.sum(axis=1) + 1e-300) for each in (now, less))
    hazards = np.exp(np.minimum(logs + _SHIFTS * np.minimum((logs - lower) / _APART, _STEEPEST), 9))
    with np.errstate(invalid="ignore"):
        margins = now.margin + _SHIFTS * np.nan_to_num((now.margin - less.margin) / _APART)
    return np.nan_to_num(np.where(margins > 0, -np.expm1(-hazards), 1.0), nan=1.0)


def allowable(view: Assessment, context: ModelContext, target: float, start: float) -> float:
    """`start` is the allowable load at the mean inputs. A random load keeps its c.o.v."""
    from scipy.stats import qmc

    if not (view.x["load"] and math.isfinite(start)):
        return math.nan
    count, centre, scale = view.affordable, np.zeros(context.dimension), start / view.x["load"]
    normals = ndtri(qmc.Sobol(context.dimension, seed=0).random(count).clip(1e-9))
    for _ in range(_MOST_ROUNDS):
        rows = view.loading.duty.in_cycles(context.inputs_at(centre + normals))
        rows["load"] = scale * rows.get("load", np.full(count, view.x["load"]))
        parts = _chances(view, rows) * np.exp(-normals @ centre - centre @ centre / 2)
        pf = np.maximum.accumulate(parts.mean(axis=1))
        is_telling = parts.sum(axis=1) ** 2 > _LEAST_EFFECTIVE * count * (parts**2).sum(axis=1)
        k = max(int(np.searchsorted(pf, target, "right")) - 1, 0)
        if is_telling[k] and abs(_SHIFTS[k, 0]) < _SETTLED:
            return float(scale * math.exp(_SHIFTS[k, 0]) * view.x["load"])
        k += int(is_telling[k:].argmax())
        scale *= math.exp(_SHIFTS[k, 0])
        centre = centre + parts[k] @ normals / max(parts[k].sum(), 1e-300)
    return math.nan

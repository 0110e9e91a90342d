"""How far pf moves within the uncertainty of the fits that the populations came from."""

import math

import numpy as np

from jaxrel.core.findings import Findings, note
from jaxrel.core.summary import number, span
from jaxrel.models.defects.population import FIT_ERRORS, SCORES
from jaxrel.models.defects.view import PopulationAssessment
from jaxrel_kernels.random.tails import Z95

_STEPS = 3  # iterations towards the worst and the best parameters
_NUDGE = 0.05
_WIDE = 10  # times pf


def _end(
    view: PopulationAssessment, shape: tuple[int, int], used: np.ndarray, side: int
) -> np.ndarray:
    """The parameter errors on the 95% boundary that give the highest or the lowest hazard."""
    errors, nudges = np.zeros(math.prod(shape)), _NUDGE * np.eye(math.prod(shape))[used]
    for _ in range(_STEPS):
        rows = np.vstack([errors + nudges, errors - nudges]).reshape(-1, *shape)
        more, less = np.split(
            np.log(view.varied({FIT_ERRORS: rows}).hazards.sum(axis=1) + 1e-300), 2
        )
        if not (length := np.linalg.norm(more - less)):
            break
        errors[used] = side * Z95 * (more - less) / length
    return errors.reshape(shape)


def findings(view: PopulationAssessment, pf: float, target: float, is_random: bool) -> Findings:
    kinds = [kind for population in view.physics.populations for kind in population.kinds]
    used = np.repeat([kind.has_errors for kind in kinds], SCORES)
    if not used.any():
        if any(kind.inputs for kind in kinds):
            return Findings()
        return note(
            "The population is taken as exact. To see the uncertainty of its fit, add measured = "
            "{ count, largest } to it, as `jaxrel fit --model defects` does."
        )
    shape = len(kinds), SCORES
    ends = np.array([_end(view, shape, used, side) for side in (-1, 1)])
    low, high = (-np.expm1(-view.varied({FIT_ERRORS: ends}).hazards.sum(axis=1))).tolist()
    where = " at the mean inputs" if is_random else ""
    found = Findings(details={"pf_fit_ci95": [low, high]})
    found += Findings(rows={f"pf with the fit's error{where}": f"{span([low, high], 2)} (95%)"})
    if high > max(_WIDE * pf, 0) and (high > target or is_random) and high > pf:
        found += Findings(
            [
                f"Within the uncertainty of the population's fit, pf{where} may be "
                f"{number(high, 2)} and not {number(pf, 2)}. Measure more defects, or include "
                "this uncertainty in pf with `jaxrel fit --uncertainty`."
            ]
        )
    return found

"""The error of the load that a part may carry, from the signs of a coarse mesh.

The stress that a node lacks is a weighted sum of its signs. The weights depend smoothly on the
element, on how steep the risk is and on the signs themselves, through one layer of tanh units. So
the estimate vanishes with the signs. `bench/mesh_calibration.py` fits it to results of CalculiX.
"""

import functools
import json
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import numpy as np

USUAL_POWER = 15.0
_FITTED_POWERS = 5.0, 80.0
_SIGN_SCALE = 15.0  # so that a sign of a few percent is about 1
_MOST_POOLING = 30.0  # a higher power would give the worst node's estimate alone


@functools.cache
def calibration() -> dict[str, np.ndarray]:
    text = files("jaxrel.fe.mesh_error").joinpath("calibration.json").read_text(encoding="utf-8")
    return {name: np.array(values) for name, values in json.loads(text).items()}


def shortfalls(
    fitted: Mapping[str, Any], signs: Any, classes: Any, power: Any, is_peak: Any, xp: Any = np
) -> Any:
    """For each node, the logarithm of the true stress over the file's."""
    steepness = xp.log(xp.clip(power, *_FITTED_POWERS) / USUAL_POWER) * (1 - is_peak)
    units = xp.tanh(
        xp.arcsinh(_SIGN_SCALE * signs) @ fitted["from_signs"]
        + fitted["from_class"][classes]
        + steepness * fitted["from_power"]
        + is_peak * fitted["from_peak"]
    )
    return ((fitted["by_class"][classes] + units @ fitted["to_weights"]) * signs).sum(axis=-1)


def pooled(each: Any, weights: Any, power: Any, xp: Any = np) -> Any:
    """The one shortfall, the same at every node, that gives the same risk."""
    power = xp.minimum(power, _MOST_POOLING)
    terms = power * each + xp.log(weights)
    top = terms.max()
    return (top + xp.log(xp.exp(terms - top).sum())) / power

"""Estimate the error of the allowable load from the error indicators (`Signs`) at the nodes.

The stress error at a node is a weighted sum of its indicators. A small neural network gives the
weights as smooth functions of the element type, the spread of the risk and the indicators
themselves. So the estimate is zero when the indicators are zero. `bench/mesh_calibration.py` fits
the network to CalculiX results.
"""

import functools
import json
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import numpy as np

from jaxrel.part.mesh_error.sample import Sample

USUAL_POWER = 15.0
_USUAL_NODES = 10  # typical number of nodes that share the risk
_FITTED_POWERS = 5.0, 80.0
_SIGN_SCALE = 15.0  # scales an indicator of a few percent to about 1
_MOST_POOLING = 30.0  # a higher power would give the worst node's estimate alone


@functools.cache
def calibration() -> list[dict[str, np.ndarray]]:
    """Load several networks. On an unfamiliar mesh their mean is more stable than any one."""
    text = files("jaxrel.part.mesh_error").joinpath("calibration.json").read_text(encoding="utf-8")
    return [{name: np.array(part) for name, part in own.items()} for own in json.loads(text)]


def shortfalls(fitted: Mapping[str, Any], sample: Sample, xp: Any = np) -> Any:
    """For each node, the logarithm of the true stress over the averaged one."""

    def squashed(shares: Any) -> Any:
        return xp.arcsinh(_SIGN_SCALE * shares)

    steepness = xp.log(xp.clip(sample.power, *_FITTED_POWERS) / USUAL_POWER) * (1 - sample.is_peak)
    concentration = xp.log(_USUAL_NODES * (sample.weights**2).sum()) / 2
    whole = xp.stack([steepness, sample.is_peak, squashed(sample.averaging), concentration])
    first = xp.tanh(
        squashed(sample.signs) @ fitted["first_from_signs"]
        + squashed(sample.weights @ sample.signs) @ fitted["first_from_mean_signs"]
        + whole @ fitted["first_from_whole"]
        + fitted["first_from_class"][sample.classes]
    )
    second = xp.tanh(
        first @ fitted["second_from_first"] + fitted["second_from_class"][sample.classes]
    )
    weights = fitted["weights_by_class"][sample.classes] + (first + second) @ fitted["to_weights"]
    return (weights * sample.signs).sum(axis=-1)


def log_error(each: Any, sample: Sample, xp: Any = np) -> Any:
    """Return the uniform log stress error that gives the same risk as the nodal errors `each`."""
    power = xp.minimum(sample.power, _MOST_POOLING)
    terms = power * each + xp.log(sample.weights)
    top = terms.max()
    return sample.averaging + (top + xp.log(xp.exp(terms - top).sum())) / power

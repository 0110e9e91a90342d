"""How much risk is lost because each point under events tries only a few likely planes."""

from collections.abc import Sequence

import numpy as np

from jaxrel.core.findings import Findings, warning
from jaxrel.core.summary import percent
from jaxrel.part.volume import VolumeAssessment
from jaxrel_kernels.mechanics.planes import across

_POINTS, _PLANES = 16, 1020  # the planes are about 4.5 degrees apart
_NOTABLE = 0.01


def _normals() -> np.ndarray:
    """Spread evenly over a hemisphere."""
    steps = np.arange(_PLANES)
    z, turns = (steps + 0.5) / _PLANES, steps * np.pi * (3 - 5**0.5)
    return np.c_[np.sqrt(1 - z * z)[:, None] * np.c_[np.cos(turns), np.sin(turns)], z]


def plane_findings(view: VolumeAssessment, hazards: Sequence[np.ndarray]) -> Findings:
    """Search every plane at a few points of each region, which are drawn by their `hazards`."""
    error, total = 0.0, sum(own.sum() for own in hazards)
    if not 0 < total < np.inf:
        return Findings()
    for k, ticks in enumerate(map(np.cumsum, hazards)):
        if not ticks[-1]:
            continue
        rows = np.searchsorted(ticks, (np.arange(_POINTS) + 0.5) / _POINTS * ticks[-1])
        tensors = view.regions[k].whole()[0][rows]
        every = across(_normals(), _normals()) @ tensors.reshape(_POINTS, -1, 6).mT
        gains = view.gain_on_planes(k, tensors, every)
        error += float(ticks[-1] / total * np.mean(np.maximum(gains, 1) - 1))
    findings = Findings(details={"plane_error": error})
    if error > _NOTABLE and not view.is_slight(error):
        findings += warning(
            f"At the mean inputs, planes that were not tried add about {percent(error)} to the "
            "risk. So pf is too low by about as much."
        )
    return findings

"""Check the mesh where the risk is concentrated, from one result or with a coarser one too."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.fe.field import StressField
from jaxrel.part.mesh_error import estimate, singular
from jaxrel.part.mesh_error.patch import Patch
from jaxrel.part.mesh_error.sample import (
    ELEMENT_CLASSES,
    Risk,
    hot_elements,
    largest_in_states,
    sample_of,
)

AIM = 0.02  # target error for the advised element size
LEAST_REFINEMENT = 1.25  # size ratio of two meshes, below which comparing them says little
# The error is proportional to the element size to these powers. They are low, because coarse meshes
# converge slowly.
_LINEAR_RATE, _QUADRATIC_RATE = 1.2, 1.8
# Typical relative error of an estimate; a mismatch within it says nothing about the fine mesh.
_USUAL_MISS = 0.5
_RICHARDSON_RATE, _LEAST_GROWTH = 1.8, 2.5  # a smaller growth would amplify that scatter


class Peak(NamedTuple):
    """An element's most stressed corner, the element's size, and any cause of a singularity."""

    place: np.ndarray
    size: float
    singular: str | None


class MeshError(NamedTuple):
    """The estimated mesh error.

    Attributes:
        error: The relative error of the allowable load. It is positive if that load is too high.
        element: The element that contributes most to the error, numbered across all blocks.
        place: The position of that contribution.
        size: The size of that element, in mm.
        usual_size: The typical size of the elements that carry the risk.
    """

    error: float
    element: int
    place: np.ndarray
    size: float
    usual_size: float
    is_linear: bool

    @property
    def rate(self) -> float:
        return _LINEAR_RATE if self.is_linear else _QUADRATIC_RATE

    def advised_size(self) -> float:
        return self.size * min(AIM / math.log1p(abs(self.error)), 1.0) ** (1 / self.rate)


def _summit(patch: Patch, stress: np.ndarray, risk: Risk, element: int, size: float) -> Peak:
    corners = patch.nodes[patch.owners == element]
    largest = largest_in_states(stress[corners], risk)
    state, corner = np.unravel_index(largest.argmax(), largest.shape)
    factor, first = risk.states[int(state)]
    found = singular.cause(patch, factor * stress[:, first : first + 6], element)
    cause, node = found or (None, corners[corner])
    return Peak(patch.points[node], size, cause)


def examine(
    field: StressField, channels: np.ndarray, risk: Risk, tops: Sequence[int]
) -> tuple[MeshError, list[Peak]]:
    """Estimate the mesh error, and return a `Peak` for each hot spot's top element in `tops`."""
    channels = channels.reshape(len(channels), -1)
    risk = risk._replace(states=[(f, 6 * k) for f, k in risk.states])
    hot, stands_for = hot_elements(risk.weights, tops)
    patch = Patch(field, hot)
    own, sizes = patch.corner_stress(channels), patch.sizes()
    found = sample_of(patch, channels, own, risk, stands_for)
    each = np.mean([estimate.shortfalls(own, found) for own in estimate.calibration()], axis=0)
    worst = int((found.weights * np.abs(np.expm1(estimate.USUAL_POWER * each))).argmax())
    volumes = np.concatenate(patch.mesh.volumes())[patch.elements[found.owners]]
    # A tetrahedron has 0.118 of the volume of a cube with the same edge length.
    edges = np.cbrt(volumes / np.where(np.bincount(patch.owners)[found.owners] == 4, 0.118, 1))
    doubt = MeshError(
        math.expm1(estimate.log_error(each, found)),
        int(patch.elements[found.owners[worst]]),
        patch.points[found.nodes[worst]],
        float(sizes[found.owners[worst]]),
        float(found.weights @ edges),
        ELEMENT_CLASSES[found.classes[worst]].startswith("linear"),
    )
    stress = patch.at_nodes(own)
    rows = np.searchsorted(patch.elements, tops)
    return doubt, [_summit(patch, stress, risk, row, float(sizes[row])) for row in rows]


def singular_cause(field: StressField, values: np.ndarray, element: int) -> str | None:
    """Return the likely cause of a singular stress in an element. `values` has six columns."""
    patch = Patch(field, np.array([element]))
    found = singular.cause(patch, patch.at_nodes(patch.corner_stress(values)), int(patch.hot[0]))
    return found[0] if found else None


def with_coarser(fine: MeshError, coarse: MeshError, change: float) -> MeshError | None:
    """Correct the estimate with the relative `change` of the allowable load on a coarser mesh.

    Richardson extrapolation is applied only to the part of the change that the two estimates do not
    explain. Applied to the whole change, it would mistake the scatter between two unrelated meshes
    for a trend. Return None if the second mesh is not clearly coarser where the risk is.
    """
    ratio = coarse.usual_size / fine.usual_size
    if coarse.is_linear and not fine.is_linear:
        ratio *= 2  # a quadratic edge has twice the node density
    if ratio < LEAST_REFINEMENT or (fine.is_linear and not coarse.is_linear):
        return None
    own, other = math.log1p(fine.error), math.log1p(coarse.error)
    unexplained = math.log1p(change) - (other - own)
    unexplained = math.copysign(max(abs(unexplained) - _USUAL_MISS * abs(other), 0), unexplained)
    growth = max(ratio**_RICHARDSON_RATE, _LEAST_GROWTH)
    return fine._replace(error=math.expm1(own + unexplained / (growth - 1)))

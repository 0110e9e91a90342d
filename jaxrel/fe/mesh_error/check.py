"""The checks of a mesh where its risk lies: from one result, or from a coarser one as well."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.fe.field import StressField
from jaxrel.fe.mesh_error import estimate, singular
from jaxrel.fe.mesh_error.patch import Patch
from jaxrel.fe.mesh_error.sample import (
    ELEMENT_CLASSES,
    Risk,
    hot_elements,
    largest_in_states,
    sample_of,
)

AIM = 0.02  # the error that the advised size should leave
LEAST_REFINEMENT = 1.25  # of two meshes, under which their difference says little
# The error goes as the size to these powers. They are low, since coarse meshes converge slowly.
_LINEAR_RATE, _QUADRATIC_RATE = 1.2, 1.8
_USUAL_MISS = 0.5  # of an estimate. That much of the coarse one says nothing about the fine mesh
_RICHARDSON_RATE, _LEAST_GROWTH = 1.8, 2.5  # a slower growth would magnify that scatter


class Summit(NamedTuple):
    """The hottest corner of an element, that element's size, and what makes it singular, if so."""

    place: np.ndarray
    size: float
    singular: str | None


class MeshDoubt(NamedTuple):
    """`error` is that of the allowable load, and positive where the load is too high.

    Attributes:
        element: The one that adds most to it, counted through the blocks, with its `place`.
        size: That element's, in mm.
        usual_size: That of the elements that carry the risk.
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


def _summit(patch: Patch, stress: np.ndarray, risk: Risk, element: int, size: float) -> Summit:
    corners = patch.nodes[patch.owners == element]
    largest = largest_in_states(stress[corners], risk)
    state, corner = np.unravel_index(largest.argmax(), largest.shape)
    factor, first = risk.states[int(state)]
    found = singular.cause(patch, factor * stress[:, first : first + 6], element)
    cause, node = found or (None, corners[corner])
    return Summit(patch.points[node], size, cause)


def examine(
    field: StressField, channels: np.ndarray, risk: Risk, tops: Sequence[int]
) -> tuple[MeshDoubt, list[Summit]]:
    """`tops` are the hottest elements of distinct places, and each gets a `Summit`."""
    hot, stands_for = hot_elements(risk.weights, tops)
    patch = Patch(field, hot)
    own, sizes = patch.corner_stress(channels), patch.sizes()
    found = sample_of(patch, channels, own, risk, stands_for)
    each = np.mean([estimate.shortfalls(own, found) for own in estimate.calibration()], axis=0)
    worst = int((found.weights * np.abs(np.expm1(estimate.USUAL_POWER * each))).argmax())
    volumes = np.concatenate(patch.mesh.volumes())[patch.elements[found.owners]]
    # A tet has this share of the volume of a cube with the same edge.
    edges = np.cbrt(volumes / np.where(np.bincount(patch.owners)[found.owners] == 4, 0.118, 1))
    doubt = MeshDoubt(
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
    """What makes an element's stress singular, if it seems so. `values` has six columns."""
    patch = Patch(field, np.array([element]))
    found = singular.cause(patch, patch.at_nodes(patch.corner_stress(values)), int(patch.hot[0]))
    return found[0] if found else None


def with_coarser(fine: MeshDoubt, coarse: MeshDoubt, change: float) -> MeshDoubt | None:
    """Corrected by the `change` of the load on the coarse mesh, as a share.

    Richardson's rule is applied to the part of the change that the two estimates do not explain.
    Applied to the whole, it takes the scatter between two unrelated meshes for a trend.
    None if that mesh is not clearly the coarser where the risk lies.
    """
    ratio = coarse.usual_size / fine.usual_size
    if coarse.is_linear and not fine.is_linear:
        ratio *= 2  # as many nodes along an edge
    if ratio < LEAST_REFINEMENT or (fine.is_linear and not coarse.is_linear):
        return None
    own, other = math.log1p(fine.error), math.log1p(coarse.error)
    unexplained = math.log1p(change) - (other - own)
    unexplained = math.copysign(max(abs(unexplained) - _USUAL_MISS * abs(other), 0), unexplained)
    growth = max(ratio**_RICHARDSON_RATE, _LEAST_GROWTH)
    return fine._replace(error=math.expm1(own + unexplained / (growth - 1)))

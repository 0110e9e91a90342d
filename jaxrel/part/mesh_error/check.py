"""Check the mesh where the risk is concentrated, from one result or with a coarser one too."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.fe.field import StressField
from jaxrel.part.mesh_error import bound, singular
from jaxrel.part.mesh_error.patch import Patch
from jaxrel.part.mesh_error.sample import Risk, hot_elements, largest_in_states, sample_of
from jaxrel_kernels.mechanics import elements

_AIM = 0.04  # the bound that the advised element size aims at
_RATE = 1.8  # the power of the element size that the error of the allowable load follows
LEAST_REFINEMENT = 1.25  # size ratio of two meshes, below which comparing them says little


class Peak(NamedTuple):
    """An element's most stressed corner, the element's size, and any cause of a singularity."""

    place: np.ndarray
    size: float
    singular: str | None


class MeshError(NamedTuple):
    """The mesh error.

    Attributes:
        bound: The fraction by which the allowable load may be too high.
        element: The element that contributes most to it, numbered across all blocks.
        place: The position of that contribution.
        size: The size of that element, in mm.
        usual_size: The typical size of the elements that carry the risk.
        order: 1 for linear elements, and 2 for quadratic ones.
    """

    bound: float
    element: int
    place: np.ndarray
    size: float
    usual_size: float
    order: int

    def advised_size(self) -> float:
        return self.size * min(_AIM / self.bound, 1.0) ** (1 / (1.3 * self.order))


def _peak(patch: Patch, stress: np.ndarray, risk: Risk, element: int, size: float) -> Peak:
    corners = patch.nodes[patch.owners == element]
    largest = largest_in_states(stress[corners], risk)
    state, corner = np.unravel_index(largest.argmax(), largest.shape)
    factor, pattern = risk.states[int(state)]
    cause, node = singular.cause(patch, factor * stress[:, pattern], element) or (
        None,
        corners[corner],
    )
    return Peak(patch.points[node], size, cause)


def examine(
    field: StressField, patterns: np.ndarray, risk: Risk, tops: Sequence[int]
) -> tuple[MeshError, list[Peak]]:
    """Bound the mesh error, and return a `Peak` for each hot spot's top element in `tops`.

    `patterns` has the shape (rows of the field, patterns, 6).
    """
    hot, stands_for = hot_elements(risk.weights, tops)
    patch = Patch(field, hot)
    stress, sizes = patch.averaged(patterns), patch.sizes()
    sample = sample_of(patch, stress, risk, stands_for)
    totals, exponent = bound.totals_of(sample), bound.ROWS[sample.main_kind].exponent
    shares = bound.shares(sample, totals, exponent)
    worst = int((shares * (totals + 1e-9)).argmax())
    element = int(patch.elements[sample.owners[worst]])
    ends = np.cumsum([len(block.ids) for block in patch.mesh.blocks])
    kind = patch.mesh.blocks[int(np.searchsorted(ends, element, "right"))].kind
    volumes = np.concatenate(patch.mesh.volumes())[patch.elements[sample.owners]]
    # A tetrahedron has 0.118 of the volume of a cube with the same edge length.
    edges = np.cbrt(volumes / np.where(np.bincount(patch.owners)[sample.owners] == 4, 0.118, 1))
    error = MeshError(
        float(bound.formula(np.average(totals, weights=shares), exponent)),
        element,
        patch.points[sample.nodes[worst]],
        float(sizes[sample.owners[worst]]),
        float(sample.weights @ edges),
        1 if kind == elements.linear(kind) else 2,
    )
    rows = np.searchsorted(patch.elements, tops)
    return error, [_peak(patch, stress, risk, row, float(sizes[row])) for row in rows]


def singular_cause(field: StressField, values: np.ndarray, element: int) -> str | None:
    """Return the likely cause of a singular stress in an element. `values` has six columns."""
    patch = Patch(field, np.array([element]))
    cause = singular.cause(patch, patch.averaged(values), int(patch.hot[0]))
    return cause[0] if cause else None


def with_coarser(fine: MeshError, coarse: MeshError, change: float) -> MeshError | None:
    """The bound from the relative `change` of the allowable load on a coarser mesh.

    Two unrelated meshes can agree by chance, so the fine mesh's likely error is the least bound.
    Return None if the second mesh is not clearly coarser where the risk is.
    """
    ratio = coarse.usual_size / fine.usual_size * fine.order / coarse.order
    if ratio < LEAST_REFINEMENT or fine.order < coarse.order:
        return None
    extrapolated = bound.SAFETY * abs(change) / (ratio**_RATE - 1)
    return fine._replace(bound=min(max(extrapolated, fine.bound / bound.SAFETY), 1.0))

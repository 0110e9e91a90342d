"""Find where a mesh seems to be cut out of a larger part: planes of symmetry, and sectors.

A plane of symmetry carries no shear stress. Unlike a free face, it does carry normal stress. Unlike
an applied load, that stress is seldom uniform or linear across the plane.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxrel.fe.components import AS_MATRIX
from jaxrel.fe.field import StressField
from jaxrel_kernels.mechanics import elements

_ON_PLANE = 1e-5  # fraction of the part's size
_MOST_ELEMENTS = 5000  # elements that are examined on each side
# The largest shear, as a fraction of the stress on a plane at 0, where nearly all cuts are, and on
# any other plane. The same for the least share of the normal stress that no linear load explains.
_MOST_SHEAR, _MOST_SHEAR_ELSEWHERE = 0.2, 0.1
_LEAST_UNEVEN, _LEAST_UNEVEN_ELSEWHERE = 0.05, 0.2
_PLAINLY_CARRIED = 0.25  # fraction of that stress, above which the normal stress is clearly real
_OVER_NOISE = 1.5  # a smaller normal stress must be this multiple of that on the opposite free side
_OVER_SHEAR = 2.0  # on a free face, the mesh's error gives about as much shear as normal stress
_LEAST_NORMAL, _USUAL_NOISE = 0.01, 0.03
_HELD = 0.25  # on a clamped face, both in-plane stresses exceed this fraction of the normal one
_THIN_WEDGE = 72  # sectors. No real part is so thin a wedge; CalculiX's axisymmetric one is 1/180
_WHOLE = 0.01  # the number of sectors in a circle is within this fraction of a whole number


class Plane(NamedTuple):
    """A possible plane of symmetry.

    It `is_likely` if its stress shows symmetry. Otherwise the only evidence is that it lies at 0
    and has no shear.
    """

    axis: str
    value: float
    is_likely: bool

    def __str__(self) -> str:
        return f"{self.axis} = {self.value:.6g}"


class _Sector(NamedTuple):
    """One of `copies` sectors about a coordinate axis, between two planes with these `normals`."""

    copies: int
    axis: str
    normals: list[np.ndarray]


class Cuts(NamedTuple):
    """The cuts that were seen. `planes` are in the form of the key `except_planes`."""

    copies: int
    described: str
    planes: list[dict[str, Any]]
    possible: list[Plane]


def _faces_on(field: StressField, on_plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the stress tensor of each face whose corners are all marked."""
    assert field.mesh is not None
    centres, stresses = [np.zeros((0, 3))], [np.zeros((0, 6))]
    for k, block in enumerate(field.mesh.blocks):
        corners = block.nodes[:, : elements.corners(block.kind)]
        # Every face has one of these corners.
        rows = np.flatnonzero(on_plane[corners[:, [0, -2, -1]]].any(axis=1))
        rows = rows[on_plane[corners[rows]].sum(axis=1) >= 3]
        rows = rows[:: len(rows) // _MOST_ELEMENTS + 1]
        share = on_plane[corners[rows]] / on_plane[corners[rows]].sum(axis=1, keepdims=True)
        at_corners = field.basis(k, elements.natural_nodes(block.kind)[: corners.shape[1]])
        stresses.append(
            np.einsum("ek,ekc->ec", share @ at_corners, field.values[field.rows(k)[rows]])
        )
        centres.append(np.einsum("en,enx->ex", share, field.mesh.points[corners[rows]]))
    return np.concatenate(centres), np.concatenate(stresses)[:, AS_MATRIX]


class _Side(NamedTuple):
    """A flat side. `carried` (the normal stress) and `shear` are fractions of its total stress."""

    value: float
    carried: float
    shear: float
    is_uneven: bool


def _side(field: StressField, axis: int, end: float, slack: float) -> _Side | None:
    """Describe one side of the mesh, or return None if it is not flat, has shear or is clamped."""
    assert field.mesh is not None
    centres, tensors = _faces_on(field, np.abs(field.mesh.points[:, axis] - end) < slack)
    others = [k for k in range(3) if k != axis]
    normal, shear = tensors[:, axis, axis], np.linalg.norm(tensors[:, axis, others])
    whole, carried = np.linalg.norm(tensors), np.linalg.norm(normal)
    along = np.linalg.eigvalsh(tensors[:, others][:, :, others] * np.sign(normal)[:, None, None])
    is_clamped = along[:, 0] @ np.abs(normal) > _HELD * carried**2 and carried > whole / 2
    if not whole or shear > _MOST_SHEAR * whole or is_clamped:
        return None
    terms = np.c_[np.ones(len(centres)), centres[:, others]]
    uneven = np.linalg.norm(normal - terms @ np.linalg.lstsq(terms, normal)[0])
    value = 0.0 if abs(end) < slack else end
    is_uneven = bool(uneven > (_LEAST_UNEVEN_ELSEWHERE if value else _LEAST_UNEVEN) * carried)
    return _Side(value, float(carried / whole), float(shear / whole), is_uneven)


def _is_likely(side: _Side, opposite: _Side | None) -> bool:
    if side.value and side.shear > _MOST_SHEAR_ELSEWHERE:
        return False
    noise = opposite.carried if opposite else max(side.shear, _USUAL_NOISE)
    least = min(_PLAINLY_CARRIED, max(_OVER_NOISE * noise, _LEAST_NORMAL))
    return side.is_uneven and side.carried > max(least, _OVER_SHEAR * side.shear)


def _planes(field: StressField, points: np.ndarray, slack: float) -> list[Plane]:
    """Return at most one plane for each axis, from the sides of the mesh's bounding box."""
    found = []
    for axis, (name, x) in enumerate(zip("xyz", points.T, strict=True)):
        low, high = (_side(field, axis, float(end), slack) for end in (x.min(), x.max()))
        planes = [
            Plane(name, side.value, _is_likely(side, opposite))
            for side, opposite in ((low, high), (high, low))
            if side
        ]
        at_origin = [plane for plane in planes if plane.value == 0]
        likely = [plane for plane in (*at_origin, *planes) if plane.is_likely]
        found += (likely or at_origin)[:1]
    return found


def _sector(field: StressField, points: np.ndarray, axis: int, slack: float) -> _Sector | None:
    """The sector about an axis, if the mesh lies between two flat sides that meet in it."""
    u, v = np.roll(np.eye(3), -axis - 1, axis=0)[:2]
    across = points @ u + 1j * (points @ v)
    across = across[np.abs(across) > math.sqrt(_ON_PLANE) * np.abs(across).max()]
    middle = np.angle(across.mean())
    turned = np.angle(across * np.exp(-1j * middle))
    copies = 2 * math.pi / max(np.ptp(turned), _ON_PLANE)
    if copies < 2.5 or abs(copies / round(copies) - 1) > _WHOLE:
        return None
    normals = [v * np.cos(a) - u * np.sin(a) for a in middle + np.r_[turned.min(), turned.max()]]
    for normal in normals:
        _, tensors = _faces_on(field, np.abs(points @ normal) < slack)
        is_free = np.linalg.norm(tensors @ normal) <= _PLAINLY_CARRIED * np.linalg.norm(tensors)
        if not len(tensors) or (is_free and copies < _THIN_WEDGE):
            return None
    # A quarter between two coordinate planes may be any block that is loaded on its sides.
    is_block = round(copies) == 4 and np.abs(normals[0]).max() > 1 - _ON_PLANE
    return None if is_block else _Sector(round(copies), "xyz"[axis], normals)


def cuts_seen(field: StressField) -> Cuts:
    sectors = field.origin.job.sectors if field.origin else 1
    said, listed, planes = [], list[dict[str, Any]](), list[Plane]()
    if field.mesh:
        points = field.mesh.points
        slack = _ON_PLANE * max(np.ptp(x) for x in points.T)
        planes = _planes(field, points, slack)
        if sector := next(filter(None, (_sector(field, points, k, slack) for k in range(3))), None):
            sectors, planes = sector.copies, [p for p in planes if p.axis == sector.axis]
            listed = [{"normal": (normal.round(9) + 0.0).tolist()} for normal in sector.normals]
    if sectors > 1:
        said.append(f"one of {sectors} sectors")
    if likely := [plane for plane in planes if plane.is_likely]:
        said.append(f"cut at {' and '.join(map(str, likely))}")
        listed.append({plane.axis: plane.value for plane in likely})
    possible = [plane for plane in planes if not plane.is_likely]
    return Cuts(sectors * 2 ** len(likely), ", and ".join(said), listed, possible)

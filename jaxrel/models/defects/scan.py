"""The defects of one scanned part, placed on its mesh."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import InputError, only
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.model import Inputs
from jaxrel.core.questions import ask
from jaxrel.core.summary import number
from jaxrel.fe.depth import Depths
from jaxrel.fe.locating import Located
from jaxrel.fe.porosity import placed
from jaxrel.fe.surface import Cut
from jaxrel.models.defects.mechanics import MOST_SIZE, Mechanics, turn_at
from jaxrel.part.skin import Body
from jaxrel.tables import Table, matching
from jaxrel.tables.columns import Columns
from jaxrel.tables.defect_sizes import SizeColumns, micrometres_in
from jaxrel.tables.headings import heading_of
from jaxrel.tables.keyed import Tables, table_of
from jaxrel.tables.roles import LABEL, Kind, Role
from jaxrel.tables.units import UnitSystem
from jaxrel_kernels.compiling.selection import largest, smallest
from jaxrel_kernels.mechanics.defect_life import Defect

MAX_DEFECTS = 200_000
_PLACING = {"translate": (0, 0, 0), "rotate": (0, 0, 0), "scale": 1.0}
_POSITION = (
    r"(cent(er|re|roid)( of (mass|gravity))?|barycenter|pos(ition)?|coord(inate)?s?|location"
    r"|schwerpunkt|com|cog|c|m)"
)
_SLACK = 0.5  # mm, by which a scanned defect may lie outside the mesh and count as at its surface
_MIRRORINGS = 64
_PROBED = 2000  # the number of largest defects around which the wall and the stress are checked
_FAR_PROBE = 5  # radii; a thinner wall counts as thin
# More than _FEW defects within this fraction of the part's extent are probably misplaced.
_FEW, _HUDDLED = 10, 0.005


def _axis_column(table: Table, axis: str) -> str | None:
    """The first heading that gives a centre along this axis."""
    for name in table.names:
        words = " ".join(heading_of(name).words)
        named = rf"{axis}|(.* )?{_POSITION} ?{axis}|{axis} ?{_POSITION}"
        if re.fullmatch(named, words):
            return name
    return None


def _from_file(
    given: Mapping[str, Any], tables: Tables
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    table, by_hand = table_of(given, "unit"), given.get("columns", {})
    require(len(table) <= MAX_DEFECTS, f"{table.path}: give at most {MAX_DEFECTS:,} defects.")
    require(isinstance(by_hand, Mapping), "give columns as a table.")
    axes = {axis: by_hand.get(axis) or _axis_column(table, axis) for axis in "xyz"}
    for axis in (axis for axis, name in axes.items() if name is None):
        raise InputError(
            f"{table.path}: no column gives the defects' {axis}. It has "
            f'{matching.listed(table.names)}. Choose one, as in columns = {{ {axis} = "NAME" }}.'
        )
    places = Columns(table, [Role(a, Kind.LENGTH, "") for a in axes], axes, UnitSystem("mm", "MPa"))
    bare = micrometres_in(given.get("unit", "mm")) / 1000
    centres = [places.numbers(axis) * (1 if places.has_unit(axis) else bare) for axis in axes]
    taken = {places[axis].name: places.use_of(axis) for axis in axes}
    rest = {role: name for role, name in by_hand.items() if role not in axes}
    columns = SizeColumns(table, [], rest, given.get("unit"), taken=taken)
    sizes = columns.sizes()
    columns.leave_rest()
    labels = [name for name in table.names if matching.is_called(name, LABEL)]
    if labels:
        columns.tell(labels[0], "the names")
    tables.close(columns)
    names = table.texts(labels[0]) if labels else [f"line {line}" for line in table.lines]
    return np.stack(centres, axis=1), sizes, names


def _typed(given: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray, list[str]]:
    keys = "x", "y", "z", "sqrt_area"
    only(given, *keys)
    require(len(given) == len(keys), "give a `file`, or x, y, z (mm) and sqrt_area (um) as lists.")
    columns = [np.atleast_1d(numbers(key, given[key])) for key in keys]
    count = len(columns[0])
    require(
        all(column.shape == (count,) for column in columns) and 0 < count <= MAX_DEFECTS,
        f"x, y, z and sqrt_area must be lists of the same length, with 1 to {MAX_DEFECTS:,} "
        "values.",
    )
    require(columns[3] >= 0, "sqrt_area must be 0 or more.")
    return np.stack(columns[:3], axis=1), columns[3], [str(k + 1) for k in range(count)]


@dataclass(frozen=True)
class Listed:
    """Centres in mm, in the mesh's frame, and sqrt(area) in micrometres."""

    centres: np.ndarray
    sizes: np.ndarray
    names: list[str]


def listed_in(given: Mapping[str, Any], tables: Tables) -> Listed:
    placing = {key: given.get(key, usual) for key, usual in _PLACING.items()}
    rest = {key: value for key, value in given.items() if key not in _PLACING}
    centres, sizes, names = _from_file(rest, tables) if "file" in rest else _typed(rest)
    if placing["scale"] != 1:
        tables.found += note("The scan's `scale` applies to its positions, and not to its sizes.")
    centres, sizes = placed(centres, **placing), np.maximum(sizes, 1e-3)
    merged = _merged_sizes(centres, sizes)
    if count := int((merged > sizes).sum()):
        tables.found += note(
            f"{count:,} defects nearly touch another. Each is judged at the size of its cluster."
        )
    return Listed(centres, merged, names)


def _mirrored(centres: np.ndarray, cuts: list[Cut], middle: np.ndarray) -> np.ndarray:
    """Mirror the centres to the meshed side of every symmetry plane."""
    for cut in cuts * _MIRRORINGS:
        height = cut.height(centres)
        centres = centres - 2 * np.outer(height * (height * cut.height(middle) < 0), cut.normal)
    return centres


def _merged_sizes(centres: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Give each defect the sqrt(area) of its cluster.

    By Murakami's rule, two defects act as one if the gap between them is narrower than the smaller
    one. The cluster's area includes the metal between them.
    """
    from scipy import sparse
    from scipy.spatial import KDTree

    radii, areas = sizes / (1000 * np.sqrt(np.pi)), (sizes / 1000) ** 2
    reached = KDTree(centres).query_ball_point(centres, 4 * radii)
    i, j = np.repeat(np.arange(len(sizes)), [*map(len, reached)]), np.concatenate(reached)
    apart = np.linalg.norm(centres[i] - centres[j], axis=1)
    is_near = (i != j) & (apart - radii[i] - radii[j] < 2 * np.minimum(radii[i], radii[j]))
    i, j, apart = i[is_near], j[is_near], apart[is_near]
    # The outline of two circles is two half circles and a trapezium.
    between = np.maximum(apart * (radii[i] + radii[j]) - (areas[i] + areas[j]) / 2, 0)
    links = sparse.csr_array((between + 1e-30, (i, j)), (len(sizes),) * 2)
    _, cluster = sparse.csgraph.connected_components(links, directed=False)
    added = np.ravel(sparse.csgraph.minimum_spanning_tree(links).sum(axis=1))
    is_alone = np.bincount(cluster)[cluster] == 1
    return np.where(is_alone, sizes, 1000 * np.sqrt(np.bincount(cluster, areas + added))[cluster])


class Surroundings(NamedTuple):
    """The wall and the stress around the defects in `rows`.

    Attributes:
        stresses: Shape (defects, probes, ...), on a sphere of the defect's own size.
        is_thin: The wall is not many times as thick as the defect.
        is_through: The defect is about as wide as the wall.
    """

    rows: np.ndarray
    stresses: np.ndarray
    is_thin: np.ndarray
    is_through: np.ndarray


def _in_mesh(body: Body, points: np.ndarray) -> np.ndarray:
    if body.planes.loading.part.symmetry == 1:
        return points
    return _mirrored(points, list(body.surface.cuts), body.surface.mesh.points.mean(axis=0))


def _surroundings(body: Body, depths: Depths, defects: Listed) -> Surroundings:
    rows = np.argsort(-defects.sizes)[:_PROBED]
    radii = defects.sizes[rows] / (1000 * np.sqrt(np.pi))
    directions = np.vstack([np.eye(3), -np.eye(3), [*product((-(3**-0.5), 3**-0.5), repeat=3)]])
    deepest = []
    for reach in (0, 1, _FAR_PROBE):
        points = defects.centres[rows, None] + reach * radii[:, None, None] * directions
        points = _in_mesh(body, points.reshape(-1, 3))
        places = body.locator.find(points)
        deepest.append((depths.nearest(points).distance * places.is_inside).reshape(len(rows), -1))
        if reach == 1:
            stresses = body.stresses(places)
    half_wall = np.max(deepest, axis=(0, 2)) / radii
    at_rim = stresses.reshape(len(rows), len(directions), *stresses.shape[1:])
    return Surroundings(rows, at_rim, half_wall < _FAR_PROBE / 2, half_wall < 1)


@dataclass(frozen=True)
class Scan:
    """The defects that lie in the part. `stresses` are as in `Planes`, and depths in mm.

    Attributes:
        largest_lost: The size of the largest that lies outside the mesh, or 0.
    """

    defects: Listed
    depths: np.ndarray
    stresses: np.ndarray
    places: Located
    around: Surroundings
    largest_lost: float
    found: Findings

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arrays that `judged` takes."""
        return self.stresses, turn_at(self.depths), np.log(self.defects.sizes)


def scan_on(body: Body, listed: Listed) -> Scan:
    mesh, centres, found = body.surface.mesh, _in_mesh(body, listed.centres), Findings()
    places, surface = body.locator.find(centres), Depths(body.surface.free)
    depths, feet = surface.nearest(centres)
    is_outside = ~places.is_inside
    is_near = is_outside & (depths < _SLACK + listed.sizes / 1000)
    if is_near.any():
        for column, new in zip(places, body.locator.find(feet[is_near]), strict=True):
            column[is_near] = new
    is_lost = is_outside & ~is_near
    if is_lost.any():
        spans = [
            f"{number(p.min(axis=0))} to {number(p.max(axis=0))}" for p in (centres, mesh.points)
        ]
        lost = (
            f"{is_lost.sum():,} of the scan's {len(centres):,} defects lie outside the mesh, "
            f"up to {number(listed.sizes[is_lost].max(), 3)} um in size. The defects span "
            f"{spans[0]} mm, and the mesh spans {spans[1]}. Check unit, translate, rotate and "
            "scale. If the mesh is cut, give except_planes."
        )
        require(is_lost.mean() <= 0.5, lost)
        found += warning(f"{lost} The defects outside the mesh are not judged.")
    extent = np.linalg.norm(np.ptp(centres, axis=0)) / np.linalg.norm(np.ptp(mesh.points, axis=0))
    if len(centres) > _FEW and extent < _HUDDLED:
        ask(
            "the defects all lie in one small spot. Give the unit of their positions in the "
            "headings, or as `scale`."
        )
    kept = ~is_lost & (body.members[places.elements] >= 0)
    require(kept.any(), "every defect of the scan lies in the region that `leave_out` removes.")
    if left_out := int((~kept & ~is_lost).sum()):
        found += note(f"{left_out:,} of the scan's defects lie in `leave_out`, and are not judged.")
    names = [name for name, is_kept in zip(listed.names, kept, strict=True) if is_kept]
    defects = Listed(listed.centres[kept], listed.sizes[kept], names)
    return Scan(
        defects,
        np.where(is_outside, 0.0, depths)[kept],
        body.stresses(places.some(kept)),
        places.some(kept),
        _surroundings(body, surface, defects),
        float(listed.sizes[is_lost].max(initial=0)),
        found,
    )


def judged(
    x: Inputs, stresses: Array, turns: Array, sizes: Array, *, mechanics: Mechanics
) -> dict[str, Array]:
    """For each defect on its worst plane: the size that fails, its life and its stress range."""

    def on_plane(stress: Array, turn: Array, size: Array) -> dict[str, Array]:
        cycle = mechanics.cycle(x, stress)
        defect = mechanics.defect(x, cycle)
        critical = jnp.where(cycle.is_open, defect.size(x["cycles"], turn), MOST_SIZE)
        grows = cycle.is_open & (size >= mechanics.limits(x, cycle).size(x["cycles"], turn))
        life = defect.life(size, turn) if isinstance(defect, Defect) else 0.0
        return {
            "critical": critical,
            "life": jnp.where(grows, life, jnp.inf),
            "range": jnp.where(cycle.is_open, largest(cycle.range), 0.0),
        }

    def one(planes: Array, turn: Array, size: Array) -> dict[str, Array]:
        each = jax.vmap(on_plane, (0, None, None))(planes, turn, size)
        worst = jnp.argmin(each["critical"])
        return {key: column[worst] for key, column in each.items()} | {
            "life": smallest(each["life"])
        }

    return jax.vmap(one)(stresses, turns, sizes)

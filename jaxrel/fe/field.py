"""A stress field on a mesh or at a table of points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.core.errors import InputError, choose
from jaxrel.fe import components as names
from jaxrel.fe.mesh import Mesh, build_mesh
from jaxrel.fe.units import Units
from jaxrel_kernels.mechanics import elements
from jaxrel_kernels.mechanics.elements import Rule

MESH_LOCATIONS = ("node", "cell", "integration_point", "element_node")
ONE_COLUMN = "The single stress value is taken as the principal stress of a uniaxial state."


@dataclass(frozen=True, eq=False)
class Layout:
    """The rows of `values` for each element of a block, and the rule if they are its points."""

    rows: np.ndarray
    rule: Rule | None = None


@dataclass(frozen=True)
class Origin:
    """The file of a field, its units, and what was assumed about it, by topic."""

    path: Path
    units: Units
    assumed: Mapping[str, str]


@dataclass(frozen=True, eq=False)
class StressField:
    """Stress in MPa on a geometry in mm.

    `values` is (rows, 6) in the order xx yy zz xy yz xz, and always finite. `location` says what
    a row is: 'node' (row i belongs to `mesh.points[i]`), 'cell', 'integration_point',
    'element_node' (not averaged between elements) or 'point'.

    A field at 'point' has no mesh. It has `volumes` and `ids` for each row instead, and may have
    `points`, `areas` of free surface, and `sets` of ids.
    """

    mesh: Mesh | None
    location: str
    values: np.ndarray
    layouts: tuple[Layout, ...] = ()
    volumes: np.ndarray | None = None
    ids: np.ndarray | None = None
    points: np.ndarray | None = None
    areas: np.ndarray | None = None
    sets: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    origin: Origin | None = None

    def rows(self, block_index: int) -> np.ndarray:
        """Indices into `values`, (elements, k). An element's stress is `basis @ values[rows]`."""
        return self.layouts[block_index].rows

    def basis(self, block_index: int, xi: ArrayLike) -> np.ndarray:
        """The weights of an element's k rows at natural coordinates `xi`, (len(xi), k)."""
        kind, layout = self._kind(block_index), self.layouts[block_index]
        if layout.rule is not None:
            return elements.through(kind, layout.rule[0], xi)
        if self.location == "cell":
            return np.ones((np.size(xi) // 3, 1))
        all_nodes = layout.rows.shape[1] == elements.NODES[kind]
        return elements.shape(kind if all_nodes else elements.linear(kind), xi)

    def sites(self, block_index: int) -> Rule:
        """Natural coordinates and weights of the file's integration points, or else a solver's."""
        return self.layouts[block_index].rule or elements.solver_rule(self._kind(block_index))

    def _kind(self, block_index: int) -> str:
        assert self.mesh is not None, "a table of points has no elements"
        return self.mesh.blocks[block_index].kind

    def volume(self) -> float:
        """The total volume."""
        parts: Any = self.mesh.volumes() if self.mesh else [self.volumes]
        return float(sum(part.sum() for part in parts))

    def same_mesh_as(self, other: "StressField") -> None:
        """Raise InputError unless the two fields' `values` can be added row by row."""
        if difference := self._difference(other):
            raise InputError(
                f"the load cases do not match: {difference}. Solve them all on the same mesh, "
                "with the same stress output and units."
            )

    def _difference(self, other: "StressField") -> str | None:
        if self.location != other.location:
            return f"one has stress by {self.location}, the other by {other.location}"
        if len(self.values) != len(other.values):
            return f"one has {len(self.values):,} stress values, the other {len(other.values):,}"
        mine, theirs = map(StressField._geometry, (self, other))
        for what in [*mine, *theirs]:
            a, b = mine.get(what), theirs.get(what)
            if a is None or b is None or a.shape != b.shape:
                return f"their {what} differ in number"
            # Text formats keep six digits.
            slack = 2e-5 * np.abs(a).max(initial=0) if a.dtype.kind == "f" else 0
            if (np.abs(a - b) > slack).any():
                return f"their {what} differ"
        return None

    def _geometry(self) -> dict[str, Any]:
        if self.mesh is None:
            given = {"ids": self.ids, "volumes": self.volumes, "coordinates": self.points}
            return {what: array for what, array in given.items() if array is not None}
        arrays = {"node coordinates": self.mesh.points}
        for i, block in enumerate(self.mesh.blocks):
            arrays[f"{block.kind} ids (block {i})"] = block.ids
            arrays[f"{block.kind} nodes (block {i})"] = block.nodes
            arrays[f"{block.kind} integration points (block {i})"] = self.sites(i)[0]
        return arrays

    @classmethod
    def from_points(
        cls,
        volume: ArrayLike,
        stress: ArrayLike,
        *,
        ids: ArrayLike | None = None,
        points: ArrayLike | None = None,
        area: ArrayLike | None = None,
        sets: Mapping[str, ArrayLike] | None = None,
        components: str | Sequence[str] | None = None,
    ) -> "StressField":
        """A field of points that each stand for a volume, in mm^3 and MPa.

        `stress` is (n,), (n, 6) or (n, 3, 3); a single column is the principal stress. `volume`
        and `area` are (n,) or one number for all. `ids` count from 0 unless given, and may repeat.

        >>> StressField.from_points([2.0, 3.0], [100.0, 80.0]).volume()
        5.0
        """
        values, notes = _stress_rows(stress, components)
        count = len(values)
        labels = np.arange(count) if ids is None else _array("ids", ids, (count,), whole=True)
        volumes = _measure("volume", volume, labels)
        if not volumes.any():
            raise InputError("every volume is zero. Give the volume that each point stands for.")
        return cls(
            None,
            "point",
            values,
            volumes=volumes,
            ids=labels,
            points=None if points is None else _array("points", points, (count, 3)),
            areas=None if area is None else _measure("area", area, labels),
            sets=_checked_sets(sets, labels),
            notes=notes,
        )

    @classmethod
    def from_mesh(
        cls,
        points: ArrayLike,
        cells: Mapping[str, ArrayLike],
        stress: ArrayLike,
        location: str | None = None,
        *,
        sets: Mapping[str, ArrayLike] | None = None,
        components: str | Sequence[str] | None = None,
    ) -> "StressField":
        """A field on a mesh, in mm and MPa.

        `cells` maps kinds such as 'hex8' to rows of `points`, in VTK's node order. Elements are
        numbered from 0 in that order. `stress` has a row for each node or cell, or, element by
        element, for each integration point (those of `elements.solver_rule`) or element node.
        `location` may be left out where the number of rows tells nodes from cells.
        """
        if not isinstance(cells, Mapping):
            raise InputError('cells must map kinds to node rows, such as {"hex8": nodes}.')
        coordinates = _array("points", points, (-1, 3))
        groups, total = [], 0
        for name, given in cells.items():
            kind = choose("element kind", name, elements.NODES)
            nodes = _array(f"cells['{name}']", given, (-1, elements.NODES[kind]), whole=True)
            groups.append((kind, nodes, total + np.arange(len(nodes))))
            total += len(nodes)
        members = _checked_sets(sets, np.arange(total))
        mesh = build_mesh(coordinates, np.arange(len(coordinates)), groups, members)
        mesh.volumes()
        values, notes = _stress_rows(stress, components)
        if location is None:
            sizes = {"node": len(coordinates), "cell": total}
            fitting = [where for where, size in sizes.items() if size == len(values)]
            if len(fitting) != 1:
                raise InputError(
                    f"stress has {len(values)} rows, for {len(coordinates)} nodes and {total} "
                    f"cells. Say where they lie: location is one of {', '.join(MESH_LOCATIONS)}."
                )
            location = fitting[0]
        location = choose("location", location, MESH_LOCATIONS)
        layouts = _plain_layouts(mesh, location, len(values))
        return cls(mesh, location, values, layouts, sets=mesh.sets, notes=notes)


def _plain_layouts(mesh: Mesh, location: str, count: int) -> tuple[Layout, ...]:
    layouts, needed = [], 0
    for block in mesh.blocks:
        if location == "node":
            layouts.append(Layout(block.nodes))
            needed = len(mesh.points)
            continue
        rule, each = None, 1 if location == "cell" else block.nodes.shape[1]
        if location == "integration_point":
            alone = len(mesh.blocks) == 1
            rule = rule_of(block.kind, count // len(block.ids) if alone else None)
            each = len(rule[1])
        layouts.append(Layout(needed + np.arange(len(block.ids) * each).reshape(-1, each), rule))
        needed += len(block.ids) * each
    if needed != count:
        raise InputError(f"stress by {location} needs {needed} rows on this mesh, not {count}.")
    return tuple(layouts)


def rule_of(kind: str, count: int | None) -> Rule:
    """The solver's rule of `count` points, refusing a count whose points cannot be placed."""
    try:
        return elements.solver_rule(kind, count)
    except KeyError:
        raise InputError(
            f"no known rule has {count} integration points in a {kind}, so they cannot be placed. "
            "Give the stress at the nodes, or as a table with each point's volume."
        ) from None


def _array(name: str, given: Any, shape: tuple[int, ...] = (), whole: bool = False) -> np.ndarray:
    """A finite copy of `given`. In `shape`, -1 stands for any length."""
    try:
        array = np.asarray(given)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or not array.size:
        raise InputError(f"{name} must be an array of real numbers, with rows of equal length.")
    if shape and (
        array.ndim != len(shape)
        or any(n not in (-1, m) for n, m in zip(shape, array.shape, strict=True))
    ):
        wanted = str(shape).replace("-1", "n")
        raise InputError(f"{name} must have the shape {wanted}, not {array.shape}.")
    array = array.astype(np.float64) if array.dtype.kind == "f" else array
    bad = ~(np.abs(array) < 1e18 if whole else np.abs(array) < 1e30) | np.ma.getmask(given)
    if bad.any():
        row = np.argwhere(np.atleast_1d(bad))[0, 0]
        raise InputError(f"{name} must be finite, but row {row} (counted from 0) is not.")
    if whole and (array % 1).any():
        raise InputError(f"{name} must be whole numbers.")
    return array.astype(np.int64 if whole else np.float64)


def _measure(name: str, given: ArrayLike, ids: np.ndarray) -> np.ndarray:
    array = _array(name, given)
    array = np.full(len(ids), array) if array.ndim == 0 else _array(name, array, ids.shape)
    if (array < 0).any():
        raise InputError(f"{name} must not be negative, as it is at id {ids[array < 0][0]}.")
    return array


def _checked_sets(sets: Mapping[str, ArrayLike] | None, ids: np.ndarray) -> dict[str, np.ndarray]:
    checked = {}
    for name, given in (sets or {}).items():
        checked[name] = np.unique(_array(f"the ids of set '{name}'", given, (-1,), whole=True))
        unknown = checked[name][~np.isin(checked[name], ids)]
        if len(unknown):
            raise InputError(f"set '{name}' holds the id {unknown[0]}, which nothing has.")
    return checked


def _stress_rows(
    stress: ArrayLike, components: str | Sequence[str] | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    array = _array("stress", stress)
    if array.ndim < 2 or array.shape[1:] == (1,):
        return names.standard(array.reshape(-1, 1), ["xx"]), (ONE_COLUMN,)
    if array.ndim > 2 and array.shape[-2:] == (3, 3):
        array = array.reshape(-1, 9)
    default = names.FULL_ORDER if array.shape[-1] == 9 else names.ORDER
    order = default if components is None else names.parse_order(components)
    if array.shape[-1] != len(order):
        raise InputError(
            f"stress must have the shape (n,), (n, {len(order)}) or (n, 3, 3), not {array.shape}."
        )
    array = array.reshape(-1, len(order))
    if not names.is_symmetric(array, order):
        raise InputError("stress is not symmetric. Give the Cauchy stress.")
    return names.standard(array, order), (f"Components are taken as {' '.join(order)}.",)

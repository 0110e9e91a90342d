"""A stress field on a mesh or at a table of points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.core.checks import is_traced, require
from jaxrel.core.errors import InputError, choose
from jaxrel.fe import arrays
from jaxrel.fe.mesh import Mesh, build_mesh
from jaxrel.fe.traced import Traced, stand_in, traced_of, value_of
from jaxrel.tables.units import UnitSystem
from jaxrel_kernels.mechanics import elements
from jaxrel_kernels.mechanics.elements import Rule

MESH_LOCATIONS = ("node", "cell", "integration_point", "element_node")


@dataclass(frozen=True, eq=False)
class Layout:
    """The rows of `values` for each element of a block, and any integration rule they follow."""

    rows: np.ndarray
    rule: Rule | None = None


class Job(NamedTuple):
    """What is known of the job that gave a result.

    Attributes:
        unfinished: The sign that the job stopped short of its full load, if there is one.
        sectors: The number of cyclic sectors in the whole part.
        is_softened: Whether porosity lowered the stiffness, as `write_porous_deck` does.
        has_reduced_bricks: Whether some linear bricks have only one integration point, if known.
        yield_stress: The least stress at which a material of the deck yields, in the file's unit.
    """

    unfinished: str = ""
    sectors: int = 1
    is_softened: bool = False
    has_reduced_bricks: bool | None = None
    yield_stress: float | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Origin:
    """The file of a field, its units, what was assumed about it by topic, and its solver's job."""

    path: Path
    units: UnitSystem
    assumed: Mapping[str, str]
    has_stated_units: bool
    job: Job


@dataclass(frozen=True, eq=False)
class StressField:
    """A stress field in MPa, on a finite element mesh or a table of points in mm.

    Make one with `read_stress`, `StressField.from_mesh` or `StressField.from_points`. These check
    the data, and the constructor does not.

    Args:
        mesh: The mesh of solid elements, in mm. It is None for a table of points.
        location: What each row of `values` belongs to: `"node"` (row i belongs to
            `mesh.points[i]`), `"cell"` (an element), `"integration_point"`, `"element_node"` (a
            node, with no averaging between elements), or `"point"` (a row of a table).
        values: The stresses in MPa, with the shape (rows, 6). The components are in the order xx yy
            zz xy yz xz, and are always finite.
        layouts: For each block of elements in the mesh, the rows of `values` that belong to each
            element.
        volumes: For a table of points, the volume of each point, in mm^3.
        ids: For a table of points, the id of each point.
        points: For a table of points, the coordinates in mm, if they are known.
        areas: For a table of points, the free surface area of each point in mm^2, if it is known.
        sets: Named sets, each an array of element ids or point ids.
        notes: Remarks on how the data were read.
        warnings: Doubts about the data that neither the file nor you can settle.
        origin: The file that the field was read from, its units, and what was assumed about it.
        traced: The stresses, coordinates, volumes and areas that JAX is tracing, if there are any.
            Every FE model can be differentiated with respect to them.

    Examples:
        >>> import jaxrel as jr
        >>> stress = jr.StressField.from_points(volume=[2.0, 3.0], stress=[100.0, 80.0])
        >>> stress.location, stress.values.shape
        ('point', (2, 6))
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
    traced: Traced | None = None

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
        """Return the integration points and weights: the file's, or else a solver's."""
        return self.layouts[block_index].rule or elements.solver_rule(self._kind(block_index))

    def _kind(self, block_index: int) -> str:
        assert self.mesh is not None, "a table of points has no elements"
        return self.mesh.blocks[block_index].kind

    def volume(self) -> float:
        """Return the total volume of the mesh or of the table of points.

        Returns:
            The volume in mm^3.

        Examples:
            >>> import jaxrel as jr
            >>> jr.StressField.from_points([2.0, 3.0], [100.0, 80.0]).volume()
            5.0
        """
        parts: Any = self.mesh.volumes() if self.mesh else [self.volumes]
        return float(sum(part.sum() for part in parts))

    def varied(self, stress: Any = None, points: Any = None) -> "StressField":
        """Return the field with other stresses or node coordinates, which JAX may trace.

        Under `jit`, this field serves as the reference: its mesh is checked, and its stresses
        choose the integration points. So keep the two alike.

        Args:
            stress: The stresses in MPa, with the shape of `values`.
            points: The coordinates of the mesh's nodes in mm, with the shape (nodes, 3).

        Returns:
            A `StressField` with the same elements and sets.

        Examples:
            >>> import jaxrel as jr
            >>> field = jr.StressField.from_points(2.0, [100.0])
            >>> float(field.varied(stress=1.5 * field.values).values[0, 0])
            150.0
        """
        plain, mesh = self.values, self.mesh
        nodes: Any = mesh and mesh.points
        for name, new, old in (("stress", stress, plain), ("points", points, nodes)):
            if new is not None:
                require(old is not None, "a table of points has no nodes to move.")
                shape = np.shape(old)
                require(np.shape(new) == shape, f"{name} must have the shape {shape}.")
        if stress is not None and not is_traced(value := value_of(stress)):
            plain = arrays.finite("stress", value)
        if mesh and points is not None and not is_traced(value := value_of(points)):
            mesh = replace(mesh, points=arrays.finite("points", value))
        traced = traced_of(values=stress, points=points)
        return replace(
            self, mesh=mesh, values=plain, traced=traced and traced._replace(has_reference=True)
        )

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
        named = {"node coordinates": self.mesh.points}
        for i, block in enumerate(self.mesh.blocks):
            named[f"{block.kind} ids (block {i})"] = block.ids
            named[f"{block.kind} nodes (block {i})"] = block.nodes
            named[f"{block.kind} integration points (block {i})"] = self.sites(i)[0]
        return named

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
        """Make a stress field from n points, each with a volume and a stress.

        Args:
            volume: The volume of each point in mm^3, with the shape (n,), or one number for all.
            stress: The stress in MPa, with the shape (n,), (n, 6) or (n, 3, 3). A single column is
                taken as the principal stress of a uniaxial state.
            ids: A whole number that identifies each point, such as its element id. Ids may repeat.
                By default they count from 0.
            points: The coordinates of each point in mm, with the shape (n, 3).
            area: The free surface area of each point in mm^2, with the shape (n,), or one number
                for all.
            sets: Named sets of points, as a mapping from each name to its ids.
            components: The order of the stress components. The default for six columns is `"xx yy
                zz xy yz xz"`.

        Returns:
            A `StressField` that has no mesh.

        Examples:
            >>> import jaxrel as jr
            >>> stress = jr.StressField.from_points(volume=2.0, stress=[100.0, 80.0, 60.0])
            >>> stress.volume()
            6.0
        """
        values, notes = arrays.stress_rows(stand_in(stress), components)
        traced = traced_of(
            values=arrays.traced_rows(stress, components), volumes=volume, areas=area
        )
        count, (volume, points, area) = len(values), map(stand_in, (volume, points, area))
        labels = (
            np.arange(count) if ids is None else arrays.finite("ids", ids, (count,), whole=True)
        )
        volumes = arrays.measure("volume", volume, labels)
        if not volumes.any():
            raise InputError("every volume is zero. Give the volume of each point.")
        return cls(
            None,
            "point",
            values,
            volumes=volumes,
            ids=labels,
            points=None if points is None else arrays.finite("points", points, (count, 3)),
            areas=None if area is None else arrays.measure("area", area, labels),
            sets=arrays.sets_of(sets, labels),
            notes=notes,
            traced=traced,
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
        """Make a stress field from the nodes, elements and stresses of a finite element mesh.

        Args:
            points: The coordinates of the nodes in mm, with the shape (nodes, 3).
            cells: A mapping from each kind of element, such as `"hex8"` or `"tet10"`, to its
                connectivity. Each row lists an element's nodes as row numbers of `points`, in VTK's
                node order. Elements are numbered from 0 in the order given.
            stress: The stress in MPa. It has a row for each node or each element. It may instead
                have, element by element, a row for each element node or each integration point
                (those of `elements.solver_rule`). A row is six components, a 3 by 3 tensor, or one
                principal stress.
            location: What the rows of `stress` belong to: `"node"`, `"cell"`, `"integration_point"`
                or `"element_node"`. You may leave it out if the number of rows shows whether they
                belong to nodes or to elements.
            sets: Named element sets, as a mapping from each name to its element numbers.
            components: The order of the stress components. The default for six columns is `"xx yy
                zz xy yz xz"`.

        Returns:
            A `StressField` on that mesh.

        Examples:
            >>> import jaxrel as jr
            >>> nodes = [[0, 0, 0], [3, 0, 0], [0, 2, 0], [0, 0, 5]]
            >>> stress = jr.StressField.from_mesh(nodes, {"tet4": [[0, 1, 2, 3]]}, [100.0])
            >>> stress.location, round(stress.volume(), 3)
            ('cell', 5.0)
        """
        if not isinstance(cells, Mapping):
            raise InputError('cells must map kinds to node rows, such as {"hex8": nodes}.')
        traced = traced_of(values=arrays.traced_rows(stress, components), points=points)
        coordinates = arrays.finite("points", stand_in(points), (-1, 3))
        groups, total = [], 0
        for name, given in cells.items():
            kind = choose("element kind", name, elements.NODES)
            nodes = arrays.finite(f"cells['{name}']", given, (-1, elements.NODES[kind]), whole=True)
            groups.append((kind, nodes, total + np.arange(len(nodes))))
            total += len(nodes)
        members = arrays.sets_of(sets, np.arange(total))
        mesh = build_mesh(coordinates, np.arange(len(coordinates)), groups, members)
        mesh.volumes()
        values, notes = arrays.stress_rows(stand_in(stress), components)
        if location is None:
            sizes = {"node": len(coordinates), "cell": total}
            fitting = [where for where, size in sizes.items() if size == len(values)]
            if len(fitting) != 1:
                raise InputError(
                    f"stress has {len(values)} rows, for {len(coordinates)} nodes and {total} "
                    "cells. Say what the rows belong to: set location to one of "
                    f"{', '.join(MESH_LOCATIONS)}."
                )
            location = fitting[0]
        location = choose("location", location, MESH_LOCATIONS)
        layouts = _plain_layouts(mesh, location, len(values))
        return cls(mesh, location, values, layouts, sets=mesh.sets, notes=notes, traced=traced)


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
    """Return the solver's rule with `count` points. Refuse a count that matches no known rule."""
    try:
        return elements.solver_rule(kind, count)
    except KeyError:
        raise InputError(
            f"no known rule has {count} integration points in a {kind}, so they cannot be placed. "
            "Give the stress at the nodes, or as a table with each point's volume."
        ) from None

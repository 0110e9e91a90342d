"""A part: its mesh, the stress of each unit case, and what the user has said about them."""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.checks import is_traced, require
from jaxrel.core.errors import InputError, at
from jaxrel.fe import cases as load_cases
from jaxrel.fe.field import StressField
from jaxrel.fe.locating import Locator
from jaxrel.fe.mesh import Mesh
from jaxrel.fe.selection import Selection
from jaxrel.fe.surface import Cut, FreeSurface, Planes, cuts_of
from jaxrel.fe.traced import Traced
from jaxrel.loads.duty import Case, DutyKeys
from jaxrel.part import checks

_READING = "field", "step", "components", "units", "mesh", "sheet", "decimal"


class PartKeys(DutyKeys, total=False):
    """The keys that every FE model takes, besides those of `DutyKeys`.

    Attributes:
        symmetry: The number of copies of the mesh that make the whole part: 4 for a quarter model.
            It is needed if the mesh seems to be cut, and the law depends on the volume.
        except_planes: Cut planes, such as symmetry planes, that are not free surfaces: `{"x": 0}`.
        leave_out: Regions to exclude, such as supports. Each is an element set, a sphere `{centre,
            radius}` or a box `{x, y, z}`, in mm.
        coarse: A result for the same part and load on a coarser mesh. It improves the bound on the
            mesh error, `mesh_error`.
        mesh_correction: If false, the stresses are used as they are, however coarse the mesh. By
            default they are raised by `mesh_error` if that is 15% or more.
        target_pf: The failure probability for which the allowable load is reported. The default is
            0.001.
        field: The name of the stress field, if the file has more than one.
        step: The step of the file to read. It counts from 1, or from the end if it is negative. It
            is needed if the steps are different load cases.
        components: The order of unlabelled stress components, such as `"xx yy zz xy xz yz"`.
        units: The units of the file, such as `"m Pa"`. The default is the units that the file
            records, or else `"mm MPa"`.
        mesh: The input deck or .frd file that belongs to a CalculiX .dat file, if it is not in the
            same folder.
        sheet: The sheet to read, if the file is a workbook. See `read_table`.
        decimal: The decimal mark, if the file is a text table. See `read_table`.
    """

    symmetry: float | None
    except_planes: Planes
    leave_out: Selection | None
    coarse: load_cases.Source | None
    mesh_correction: bool
    target_pf: float
    field: str | None
    step: int | None
    components: str | Sequence[str] | None
    units: str | None
    mesh: str | os.PathLike[str] | None
    sheet: str | int | None
    decimal: str | None


class Arrays(NamedTuple):
    """The numbers of a part, as a pytree whose leaves JAX may trace.

    Attributes:
        stresses: For each unit case, its (rows, 6) stresses.
        points: The coordinates of the nodes, if they are not those of the mesh.
        volumes: With `areas`, the size of each point of a table.
    """

    stresses: tuple[Any, ...]
    points: Any
    volumes: Any
    areas: Any


@dataclass(frozen=True, eq=False)
class Part:
    """A mesh or a table of points, with a stress field for each unit case.

    Attributes:
        symmetry: The copies of the mesh in the whole part.
        cuts: The planes where the mesh ends but the part continues.
        left_out: Which elements do not count, across all blocks.
        coarse: The same part on a coarser mesh.
    """

    fields: Sequence[StressField]
    symmetry: float
    cuts: Sequence[Cut]
    left_out: np.ndarray
    coarse: "Part | None" = None

    @classmethod
    def read(
        cls, file: load_cases.Source | None, keys: PartKeys, cases: Mapping[str | None, Case]
    ) -> "Part":
        """`cases` select the unit cases, as in `Duty`."""
        common, fields = {"file": file, **{key: keys.get(key) for key in _READING}}, []
        for name, case in cases.items():
            with at(name):
                fields.append(load_cases.read_case(common, case))
                if fields[1:]:
                    fields[0].same_mesh_as(fields[-1])
        with at("except_planes"):
            cuts = cuts_of(keys.get("except_planes", ()))
        symmetry = checks.symmetry_of(fields[0], keys.get("symmetry"))
        part = cls(fields, symmetry, cuts, checks.left_out(fields[0], keys.get("leave_out")))
        if (source := keys.get("coarse")) is None:
            return part
        with at("coarse"):
            require(
                not any("file" in case for case in cases.values()),
                "this result replaces `file`, so every load case must be a step or a field of that "
                "one file.",
            )
            dropped = _READING if isinstance(source, StressField) else ("mesh",)
            same: Any = {**keys, **dict.fromkeys(("coarse", *dropped)), "symmetry": symmetry}
            coarse = cls.read(source, same, cases)
            checks.require_same_part(part.field, coarse.field)
        return replace(part, coarse=coarse)

    @property
    def field(self) -> StressField:
        """The first case, which stands for the mesh."""
        return self.fields[0]

    @property
    def mesh(self) -> Mesh:
        if self.field.mesh is None:
            raise InputError(
                "a depth needs a mesh, and a table of points has none. Give the result file, or "
                "the solver's deck as `mesh`."
            )
        return self.field.mesh

    @functools.cached_property
    def locator(self) -> Locator:
        return Locator(self.mesh)

    @functools.cached_property
    def surface(self) -> FreeSurface:
        mesh = self.mesh
        with at("except_planes"):
            surface = FreeSurface(mesh, self.cuts)
            require(
                len(surface.free) > 0,
                "these planes leave the part no free surface. Remove some of them.",
            )
        return surface

    @property
    def _traced(self) -> list[Traced]:
        return [field.traced or Traced() for field in self.fields]

    @property
    def arrays(self) -> Arrays:
        def chosen(traced: Any, plain: Any) -> Any:
            return plain if traced is None else traced

        pairs, first = zip(self._traced, self.fields, strict=True), self._traced[0]
        return Arrays(
            tuple(chosen(traced.values, field.values) for traced, field in pairs),
            first.points,
            chosen(first.volumes, self.field.volumes),
            chosen(first.areas, self.field.areas),
        )

    @property
    def is_traced(self) -> bool:
        return is_traced(self.arrays)

    @property
    def is_current(self) -> bool:
        """Whether the `fields` hold the values of the `arrays`."""
        return all(traced.is_current for traced in self._traced)

    @property
    def has_reference(self) -> bool:
        """Whether the `fields` hold at least the values of a similar part."""
        return all(traced.has_reference for traced in self._traced)

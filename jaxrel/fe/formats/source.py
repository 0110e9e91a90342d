"""What every reader returns: a mesh, and fields whose steps are loaded only when asked for."""

import mmap
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.core.files import decoded, read_text
from jaxrel.fe.mesh import Mesh
from jaxrel.tables.units import UnitSystem
from jaxrel_kernels.mechanics import elements
from jaxrel_kernels.mechanics.elements import Rule

SIZE_LIMIT = 16 * 2**30
_AS_SOLVERS_WRITE = re.compile(rb"(?:[\t\r -~][^\0\n]*)?\n")  # a first line in ASCII
TEXT_LIMIT = 2 * 2**30  # for text that has to be decoded as a whole

EXPORT_AGAIN = "Copy or export the file again, once the solver has finished."
MODE_SHAPE = (
    "this step is a vibration or buckling mode, so the size of its stress is arbitrary. "
    "Give a static step."
)
HARMONIC = (
    "this step is a harmonic response, and the stress is only its real or its imaginary part, "
    "which may be far under the amplitude. Export the amplitude, or solve a static step."
)
NO_LOAD = MODE_SHAPE, HARMONIC  # among a step's warnings, these refuse it
LOCAL_AXES = (
    "The stress is given in a local coordinate system. The principal stresses at the stored "
    "points are correct, but directions, and values between the points, may be wrong. Export "
    "the stress in global axes."
)

# The .frd and Exodus formats list the vertical edges before the top face.
VERTICALS_FIRST = {
    "wedge15": [*range(9), 12, 13, 14, 9, 10, 11],
    "hex20": [*range(12), 16, 17, 18, 19, 12, 13, 14, 15],
}


class Piece(NamedTuple):
    """Values at k places in each of the n nodes or elements `ids`, as (n, k, components)."""

    ids: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Stored:
    """One step of one field, as it is stored in the file.

    Attributes:
        order: The order of the components, if the file or its format fixes one.
        usual_order: The format's customary order, which the user may override.
        rules: The integration points by element kind and point count, where they differ from those
            of `elements.solver_rule`.
        stated_units: The units in a table's headings. The user's units must agree with them.
        units: The units that the file records. They apply unless the user gives units.
        unit_doubts: Reasons to ask for the units, unless the user gives them.
        mesh: The mesh of this step, if each step has its own.
        table: Arguments of `StressField.from_points`, for a table of points.
        case: As in `Step`, if the case is known only after the step is loaded.
    """

    location: str
    pieces: Sequence[Piece]
    order: tuple[str, ...] | None = None
    usual_order: tuple[str, ...] | None = None
    rules: Mapping[tuple[str, int], Rule] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    stated_units: Sequence[str] = ()
    notes: Sequence[str] = ()
    units: UnitSystem | None = None
    unit_doubts: Sequence[str] = ()
    mesh: Mesh | None = None
    table: Mapping[str, Any] = field(default_factory=dict)
    case: str = ""


class Step(NamedTuple):
    """One step of a field, loaded on demand. Increments of one load have the same `case`."""

    label: str
    load: Callable[[], Stored]
    case: str = ""


@dataclass(frozen=True)
class Source:
    """An opened file. A table of points has no mesh.

    `default_field` names the stress field, if the format defines which field that is. `sectors`
    is the number of cyclic sectors in the whole part.
    """

    format: str
    mesh: Mesh | None
    fields: Mapping[str, Sequence[Step]] = field(default_factory=dict)
    default_field: str | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    sectors: int = 1


def damaged(cause: str) -> InputError:
    return InputError(f"{cause}, so the file is cut short or damaged. {EXPORT_AGAIN}")


def per_row(ids: np.ndarray, values: np.ndarray) -> Piece:
    """Build a piece from an array that lists all the places of one id before the next id."""
    if not len(ids) or len(values) % len(ids):
        raise damaged(f"there are {len(values):,} values for {len(ids):,} nodes or elements")
    return Piece(ids, values.reshape(len(ids), len(values) // len(ids), -1))


def solid_kind(family: str, nodes: int) -> str:
    """The kind's name. A solid that cannot be integrated is refused, never left out."""
    if f"{family}{nodes}" not in elements.NODES:
        raise unsupported_solid(f"{family} with {nodes} nodes")
    return f"{family}{nodes}"


def unsupported_solid(name: str) -> InputError:
    return InputError(
        f"the solid element '{name}' is not supported. Use {', '.join(elements.NODES)}, or "
        "export a table of volume and stress."
    )


def mapped(path: Path) -> bytes | mmap.mmap:
    """Return a solver's bytes, read on demand, or the text of a file that an editor saved."""
    with path.open("rb") as file:
        if not _AS_SOLVERS_WRITE.match(file.read(4096)):
            return read_text(path, TEXT_LIMIT).encode()
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def text_of(characters: object) -> str:
    """A name that a binary format stores as a string or as a padded array of characters."""
    if isinstance(characters, np.ndarray):
        characters = characters.item() if characters.dtype == object else characters.tobytes()
    if isinstance(characters, bytes):
        characters = decoded(characters.split(b"\0")[0])
    return str(characters).strip()

"""What every reader returns: a mesh, and fields whose steps are loaded only when asked for."""

import mmap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.core.files import read_text
from jaxrel.fe.mesh import Mesh
from jaxrel.fe.units import Units
from jaxrel_kernels.mechanics import elements
from jaxrel_kernels.mechanics.elements import Rule

SIZE_LIMIT = 16 * 2**30
TEXT_LIMIT = 2 * 2**30  # for text that has to be decoded as a whole

EXPORT_AGAIN = "Copy or export the file again, once the solver has finished."
MODE_SHAPE = (
    "This step is a vibration or buckling mode, so the size of its stress is arbitrary. "
    "Choose a load step with `step`."
)
HARMONIC = (
    "This step is a harmonic response, and the stress is only its real or its imaginary part, "
    "which may be far under the amplitude. Export the amplitude, or solve a static step."
)
LOCAL_AXES = (
    "The stress is given in a local coordinate system. Principal stresses at the stored points "
    "hold, but directions, and values between points, may not. Export it in global axes."
)

# The .frd and Exodus formats list the vertical edges before the top face.
VERTICALS_FIRST = {
    "wedge15": [*range(9), 12, 13, 14, 9, 10, 11],
    "hex20": [*range(12), 16, 17, 18, 19, 12, 13, 14, 15],
}


class Piece(NamedTuple):
    """Values, (n, k, components), at k places in each of the n nodes or elements `ids`."""

    ids: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Stored:
    """One step of one field, as the file has it.

    `order` is the order of the components, if the file or its format fixes one; `usual_order` is
    only a habit, which the user may overrule. `rules` places the integration points, by kind and
    count, where they are not those of `elements.solver_rule`.

    Attributes:
        stated_units: Those in the headings of a table, with which the user's must agree.
        units: The system that the file records, which holds unless the user gives one.
        unit_doubts: Warnings that hold unless the user gives the units.
        mesh: This step's, where each step brings its own.
        table: Arguments of `StressField.from_points`, for a table of points.
        case: As in `Step`, where it is known only once the step is loaded.
    """

    location: str
    pieces: Sequence[Piece]
    order: tuple[str, ...] | None = None
    usual_order: tuple[str, ...] | None = None
    rules: Mapping[tuple[str, int], Rule] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    stated_units: Sequence[str] = ()
    notes: Sequence[str] = ()
    units: Units | None = None
    unit_doubts: Sequence[str] = ()
    mesh: Mesh | None = None
    table: Mapping[str, Any] = field(default_factory=dict)
    case: str = ""


class Step(NamedTuple):
    """Increments of one load have the same `case`."""

    label: str
    load: Callable[[], Stored]
    case: str = ""


@dataclass(frozen=True)
class Source:
    """An opened file. A table of points has no mesh.

    `default_field` is the stress where the format settles that.
    """

    format: str
    mesh: Mesh | None
    fields: Mapping[str, Sequence[Step]] = field(default_factory=dict)
    default_field: str | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def damaged(cause: str) -> InputError:
    return InputError(f"{cause}, so the file is cut short or damaged. {EXPORT_AGAIN}")


def per_row(ids: np.ndarray, values: np.ndarray) -> Piece:
    """A piece from an array whose rows run through the places of each id in turn."""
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
    """The file's bytes, read on demand. Text that an editor has re-encoded is made plain."""
    with path.open("rb") as file:
        head = file.read(4096)
        marked = head.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")) or b"\0" in head[:4]
        if marked or b"\n" not in head:
            return read_text(path, TEXT_LIMIT).encode()
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def text_of(characters: object) -> str:
    """A name that a binary format stores as a string or as a padded array of characters."""
    if isinstance(characters, np.ndarray):
        characters = characters.item() if characters.dtype == object else characters.tobytes()
    if isinstance(characters, bytes):
        characters = characters.split(b"\0")[0].decode(errors="replace")
    return str(characters).strip()

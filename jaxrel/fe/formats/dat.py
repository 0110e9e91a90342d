"""CalculiX .dat listings: stress at the integration points, with the mesh from another file."""

import io
import mmap
import re
from functools import partial
from pathlib import Path

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.fe.components import ABAQUS_ORDER
from jaxrel.fe.formats import calculix_job, source
from jaxrel.fe.formats.source import Piece, Source, Step, Stored, damaged, mapped
from jaxrel.fe.mesh import Mesh, positions

_HEADING = re.compile(rb"stresses \(elem, integ\.pnt\.,[^\n]* for set (\S+) and time +(\S+)")
_NEXT_HEADING = re.compile(rb"\n[ \t]*[A-Za-z]")
_COMPLEX, _HARMONIC = b"F O R   M O D E", b"F O R   F R E Q U E N C Y"
_KIND = re.compile(rb"E I G E N V A L U E +N U M B E R|" + _HARMONIC)
_ORIENTED = re.compile(rb"(?m)^ *(\d+)(?: +\S+){8}")
_SOLVER_WORDS = re.compile(rb" for set \S+ and time|A b a q u s|Abaqus |E I G E N|S T E P")

Data = bytes | mmap.mmap


def is_solver_output(path: Path) -> bool:
    """Whether this is a solver's listing, since plain tables are often called .dat too."""
    return bool(_SOLVER_WORDS.search(mapped(path)[:100_000]))


def companion(path: Path) -> Path:
    # The deck comes first: it has the element sets, and coordinates to more than six digits.
    if found := calculix_job.beside(path, ".inp", ".frd"):
        return found
    raise InputError(
        f"a .dat file holds no mesh, and neither {path.stem}.inp nor {path.stem}.frd is in "
        "the same folder. Name the job's deck or .frd file with `mesh`."
    )


def _rows(text: bytes) -> np.ndarray:
    if not text.strip():
        raise damaged("a list of stresses is empty")
    if text.count(b"E") != text.count(b"."):
        # Fortran drops the E to make room for an exponent of three digits.
        text = re.sub(rb"(\.\d+)([-+]\d{3})\b", rb"\1E\2", text)
    try:
        rows = np.loadtxt(io.BytesIO(text), usecols=range(8), ndmin=2, comments=None)
    except ValueError:
        raise damaged("a line of stresses does not hold eight numbers") from None
    if (rows[:, :2] % 1).any():
        raise damaged("a line of stresses does not start with an element and a point")
    return rows


def _pieces(rows: np.ndarray) -> list[Piece]:
    starts = np.flatnonzero(np.diff(rows[:, 0], prepend=-1))
    counts = np.diff(starts, append=len(rows))
    if (rows[:, 1] != np.arange(len(rows)) - np.repeat(starts, counts) + 1).any():
        raise damaged("the integration points of an element are not numbered in turn")
    # Sets may overlap, and then list an element twice.
    ids, first = np.unique(rows[starts, 0].astype(np.int64), return_index=True)
    starts, counts = starts[first], counts[first]
    return [
        Piece(ids[counts == count], rows[starts[counts == count, None] + np.arange(count), 2:])
        for count in np.unique(counts)
    ]


def _check_elements(listed: np.ndarray, sets: list[str], mesh: Mesh, mesh_name: str) -> None:
    """Check the listing against the mesh. It has no closing line to show that it is complete."""
    solids = mesh.element_ids()
    foreign = listed[positions(solids, listed) < 0]
    if len(foreign) > sum(mesh.left_out.values()):
        raise InputError(
            f"element {foreign[-1]} has stress but is not in {mesh_name}. Name the mesh of the "
            "same job with `mesh`."
        )
    known = {name.upper(): ids for name, ids in mesh.sets.items()}
    is_deck = mesh_name.lower().endswith(".inp")
    expected = [known.get(name, solids[:0]) for name in sets] if is_deck else [solids]
    wanted = np.concatenate(expected)
    missing = wanted[positions(listed, wanted) < 0]
    if len(missing):
        raise InputError(
            f"element {missing[0]} of {mesh_name} has no stress. The listing may be cut short "
            "or belong to another job, or the job may have removed elements. The listing may "
            "also cover a set that only the deck defines. In that case, name the job's deck "
            "with `mesh`."
        )


def _check_ending(data: Data) -> None:
    *_, before, last = [b"", *data[-1000:].split(b"\n")]
    if last and len(last.rstrip()) != len(before.rstrip()) and last != b"\x1a":
        raise damaged("the last line is incomplete")


def _stored(data: Data, starts: dict[str, int], doubts: list[str], mesh: Mesh, name: str) -> Stored:
    parts = []
    for start in starts.values():
        end = _NEXT_HEADING.search(data, start)
        parts.append(data[start : end.start() if end else len(data)].rstrip(b"\x1a"))
    rows = np.concatenate([_rows(part) for part in parts])
    pieces = _pieces(rows)
    _check_elements(np.concatenate([piece.ids for piece in pieces]), list(starts), mesh, name)
    solids = mesh.element_ids()
    last = pieces[0].values.shape[1] if len(pieces) == 1 else int(rows[-1, 1])
    for block in mesh.blocks:
        # A brick truncated after 1 or 8 points would look like one with reduced integration.
        alike = [piece for piece in pieces if (positions(block.ids, piece.ids) >= 0).any()]
        alone = [p for p in alike if p.values.shape[1] == last and len(p.ids) == 1]
        if len(alike) > 1 and any(p.ids[0] == rows[-1, 0] for p in alone):
            raise damaged(f"element {rows[-1, 0]:.0f} has stress at only {last} point(s)")
    warnings = list(doubts)
    # A line ends with the name of the orientation, if the element has one.
    oriented = [int(number) for part in parts for number in _ORIENTED.findall(part)]
    if (positions(solids, np.array(oriented, np.int64)) >= 0).any():
        warnings.append(source.LOCAL_AXES)
    return Stored("integration_point", pieces, ABAQUS_ORDER, warnings=warnings)


def read(path: Path, mesh: Mesh, mesh_name: str) -> Source:
    data = mapped(path)
    _check_ending(data)
    kinds = {match.start(): match[0] == _HARMONIC for match in _KIND.finditer(data)}
    has_complex_modes = data.find(_COMPLEX) >= 0
    found: list[tuple[str, list[str], dict[str, int]]] = []
    previous = 0
    for heading in _HEADING.finditer(data):
        name, time = heading[1].decode("latin-1").upper(), heading[2].decode("latin-1")
        # One step may list several sets.
        if not found or found[-1][0] != time or name in found[-1][2]:
            since = [harmonic for at, harmonic in kinds.items() if previous <= at < heading.start()]
            doubts = [source.HARMONIC if harmonic else source.MODE_SHAPE for harmonic in since[-1:]]
            # An imaginary part follows its real part with no heading of its own.
            if not since and found and found[-1][0] == time:
                doubts = [d for d in found[-1][1] if has_complex_modes or d == source.HARMONIC]
            found.append((time, doubts, {}))
        previous = found[-1][2][name] = heading.end()
    if not found:
        raise InputError(
            "the file holds no stresses in CalculiX's format. Request them with *EL PRINT "
            "and S. For an Abaqus result, give the .fil file or a table of volume and stress."
        )
    steps = [
        Step(f"time {time}", partial(_stored, data, starts, doubts, mesh, mesh_name))
        for time, doubts, starts in found
    ]
    notes = [f"The mesh is from {mesh_name}."]
    return Source(
        "CalculiX .dat",
        mesh,
        {"stresses": steps},
        "stresses",
        notes=notes,
    )

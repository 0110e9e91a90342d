"""Nastran .op2 and .h5, Ansys .rst and Abaqus .fil, through the optional meshioplusplus."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError, optional_package
from jaxrel.fe.components import ABAQUS_ORDER, ORDER
from jaxrel.fe.formats import nastran, source
from jaxrel.fe.formats.cell_blocks import groups_of, joined, solid_mesh, solid_pieces
from jaxrel.fe.formats.source import Piece, Source, Step, Stored, damaged
from jaxrel.fe.mesh import sets_by_label
from jaxrel.tables.units import UnitSystem

_FORMATS = {  # the library's module, and the format's name
    ".op2": ("nastran_op2", "Nastran .op2"),
    ".h5": ("nastran_h5", "Nastran HDF5"),
    ".rst": ("ansys_rst", "Ansys .rst"),
    ".fil": ("abaqus_fil", "Abaqus .fil"),
}
_FIL_BLOCK = 4104  # 512 words between two record markers
_ANSYS_BUCKLING, _ANSYS_MODAL, _ANSYS_HARMONIC = 1, 2, 3  # values of ANTYPE
_ANSYS_UNITS = {  # by the number that /UNITS leaves in the header
    1: UnitSystem("m", "Pa"),
    2: UnitSystem("cm", "barye"),
    3: UnitSystem("ft", "psf"),
    4: UnitSystem("in", "psi"),
    5: UnitSystem("m", "Pa"),
    6: UnitSystem("mm", "MPa"),
    7: UnitSystem("um", "MPa"),
}
_AT_POINTS, _AT_NODES = 0, 2  # positions of element results in a .fil file
# The library's remarks on elements that are not solids and tables that are not stress.
_HARMLESS = re.compile(
    r"no cell type: (C(DAMP|ELAS|MASS)\w*,? ?)+$|C(QUAD|TRIA)\w* element|connect scalar points"
    r"|/ENERGY/"
)
_SOUND = {
    "distributed solve": "this is one part of a distributed Ansys result. Give the combined file, "
    "or the part whose name ends in 0, with all the others beside it.",
    "no GEOM1": "it holds results, but no mesh. Solve with PARAM,POST,-1, or put the input deck "
    "beside it under the same name.",
}
# In a solution's header: the number of reactions, and the pointers to the displacements.
_ANSYS_NODAL = np.array([7, 10, 104, 105])
_ANSYS_IDS = (
    "The ids of an .rst file are not available: elements are numbered from 1, by kind, in the "
    "order stored. Find a place by its coordinates."
)


@contextmanager
def _sound_refusals() -> Iterator[None]:
    """The library has one kind of error, for a sound file too."""
    from meshioplusplus import ReadError

    try:
        yield
    except ReadError as error:
        for sign, text in _SOUND.items():
            if sign in str(error):
                raise InputError(text) from None
        raise


@contextmanager
def _remarks() -> Iterator[list[str]]:
    """Collects what the library prints about the parts of a file that it skips.

    Its C++ writes straight to the process's standard error.
    """
    found: list[str] = []
    with tempfile.TemporaryFile("w+", errors="replace") as file, redirect_stderr(file):
        original = os.dup(2)
        os.dup2(file.fileno(), 2)
        try:
            yield found
        finally:
            os.dup2(original, 2)
            os.close(original)
        file.seek(0)
        plain = re.sub(r"\x1b\[[\d;]*m", "", file.read())
    parts = re.split(r"Warning:|meshio warning \[.*?\]", plain)
    remarks = dict.fromkeys(" ".join(part.split()) for part in parts if part.strip())
    found += [remark for remark in remarks if not _HARMLESS.search(remark)]
    for remark in found:
        if re.search(r"\b(GRID|CTETRA|CPENTA|CHEXA|CPYRAM)\b.*skipped", remark):
            raise damaged(f"part of the mesh cannot be read ({remark})")


def _ansys_doubts(path: Path) -> list[str]:
    """Whether the analysis gives no load, according to its type.

    The library does not return it, so read word 7 of the second record.
    """
    words = np.fromfile(path, "<i4", 256)
    kind = words[words[0] + 3 + 2 + 7]  # a record has two words in front and one behind
    if kind in (_ANSYS_BUCKLING, _ANSYS_MODAL):
        return [source.MODE_SHAPE]
    return [source.HARMONIC] if kind == _ANSYS_HARMONIC else []


def _without_displacements(path: Path, copy: Path) -> Path:
    """Copy an .rst file, and clear each result set's pointers to its nodal solution."""
    words = np.memmap(shutil.copyfile(path, copy), "<i4")
    header = words[words[0] + 3 + 2 :]
    most, count = header[3], header[8]
    index = words[int(header[[10, 40]].view("<i8")[0]) + 2 :]
    for start in np.c_[index[:count], index[most : most + count]].view("<i8").ravel():
        words[start + 2 + _ANSYS_NODAL] = 0
    words.flush()
    return copy


def _read_ansys(path: Path, index: int) -> Any:
    """The library fails on the packed displacements of Ansys 2024 R2 on, which are not needed."""
    from meshioplusplus import ReadError, ansys_rst

    # Without `lenient`, the library stops at contact and surface-load elements.
    read = partial(ansys_rst.read, time_step=index, lenient=True)
    try:
        return read(str(path))
    except ReadError as error:
        if "sparse record" not in str(error):
            raise
    with tempfile.TemporaryDirectory() as folder:
        return read(str(_without_displacements(path, Path(folder, path.name))), arrays=["S"])


def _ansys(
    units: UnitSystem | None, result: Any, arrays: dict[str, np.ndarray], ids: np.ndarray
) -> Stored | None:
    if "S" not in arrays:
        return None
    pieces = solid_pieces(result, ids, arrays["S"].reshape(len(ids), -1, 6), at_nodes=True)
    case = str(result.field_data["ansys:load_step"].item())
    return Stored("element_node", pieces, ORDER, notes=[_ANSYS_IDS], units=units, case=case)


def _fil_positions(path: Path) -> set[int]:
    """Where a .fil file's solids have stress: at integration points or at their nodes.

    The library returns both alike. This also refuses a file whose last increment has no end.
    """
    raw = np.memmap(path, np.uint8, "r")
    if raw[0] == ord("*"):
        text = raw.tobytes().translate(None, b"\r\n")
        ended = text.rstrip().endswith(b"I 42001")
        header = rb"\*I 211I 11(?:I[ \d]\d+){3}I 1(\d)A.{8}I 13I 13"
        headers = np.array([(m.start(), int(m[1])) for m in re.finditer(header, text)], int)
        starts, positions = headers.reshape(-1, 2).T
        stresses = np.array([m.start() for m in re.finditer(rb"\*I 18I 211D", text)], int)
    else:
        if len(raw) % _FIL_BLOCK or raw[:4].view("<i4")[0] != _FIL_BLOCK - 8:
            raise damaged("it is not made of whole little-endian blocks")
        words = raw.view("<i4").reshape(-1, _FIL_BLOCK // 4)[:, 1:-1:2].ravel()
        starts = np.flatnonzero((words[:-8] == 11) & (words[1:-7] == 1))
        starts = starts[(words[starts + 7] == 3) & (words[starts + 8] == 3)]
        positions = words[starts + 5]
        stresses = np.flatnonzero((words[:-1] == 8) & (words[1:] == 11))
        # The closing record is padded to fill its block, so its length reaches the very end.
        ends = np.flatnonzero(words[1:] == 2001)
        ended = bool(len(ends)) and ends[-1] >= len(words) - 514
    if not ended:
        raise damaged("its last increment has no end")
    # A record belongs to the header before it.
    owners = np.searchsorted(starts, stresses) - 1
    return set(positions[owners[owners >= 0]].tolist())


def _fil_places(positions: set[int], result: Any, names: list[str]) -> dict[str, str]:
    """The array of stress at each location. The library adds @ip or @el to all but the first."""
    per_point = [name for name in names if f"abaqus:layout:{name}" in result.field_data]
    centroids = [name for name in names if name not in per_point]
    places = {"cell": centroids[0]} if centroids else {}
    if len(per_point) == 2:
        return {"integration_point": next((n for n in per_point if "@ip" in n), per_point[0])}
    for name in per_point:
        if name == "S" and {_AT_POINTS, _AT_NODES} <= positions:
            raise InputError(
                "some steps have stress at integration points and others at element nodes, which "
                "cannot be told apart. Write one POSITION only."
            )
        at_nodes = _AT_NODES in positions if name == "S" else "@ip" not in name
        places["element_node" if at_nodes else "integration_point"] = name
    return places


def _abaqus(
    positions: set[int], result: Any, arrays: dict[str, np.ndarray], ids: np.ndarray
) -> Stored | None:
    warnings = []
    if "key_85" in arrays:
        warnings.append(source.LOCAL_AXES)
    if "abaqus:mode" in result.field_data:
        warnings.append(source.MODE_SHAPE)
    found = partial(
        Stored, order=ABAQUS_ORDER, warnings=warnings, case=str(result.field_data["abaqus:step"])
    )
    places = _fil_places(positions, result, [n for n in arrays if re.fullmatch("S(@ip|@el)*", n)])
    # The centroid misses the peak, so it is tried last.
    if "S" in result.point_data and places.keys() <= {"cell"}:
        values = result.point_data["S"]
        held = ~np.isnan(values).all(axis=1)
        return found("node", [Piece(result.point_data["abaqus:id"][held], values[held, None])])
    for location in ("integration_point", "element_node", "cell"):
        if name := places.get(location):
            count = result.field_data.get(f"abaqus:layout:{name}", [1])[0]
            values = arrays[name].reshape(len(ids), count, -1)
            return found(location, solid_pieces(result, ids, values, location == "element_node"))
    return None


def _first(arrays: dict[str, np.ndarray], names: tuple[str, ...], count: int) -> np.ndarray:
    return next((arrays[name] for name in names if name in arrays), np.arange(1, count + 1))


def read(path: Path) -> Source:
    suffix = path.suffix.lower() if path.suffix.lower() in _FORMATS else ".h5"
    module, title = _FORMATS[suffix]
    library = getattr(optional_package("meshioplusplus", "solvers", f"{suffix} files"), module)
    convert: Any
    if suffix == ".rst":
        convert = partial(_ansys, _ANSYS_UNITS.get(int(np.fromfile(path, "<i4", 7)[6])))
    elif suffix == ".fil":
        convert = partial(_abaqus, _fil_positions(path))
    else:
        convert = partial(nastran.stress, nastran.properties_in_local_axes(path))

    @lru_cache(1)
    def read_step(index: int) -> Any:
        if suffix == ".rst":
            return _read_ansys(path, index)
        return library.read(str(path), time_step=index)

    with _remarks() as said, _sound_refusals():
        times = library.time_values(str(path))
        result = read_step(max(len(times) - 1, 0))
    if not times and suffix == ".op2":
        raise InputError(
            "it holds no static or transient stress in SORT1 order. A harmonic or random response "
            "cannot be used. Solve a static subcase with STRESS(SORT1) = ALL."
        )
    arrays = joined(result.cell_data)
    ids = _first(arrays, ("nastran:eid", "abaqus:id"), sum(len(b.data) for b in result.cells))
    point_ids = _first(result.point_data, ("nastran:nid", "abaqus:id"), len(result.points))
    sets = {region.name: ids[region.entries] for region in result.regions if region.kind == "cell"}
    if "ansys:mat" in arrays:
        sets |= sets_by_label("material ", arrays["ansys:mat"], ids)

    def load(index: int) -> Stored:
        with _remarks() as more:
            step = read_step(index)
        stored = convert(step, joined(step.cell_data), ids) or Stored("cell", [])
        return replace(stored, warnings=[*stored.warnings, *(m for m in more if m not in said)])

    steps = [Step(f"time {time:g}", partial(load, i)) for i, time in enumerate(times)]
    return Source(
        title,
        solid_mesh(result.points, point_ids, groups_of(result.cells), ids, sets),
        {"S": steps} if steps else {},
        "S",
        warnings=[*said, *(_ansys_doubts(path) if suffix == ".rst" else ())],
        sectors=int(np.max(result.field_data.get("ansys:cyclic_sectors", 1))),
    )

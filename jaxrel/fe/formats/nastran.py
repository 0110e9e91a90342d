"""The stress of solids in Nastran's .op2 and HDF5 results, once meshioplusplus has read them."""

import mmap
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.fe.components import ORDER
from jaxrel.fe.formats import source
from jaxrel.fe.formats.cell_blocks import KINDS, solid_pieces
from jaxrel.fe.formats.source import Stored
from jaxrel_kernels.mechanics import elements

# By analysis code: real modes, buckling, complex modes and frequency response.
_NO_LOAD = dict.fromkeys((2, 8, 9), source.MODE_SHAPE) | {5: source.HARMONIC}
_PSOLID, _PSOLID_WORDS = (2402, 24, 281), 7  # the key of its record, and PID, MID, CORDM, ...


def properties_in_local_axes(path: Path) -> list[int]:
    """A solid's stress is in the axes that CORDM names on its PSOLID card. 0 is the basic ones."""
    if path.suffix.lower() != ".op2":
        import h5py

        with h5py.File(path) as file:
            cards = file.get("NASTRAN/INPUT/PROPERTY/PSOLID")
            return [] if cards is None else cards["PID"][cards["CORDM"] != 0].tolist()
    with path.open("rb") as file:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    for word in map(np.dtype, ("<i4", ">i4", "<i8", ">i8")):
        if (start := data.find(np.array(_PSOLID, word).tobytes())) > 0:
            size = int(np.frombuffer(data, f"{word.str[0]}i4", 1, start - 4)[0])
            words = np.frombuffer(data, word, size // word.itemsize, start)[len(_PSOLID) :]
            ids, axes = words[::_PSOLID_WORDS], words[2::_PSOLID_WORDS]
            return ids[: len(axes)][axes != 0].tolist()
    return []


def stress(local: list[int], result: Any, arrays: dict[str, np.ndarray], ids: np.ndarray) -> Stored:
    reason = _NO_LOAD.get(result.field_data["nastran:analysis"].item())
    names = [f"STRESS:{name}" for name in ("X", "Y", "Z", "TXY", "TYZ", "TZX")]
    warnings = [reason] if reason else []
    if any(name not in arrays for name in names):
        return Stored("cell", [], warnings=warnings)
    values = np.stack([arrays[name] for name in names], axis=1)[:, None]
    if np.isin(arrays["nastran:pid"][~np.isnan(values[:, 0, 2])], local).any():
        warnings.append(f"{source.LOCAL_AXES} For that, set CORDM to 0 on the PSOLID cards.")
    at_nodes = all(f"{name}@corner" in arrays for name in names)
    if at_nodes:
        corners = np.stack([arrays[f"{name}@corner"] for name in names], axis=2)
        centre_only = np.isnan(corners).all(axis=(1, 2))[:, None, None]
        corners = np.pad(
            corners, ((0, 0), (0, 8 - corners.shape[1]), (0, 0)), constant_values=np.nan
        )
        values = np.where(centre_only, values, corners)
        sizes = [elements.corners(KINDS.get(block.type, "hex8")) for block in result.cells]
        own = np.repeat(sizes, [len(block.data) for block in result.cells])
        values[np.arange(8) >= own[:, None]] = np.nan
    pieces = solid_pieces(result, ids, values, at_nodes)
    case = f"subcase {result.field_data['nastran:subcase'].item()}"
    location, notes = "element_node" if at_nodes else "cell", [f"This is {case}."]
    return Stored(location, pieces, ORDER, warnings=warnings, notes=notes, case=case)

"""NumPy .npz files that hold the arguments of `StressField.from_points` or `from_mesh`."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.fe.field import StressField
from jaxrel.fe.formats.source import SIZE_LIMIT, Piece, Source, Step, Stored, damaged, text_of
from jaxrel_kernels.mechanics.elements import NODES

_POINT_KEYS = ("volume", "ids", "points", "area")


def _columns(stress: np.ndarray) -> np.ndarray:
    if stress.ndim > 2 and stress.shape[-2:] == (3, 3):
        return stress.reshape(-1, 9)
    return stress.reshape(-1, stress.shape[-1] if stress.ndim > 1 else 1)


def read(path: Path) -> Source:
    if not zipfile.is_zipfile(path):
        raise damaged("the list of its arrays is missing")
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > SIZE_LIMIT:
            raise InputError(f"it unpacks to over {SIZE_LIMIT >> 30} GB. Save fewer arrays.")
    with np.load(path, allow_pickle=False) as file:
        arrays: dict[str, Any] = {name.lower(): file[name] for name in file.files}
    cells = {kind: arrays[kind] for kind in NODES if kind in arrays}
    if "stress" not in arrays or ("points" if cells else "volume") not in arrays:
        raise InputError(
            f"it holds the arrays {', '.join(arrays) or '(none)'}. Save `volume` and `stress`, or "
            "`points`, `stress` and cells under their kind, such as `hex8`."
        )
    values = _columns(arrays["stress"])
    mesh, table, location = None, {}, "point"
    if cells:
        where = text_of(arrays["location"].item()) if "location" in arrays else None
        field = StressField.from_mesh(arrays["points"], cells, arrays["stress"], where)
        mesh, location = field.mesh, field.location
    else:
        table = {key: arrays[key] for key in _POINT_KEYS if key in arrays}
        field = StressField.from_points(stress=arrays["stress"], **table)
    if mesh and location != "node":
        pieces = [Piece(block.ids, values[field.rows(i)]) for i, block in enumerate(mesh.blocks)]
    else:
        pieces = [Piece(np.arange(len(values)), values[:, None])]
    fields = {"stress": [Step("", lambda: Stored(location, pieces, table=table))]}
    return Source("NumPy .npz", mesh, fields, "stress")

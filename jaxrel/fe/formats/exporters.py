"""Handle the conventions of a VTK file's exporter, which is recognised by its array names."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jaxrel.fe.components import ORDER
from jaxrel.fe.formats.source import MODE_SHAPE, Stored
from jaxrel.fe.formats.vtk_data import Dataset
from jaxrel.fe.units import MOST_STRESS
from jaxrel.tables.units import UnitSystem

_ELMER_ONLY = {("cell", "GeometryIds"), ("node", "vonmises")}
_NOTABLE_MOTION = 0.003  # fraction of the part's size; this much motion can change the volume by 1%
_ON_PLANE = 1e-6


def as_freecad_means(stored: Stored, data: Dataset, names: Collection[str]) -> Stored:
    """Add what FreeCAD leaves unsaid, if it wrote these arrays."""
    if re.search("(?i)frequency|buckling", data.analysis):
        stored = replace(stored, warnings=[*stored.warnings, MODE_SHAPE])
    if "Stress" in names and (data.analysis or ("node", "Tresca Stress") in data.arrays):
        return replace(stored, order=stored.order or ORDER)
    return _with_freecad_units(stored) if "Stress xx component" in names else stored


def _with_freecad_units(stored: Stored) -> Stored:
    """With a scalar for each component, FreeCAD writes mm and Pa, or in early versions MPa."""
    if max(np.nanmax(np.abs(piece.values)) for piece in stored.pieces) > MOST_STRESS:
        return replace(stored, units=UnitSystem("mm", "Pa"))
    doubt = (
        "FreeCAD writes stress in Pa, but its early versions wrote MPa. These values are small "
        "enough to be in MPa."
    )
    return replace(stored, unit_doubts=[doubt])


def _on_bounds(points: np.ndarray) -> int:
    slack = _ON_PLANE * np.ptp(points, axis=0).max()
    return int(((points < points.min(0) + slack) | (points > points.max(0) - slack)).sum())


def undo_elmer_displacement(data: Dataset) -> None:
    """Restore the undeformed nodes. By default, Elmer adds the displacement to the coordinates."""
    moved = data.arrays.get(("node", "displacement"))
    points = np.asarray(data.points, np.float64)
    if moved is None or moved.shape != points.shape or ("node", "stress_xx") not in data.arrays:
        return
    if not np.isfinite(moved).all():
        return
    # An unloaded part has flat faces, which bend under load.
    gain = _on_bounds(points - moved) - _on_bounds(points)
    if gain > 0 or (gain == 0 and _ELMER_ONLY & data.arrays.keys()):
        data.points = points - moved
        data.notes.append("The nodes are moved back by `displacement`, which Elmer adds to them.")
    if gain == 0 and np.ptp(moved, axis=0).max() > _NOTABLE_MOTION * np.ptp(points, axis=0).max():
        data.notes.append(
            "The displacement is large, and the file does not say whether the node "
            "coordinates include it, as they do in Elmer's files. Check the volume with "
            "`jaxrel inspect`."
        )

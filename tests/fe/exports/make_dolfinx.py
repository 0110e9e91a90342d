"""Writes the files in dolfinx/. Run it on two processes, with Debian's python3-dolfinx 0.5."""

import os
from pathlib import Path

import numpy as np
from dolfinx import fem, io, mesh
from mpi4py import MPI

FOLDER = Path(__file__).resolve().parent / "dolfinx"
TENSOR = np.array([1, 4, 6, 4, 2, 5, 6, 5, 3.0])
FOLDER.mkdir(exist_ok=True)
os.chdir(FOLDER)


def cube(cell, family, order):
    """10 mm a side, with the stress of `made.stress_at`."""
    box = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [10, 10, 10]], [2, 2, 1], cell)
    sigma = fem.Function(fem.TensorFunctionSpace(box, (family, order)), name="sigma")
    sigma.interpolate(lambda x: np.outer(TENSOR, 1 + x[0] - 2 * x[1] + 3 * x[2]))
    return box, sigma


box, sigma = cube(mesh.CellType.hexahedron, "DG", 0)
u = fem.Function(fem.VectorFunctionSpace(box, ("CG", 1)), name="u")
with io.XDMFFile(box.comm, "series.xdmf", "w") as file:
    file.write_mesh(box)
    box.topology.create_connectivity(2, 3)
    file.write_meshtags(mesh.meshtags(box, 2, np.int32([0]), np.int32([7])))
    for time, factor in ((0.5, 0.5), (1.0, 2.0)):
        sigma.x.array[:] *= factor
        file.write_function(u, time)
        file.write_function(sigma, time)

for name, (box, sigma) in {
    "hex2": cube(mesh.CellType.hexahedron, "CG", 2),
    "discontinuous": cube(mesh.CellType.tetrahedron, "DG", 1),
}.items():
    with io.VTKFile(box.comm, f"{name}.pvd", "w") as file:
        file.write_function(sigma, 1.0)

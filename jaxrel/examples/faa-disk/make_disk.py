"""Mesh the FAA's ring disk and solve it with CalculiX, to make disk.frd. It needs `ccx`.

The mesh is an eighth of the ring: a quarter turn, and half the width. Units are mm, t, s and MPa.
"""

import math
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

BORE, RIM, HALF_WIDTH = 300, 425, 50
RPM, RIM_TRACTION = 6800, 50
DENSITY, MODULUS, POISSON = 4.45e-9, 120_000, 0.361
# A 20-node brick's nodes, in half steps along the radius, round the ring and across it.
BRICK = "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021"


def deck(fineness=1):
    counts = np.array([5, 8, 3]) * fineness
    steps = np.array([[int(digit) for digit in node] for node in BRICK.split()])
    first = np.indices(counts).reshape(3, -1).T
    places, bricks = np.unique(
        (2 * first[:, None] + steps).reshape(-1, 3), axis=0, return_inverse=True
    )
    out, turn, across = (places / (2 * counts)).T
    radius, angle = BORE + (RIM - BORE) * out, turn * math.pi / 2
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle), HALF_WIDTH * across], axis=1)
    lines = ["*NODE", *(f"{k}, {x:.8f}, {y:.8f}, {z:.8f}" for k, (x, y, z) in enumerate(points, 1))]
    lines.append("*ELEMENT, TYPE=C3D20R, ELSET=DISK")
    for k, nodes in enumerate(bricks.reshape(-1, 20) + 1, 1):
        lines += [", ".join(map(str, [k, *nodes[:15]])) + ",", ", ".join(map(str, nodes[15:]))]
    lines += ["*MATERIAL, NAME=TI64", "*ELASTIC", f"{MODULUS}, {POISSON}", "*DENSITY", f"{DENSITY}"]
    lines += ["*SOLID SECTION, ELSET=DISK, MATERIAL=TI64", "*BOUNDARY"]
    for axis, on_plane in enumerate([turn == 1, turn == 0, across == 0], 1):
        lines += [f"{node + 1}, {axis}, {axis}" for node in np.flatnonzero(on_plane)]
    spin = (RPM * math.pi / 30) ** 2
    lines += ["*STEP", "*STATIC", "*DLOAD", f"DISK, CENTRIF, {spin:.3f}, 0, 0, 0, 0, 0, 1"]
    lines += [f"{k + 1}, P4, {-RIM_TRACTION}" for k in np.flatnonzero(first[:, 0] == counts[0] - 1)]
    return "\n".join([*lines, "*ELEMENT OUTPUT", "S, NOE", "*END STEP", ""])


def solve(path, fineness=1):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "disk.inp").write_text(deck(fineness))
        subprocess.run(["ccx", "disk"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        shutil.copy(Path(folder, "disk.frd"), path)


if __name__ == "__main__":
    solve("disk.frd")

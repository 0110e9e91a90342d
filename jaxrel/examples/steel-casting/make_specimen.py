"""Solve a flat fatigue specimen with CalculiX, sound and porous, to make the .frd files.

Needs `ccx`. The gauge is 12 by 6 mm, and the load gives 1 MPa in it. The porosity is synthetic:
two clouds of centre-line shrinkage, on the lattice that a casting simulation would use.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import jaxrel as jr

COUNTS = (36, 6, 4)
# The nodes of a 20-node brick, in half steps.
BRICK = "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021"


def deck():
    offsets = np.array([[int(digit) for digit in word] for word in BRICK.split()])
    halves = 2 * np.indices(COUNTS).reshape(3, -1).T[:, None] + offsets
    nodes, cells = np.unique(halves.reshape(-1, 3), axis=0, return_inverse=True)
    s, t, u = (nodes / COUNTS - 1).T
    x = 50 * s * (0.7 + 0.3 * s * s)
    shoulder = np.clip(np.abs(x) - 15, 0, 28)
    points = np.c_[x, t * (6 + 100 - np.sqrt(100**2 - shoulder**2)), 3 * u]
    lines = ["*NODE", *(f"{k}, {a:.6f}, {b:.6f}, {c:.6f}" for k, (a, b, c) in enumerate(points, 1))]
    lines.append("*ELEMENT, TYPE=C3D20, ELSET=SPECIMEN")
    for k, row in enumerate(cells.reshape(-1, 20) + 1, 1):
        lines += [f"{k}, {', '.join(map(str, row[:15]))},", ", ".join(map(str, row[15:]))]
    lines += ["*MATERIAL, NAME=WCB", "*ELASTIC", "198000, 0.3"]
    lines += ["*SOLID SECTION, ELSET=SPECIMEN, MATERIAL=WCB", "*BOUNDARY"]
    for k in np.flatnonzero(s == -1):
        lines += [
            f"{k + 1}, {i}, {i}" for i, held in ((1, 1), (2, t[k] == 0), (3, u[k] == 0)) if held
        ]
    lines += ["*STEP", "*STATIC", "*DLOAD"]
    last = np.flatnonzero(halves[:, 0, 0] == 2 * COUNTS[0] - 2)
    lines += [f"{k + 1}, P4, {-6 / points[:, 1].max():.6f}" for k in last]
    return "\n".join([*lines, "*ELEMENT OUTPUT", "S, NOE", "*END STEP", ""])


def porosity():
    axes = np.arange(-50, 51, 2.0), np.arange(-10, 11, 2.0), np.arange(-3, 4, 1.5)
    x, y, z = (a.ravel() for a in np.meshgrid(*axes, indexing="ij"))
    share = 9 * np.exp(-(((x - 4) / 7) ** 2) - ((y - 2) / 3.5) ** 2 - (z / 2.5) ** 2)
    share += 4 * np.exp(-(((x + 22) / 9) ** 2) - (y / 4) ** 2 - (z / 2) ** 2)
    rows = (f"{a:g},{b:g},{c:g},{p:.3f}" for a, b, c, p in zip(x, y, z, share, strict=True))
    return "\n".join(["# Synthetic, not from a real casting", "x,y,z,porosity [%]", *rows, ""])


if __name__ == "__main__":
    Path("porosity.csv").write_text(porosity())
    with tempfile.TemporaryDirectory() as folder:
        sound = Path(folder, "sound.inp")
        sound.write_text(deck())
        # On the command line: jaxrel porosity porosity.csv sound.inp
        jr.write_porous_deck(
            sound, jr.map_porosity("porosity.csv", sound), Path(folder, "porous.inp")
        )
        for job in ("sound", "porous"):
            subprocess.run(["ccx", job], cwd=folder, check=True, stdout=subprocess.DEVNULL)
            shutil.copy(Path(folder, f"{job}.frd"), f"{job}.frd")

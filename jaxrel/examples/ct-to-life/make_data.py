"""Make link.frd with CalculiX (`ccx`), and the synthetic scan, which no scanner produced.

The link is a plate of 100 by 30 by 8 mm with a hole of 10 mm. The mesh is an eighth of it, under a
pull of 1 kN along x.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

HALF = np.array([50.0, 15.0, 4.0])  # of the length, the width and the thickness
HOLE, FORCE = 5.0, 1000.0
COUNTS = np.array([7, 14, 3])  # elements outwards, round the hole and through the thickness
# A 20-node brick's nodes, in half steps along those three.
BRICK = "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021"
CORNER = 4 / 14  # of the way round, where the mesh turns from the end of the link to its side


def mesh():
    steps = np.array([[int(digit) for digit in node] for node in BRICK.split()])
    first = np.indices(COUNTS).reshape(3, -1).T
    nodes = (2 * first[:, None] + steps).reshape(-1, 3)
    places, bricks = np.unique(nodes, axis=0, return_inverse=True)
    out, turn, across = (places / (2 * COUNTS)).T
    along = np.clip((1 - turn) / (1 - CORNER), 0, 1)
    edge = np.stack([HALF[0] * (0.3 + 0.7 * along) * along, HALF[1] * np.minimum(turn / CORNER, 1)])
    hole = HOLE * np.stack([np.cos(turn * np.pi / 2), np.sin(turn * np.pi / 2)])
    x, y = hole + (edge - hole) * (0.2 + 0.8 * out) * out
    is_pulled = (first[:, 0] == COUNTS[0] - 1) & (first[:, 1] < round(CORNER * COUNTS[1]))
    return np.stack([x, y, HALF[2] * across], axis=1), bricks.reshape(-1, 20), is_pulled


def deck(points, bricks, is_pulled):
    lines = [f"{k}, {x:.8f}, {y:.8f}, {z:.8f}" for k, (x, y, z) in enumerate(points, 1)]
    lines = ["*NODE", *lines, "*ELEMENT, TYPE=C3D20R, ELSET=LINK"]
    for k, nodes in enumerate(bricks + 1, 1):
        lines += [", ".join(map(str, [k, *nodes[:15]])) + ",", ", ".join(map(str, nodes[15:]))]
    lines += ["*MATERIAL, NAME=ALUMINIUM", "*ELASTIC", "72000, 0.33"]
    lines += ["*SOLID SECTION, ELSET=LINK, MATERIAL=ALUMINIUM", "*BOUNDARY"]
    for axis, values in enumerate(points.T, 1):
        lines += [f"{node + 1}, {axis}, {axis}" for node in np.flatnonzero(np.abs(values) < 1e-9)]
    pressure = -FORCE / (4 * HALF[1] * HALF[2])
    lines += ["*STEP", "*STATIC", "*DLOAD"]
    lines += [f"{k + 1}, P4, {pressure:.8f}" for k in np.flatnonzero(is_pulled)]
    return "\n".join([*lines, "*ELEMENT OUTPUT", "S, NOE", "*END STEP", ""])


def scan():
    """Many specks, as noise gives, and fewer pores, whose sqrt(area) has a mean excess of 55 um."""
    random = np.random.default_rng(7)
    sizes = np.append(random.lognormal(np.log(35), 0.25, 700), 40 + random.exponential(55, 500))
    centres = random.uniform(-1, 1, (2 * len(sizes), 3)) * HALF
    centres = centres[np.hypot(centres[:, 0], centres[:, 1]) > HOLE][: len(sizes)]
    sizes = random.permutation(sizes)
    # Two pores are put beside the hole, so that there is something to judge.
    sizes[:2], centres[:2] = (330, 300), [(0.4, -5.15, 1.2), (-0.6, 6.4, -0.8)]
    lines = ["# Synthetic: made by make_data.py, and not measured"]
    lines.append("ID,Center x [mm],Center y [mm],Center z [mm],Projected area (yz-plane) [mm2]")
    for k, (size, (x, y, z)) in enumerate(zip(sizes, centres, strict=True), 1):
        lines.append(f"P{k},{x:.2f},{y:.2f},{z:.2f},{(size / 1000) ** 2:.4g}")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    Path("synthetic-scan.csv").write_text(scan())
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "link.inp").write_text(deck(*mesh()))
        subprocess.run(["ccx", "link"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        shutil.copy(Path(folder, "link.frd"), "link.frd")

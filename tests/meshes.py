"""Small meshes with known stresses, and CalculiX to solve them."""

import shutil
import subprocess

import numpy as np
from scipy.spatial.transform import Rotation

import jaxrel as jr
from jaxrel_kernels.mechanics import elements
from support import needs

TETS = [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]]
SPLITS = {
    "tet4": TETS,
    "wedge6": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]],
    "hex8": [list(range(8))],
}


def box(size, counts, kind="hex8"):
    """Points and cells of a box that is centred on the z axis and starts at z = 0."""
    corners = (
        np.indices(counts).reshape(3, -1).T[:, None] + (elements.natural_nodes("hex8") + 1) / 2
    )
    linear = corners[:, SPLITS[elements.linear(kind)]].reshape(
        -1, len(SPLITS[elements.linear(kind)][0]), 3
    )
    halves = np.rint(
        2 * elements.shape(elements.linear(kind), elements.natural_nodes(kind)) @ linear
    )
    shape = 2 * np.array(counts) + 1
    used, cells = np.unique(
        np.ravel_multi_index(halves.astype(int).T, shape).T, return_inverse=True
    )
    points = np.array(np.unravel_index(used, shape)).T / (shape - 1) - [0.5, 0.5, 0]
    return points * size, cells.reshape(len(linear), -1)


def uniaxial(stress):
    return np.outer(stress, [0, 0, 1, 0, 0, 0])


def bent_bar(counts=(1, 2, 1), kind="hex8", **options):
    """10 x 10 x 40 mm, with a stress of 1 on the top face."""
    points, cells = box([10, 10, 40], counts, kind)
    return jr.StressField.from_mesh(
        points, {kind: cells}, uniaxial(points[:, 1] / 5), "node", **options
    )


def mesh_lines(points, cells, name="C3D20"):
    lines = [
        "*NODE, NSET=NALL",
        *(f"{k}, {x:.9f}, {y:.9f}, {z:.9f}" for k, (x, y, z) in enumerate(points, 1)),
    ]
    lines.append(f"*ELEMENT, TYPE={name}, ELSET=EALL")
    for k, nodes in enumerate(cells + 1, 1):
        words = [str(n) for n in (k, *nodes)]
        lines.append(",\n".join(", ".join(words[i : i + 16]) for i in range(0, len(words), 16)))
    return lines


def calculix(deck):
    """Solve a deck, and return its result file."""
    needs(shutil.which("ccx"), "CalculiX")
    subprocess.run(["ccx", deck.stem], cwd=deck.parent, check=True, capture_output=True)
    return deck.with_suffix(".frd")


def turned_block(counts=(1, 1, 4), kind="hex8", angles=(20, 35, 50), **options):
    """10 x 10 x 40 mm under a tension of 1, off the axes."""
    points, cells = box([10, 10, 40], counts, kind)
    turn = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
    stress = np.outer(turn[:, 2], turn[:, 2])[[0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]]
    values = np.tile(stress, (len(points), 1))
    return jr.StressField.from_mesh(points @ turn.T, {kind: cells}, values, "node", **options)

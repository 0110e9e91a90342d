"""Small meshes and files whose answers are known by construction."""

import random
from itertools import permutations

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.fe.reading import inspect, read_stress
from jaxrel_kernels.mechanics import elements

CUBE = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], float)
SIDES = ("0321", "4567", "0154", "1265", "2376", "3047")


def box(kind, size=(10, 20, 30), count=2):
    """The points and the right-handed cells of a box of `count`^3 cubes."""
    tets = [np.cumsum([np.zeros(3), *np.eye(3)[list(p)]], axis=0) for p in permutations(range(3))]
    cells = {
        "hex": [CUBE],
        "wedge": [CUBE[[0, 1, 2, 4, 5, 6]], CUBE[[0, 2, 3, 4, 6, 7]]],
        "tet": [t if np.linalg.det(t[1:]) > 0 else t[[0, 2, 1, 3]] for t in tets],
        "pyramid": [np.vstack([CUBE[[*map(int, side[::-1])]], [0.5] * 3]) for side in SIDES],
    }[elements.family(kind)]
    weights = elements.shape(elements.linear(kind), elements.natural_nodes(kind))
    nodes = [weights @ cell + shift for shift in np.ndindex((count,) * 3) for cell in cells]
    points, rows = np.unique(np.concatenate(nodes).round(9), axis=0, return_inverse=True)
    return points * size / count, rows.reshape(len(nodes), -1)


def stress_at(points):
    """A linear field in which every component differs."""
    return (1 + points @ [1, -2, 3])[..., None] * np.arange(1, 7)


def deck_lines(name, points, cells):
    """A deck's nodes and elements, with ids from 1."""
    lines = ["*NODE, NSET=NALL", *(f"{i}, {x}, {y}, {z}" for i, (x, y, z) in enumerate(points, 1))]
    lines.append(f"*ELEMENT, TYPE={name}, ELSET=EALL")
    for i, nodes in enumerate(cells, 1):
        words = [str(n) for n in (i, *(nodes + 1))]
        lines.append(",\n".join(filter(None, map(", ".join, (words[:16], words[16:])))))
    return lines


def fuzz(path, read, rounds=150):
    """Damage the file at random. It must be read or refused, and nothing else."""
    whole, chance = path.read_bytes(), random.Random(0)
    for _ in range(rounds):
        data, at = bytearray(whole), chance.randrange(len(whole))
        new = chance.choice([b"", b"\n", b"-", b"99999999999", b"E", b" ", chance.randbytes(3)])
        data[at : at + chance.choice([0, 1, len(new), 60])] = new
        # A new file each time, since Windows cannot change one that is still mapped.
        damaged = path.with_stem(f"{path.stem}-{chance.random()}")
        damaged.write_bytes(data)
        try:
            assert np.isfinite(read(damaged)).all()
        except InputError as error:
            assert damaged.name in str(error)  # noqa: PT017


def cuts(path, count=60):
    """Copies of the file that stop short of its last content."""
    whole = path.read_bytes().rstrip()
    for size in np.linspace(1, len(whole) - 1, count).astype(int):
        cut = path.with_stem(f"{path.stem}-{size}")
        cut.write_bytes(whole[:size])
        yield cut


def answers(path, **keys):
    """The keys that read a file's last step with its numbers unchanged, where jaxrel would ask."""
    found = inspect(path, **keys)
    plain = {"step": -1, "units": "mm MPa", "components": found["components"]}
    asked = {question["line"].partition(" =")[0] for question in found["questions"]}
    return keys | {key: plain[key] for key in asked}


def as_it_stands(path, **keys):
    return read_stress(path, **answers(path, **keys))

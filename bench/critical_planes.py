"""Critical planes.

The least life of 90,000 nodes with random stresses. NumPy searches the paper's 10 degree grid of
180 planes, in chunks, by matrix products and on every core, and does nothing else. jaxrel's whole
strain-life analysis runs from arrays to the least life, with Neuber's rule, rainflow counting of
the steps and the hot spots. It skips the nodes whose stress is far too low, and draws no map. It is
compiled quickly, as it would be for a user at this size.
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import jaxrel as jr
from common import CORES, faster, growth, seconds

NODES, CHUNK = 90_000, 128


def stresses(nodes, steps):
    return np.random.default_rng(0).normal(0, 50, (steps, nodes, 6))


def ours(tensors):
    steps = [{"file": jr.StressField.from_points(1.0, step)} for step in tensors]
    options, inputs = ({"steps": steps}, {}) if len(steps) > 1 else (steps[0], {"load": 1, "R": -1})
    return jr.estimate(
        jr.Problem(jr.StrainLife(material="a216-wcb", plane="max-damage", **options), inputs)
    )


def with_numpy(tensors, threads=CORES):
    a, b = (
        v.ravel()
        for v in np.meshgrid(np.radians(np.arange(0, 180, 10)), np.radians(np.arange(0, 100, 10)))
    )
    n = np.array([np.cos(a) * np.sin(b), np.sin(a) * np.sin(b), np.cos(b)])
    first = np.array([-np.sin(a), np.cos(a), 0 * a])
    i, j = [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]
    rows = [
        (n[i] * v[j] + n[j] * v[i]) * np.array([[0.5]] * 3 + [[1]] * 3)
        for v in (n, first, np.cross(n.T, first.T).T)
    ]

    def search(start):
        normal, x, y = (tensors[:, start : start + CHUNK] @ row for row in rows)
        chord = 0
        for k in range(1, len(tensors)):
            chord = np.maximum(chord, ((x[:k] - x[k]) ** 2 + (y[:k] - y[k]) ** 2).max(axis=0))
        return (np.sqrt(chord) + np.ptp(normal, axis=0) / 2).max(axis=1)

    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(search, range(0, tensors.shape[1], CHUNK))))


def timed(nodes):
    tensors = stresses(nodes, 1)
    print(min(ours(tensors).seconds.run for _ in range(3)))


def measure():
    for steps, what in ((1, "A load and R"), (8, "Eight steps")):
        tensors = stresses(NODES, steps)
        cycle = tensors if steps > 1 else np.vstack([tensors, -tensors])
        jobs = [functools.partial(ours, tensors)]
        jobs += [functools.partial(with_numpy, cycle, threads) for threads in (CORES, 1)]
        whole, theirs, one_core = (NODES / time for time in seconds(*jobs))
        yield faster(f"{what}: the whole analysis", whole, theirs, 4, "nodes")
        yield faster("The same, with NumPy on one core", whole, one_core, 4, "nodes")
    call = "import critical_planes as c; c.timed({})"
    yield from growth("at ten times the nodes", call, NODES, 10 * NODES)

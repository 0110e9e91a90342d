"""Critical planes.

The largest damage at 90,000 nodes. NumPy searches the paper's 10 degree grid of 180 planes, in
chunks and by matrix products, and does nothing else. jaxrel's time is from arrays to the least
life, Neuber's rule included. It finds the plane in closed form for one load pattern, and to about
half a degree for a sequence of steps.
"""

import numpy as np

import jaxrel as jr
from common import Row, faster, peak_megabytes, seconds

NODES = 90_000


def stresses(nodes, steps):
    return np.random.default_rng(0).normal(0, 50, (steps, nodes, 6))


def ours(tensors):
    steps = [{"file": jr.StressField.from_points(1.0, step)} for step in tensors]
    options, inputs = ({"steps": steps}, {}) if len(steps) > 1 else (steps[0], {"load": 1, "R": -1})
    return jr.estimate(
        jr.Problem(jr.StrainLife(material="a216-wcb", plane="max-damage", **options), inputs)
    )


def with_numpy(tensors):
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
    best = []
    for start in range(0, tensors.shape[1], 128):
        normal, x, y = (tensors[:, start : start + 128] @ row for row in rows)
        chord = 0
        for k in range(1, len(tensors)):
            chord = np.maximum(chord, ((x[:k] - x[k]) ** 2 + (y[:k] - y[k]) ** 2).max(axis=0))
        best.append((np.sqrt(chord) + np.ptp(normal, axis=0) / 2).max(axis=1))
    return np.concatenate(best)


def timed(nodes):
    tensors = stresses(nodes, 1)
    print(min(ours(tensors).seconds.run for _ in range(3)))


def measure():
    for steps, what in ((1, "A load and R"), (8, "A cycle of eight steps")):
        tensors = stresses(NODES, steps)
        cycle = tensors if steps > 1 else np.vstack([tensors, -tensors])
        mine, theirs = seconds(lambda t=tensors: ours(t), lambda c=cycle: with_numpy(c))
        yield faster(f"{what}, against NumPy", NODES / mine, NODES / theirs, 8, "nodes")
    (small, [quick]), (large, [slow]) = (
        peak_megabytes(f"import critical_planes as c; c.timed({n * NODES})") for n in (1, 10)
    )
    yield Row(
        "Time at ten times the nodes",
        f"{float(slow):.2f} against {float(quick):.2f} s",
        float(slow) / float(quick),
        most=11,
    )
    yield Row(
        "Peak memory, likewise", f"{large:,.0f} against {small:,.0f} MB", large / small, most=11
    )

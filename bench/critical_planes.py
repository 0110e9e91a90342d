"""Critical planes.

The largest damage at 90,000 nodes. NumPy searches the paper's 10 degree grid of 180 planes, in
chunks and by matrix products, and does nothing else. For one load pattern jaxrel has the plane in
closed form. For a sequence of steps it tries about 310 planes, to find both kinds to half a
degree. The whole analysis runs from arrays to the least life, with Neuber's rule and the hot spots.
"""

import functools

import jax.numpy as jnp
import numpy as np

import jaxrel as jr
from common import faster, growth, seconds
from jaxrel.runtime.runner import Runner
from jaxrel_kernels import planes
from jaxrel_kernels.principal import extremes
from jaxrel_kernels.retune import retuned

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


def closed_form(_, tensors):
    (high, low), (most, least) = extremes(tensors), planes.axes(tensors.T)
    tilt = np.pi / 4 - jnp.sign(high + low) * np.arctan(0.5) / 2
    normal = most * jnp.cos(tilt) + least * jnp.sin(tilt)
    return (high - low) * 5**0.5 / 2 + jnp.abs(high + low) / 2, normal.T


SEARCH = retuned(closed_form)


def timed(nodes):
    tensors = stresses(nodes, 1)
    print(min(ours(tensors).seconds.run for _ in range(3)))


def measure():
    one = stresses(NODES, 1)
    cycle = np.vstack([one, -one])
    search = functools.partial(Runner().rows, SEARCH, None, one[0], size=4096)
    gain = search()[0] / with_numpy(cycle)  # the grid can only fall short
    assert gain.min() > 1 - 1e-9
    assert np.median(gain) < 1.01
    mine, theirs = seconds(search, lambda: with_numpy(cycle))
    yield faster("The search alone, for a load and R", NODES / mine, NODES / theirs, 8, "nodes")
    for steps, what in ((1, "A load and R"), (8, "A cycle of eight steps")):
        tensors = stresses(NODES, steps)
        cycle = tensors if steps > 1 else np.vstack([tensors, -tensors])
        mine, theirs = seconds(lambda t=tensors: ours(t), lambda c=cycle: with_numpy(c))
        yield faster(
            f"{what}: the whole analysis against that search",
            NODES / mine,
            NODES / theirs,
            8 if steps > 1 else None,
            "nodes",
        )
    call = "import critical_planes as c; c.timed({})"
    yield from growth("at ten times the nodes", call, NODES, 10 * NODES)

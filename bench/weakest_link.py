"""Weakest link.

The points are random tensors with volumes, taken from arrays to pf with the error, the allowable
load and the hot spots. The peer is NumPy and SciPy on every core: `eigvalsh`, Newton and `betainc`.
The meshes are bent and twisted bars of linear bricks, each in a fresh process; their time includes
refinement.
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from scipy.special import betaincc

import jaxrel as jr
from common import CORES, ROOT, Row, faster, growth, seconds

CHUNK = 2**14
INPUTS = {"load": 1.0, "R": 0.1, "cycles": 1e6}


def pf(field):
    # The stresses are made up, so the mesh check finds them out of equilibrium.
    model = jr.WeakestLink(field, material="sg-iron", mesh_correction=False)
    return jr.estimate(jr.Problem(model, INPUTS))


def hazard_with_scipy(stress, cycles):
    """Of 1 mm3 of SG iron at R = 0.1."""
    g, xt = 0.9 / 0.941, 105 / np.maximum(stress, 1)
    top, work = g / 0.33 - 1, 5.9e-5 * (0.33 / (1 - 0.33 / g) / xt) ** 2 * cycles / 2
    w = 1 / top + work / (1 + top)
    for _ in range(5):
        w -= (np.log(top * w) + w - 1 / top - work) / (1 / w + 1)
    chance = betaincc(3.3, 19, np.minimum((xt * (1 + 1 / w)) ** 2, 1))
    return -np.log1p(-np.minimum(chance, 1 - 1e-12)) / 340


def with_scipy(volume, stress):
    def hazard(rows):
        largest = np.linalg.eigvalsh(stress[rows, [[0, 3, 5], [3, 1, 4], [5, 4, 2]]])[:, 2]
        return volume[rows] @ hazard_with_scipy(largest, INPUTS["cycles"])

    pieces = (slice(start, start + CHUNK) for start in range(0, len(volume), CHUNK))
    with ThreadPoolExecutor(CORES) as pool:
        return -np.expm1(-sum(pool.map(hazard, pieces)))


def bar(side):
    sys.path.append(str(ROOT / "tests"))
    from meshes import box

    points, cells = box([10, 10, 40], (side,) * 3)
    x, y, z = points.T
    stress = np.c_[0 * x, 0 * x, 0.9 * y * z, 0 * x, 6 * x, -6 * y]
    return jr.StressField.from_mesh(points, {"hex8": cells}, stress, "node")


def timed(side):
    field = bar(side)
    print(min(pf(field).seconds.run for _ in range(2)))


def measure():
    rng, count = np.random.default_rng(0), 2**22
    volume, stress = np.full(count, 1e-3), rng.normal(0, 30, (count, 6)) + [120, 0, 0, 0, 0, 0]  # noqa: RUF005
    field, few = jr.StressField.from_points(volume, stress), slice(count // 8)
    check = pf(jr.StressField.from_points(volume[few], stress[few])).pf
    np.testing.assert_allclose(check, with_scipy(volume[few], stress[few]), rtol=1e-4)
    ours, theirs = seconds(
        lambda: pf(field), lambda: with_scipy(volume[few], stress[few]), rounds=4
    )
    yield faster(
        "Per point, against NumPy and SciPy", count / ours, count / 8 / theirs, 30, "points"
    )

    field = bar(46)
    loads, lives = np.meshgrid(np.linspace(0.7, 2, 50), np.geomspace(1e4, 1e9, 50))

    def diagram():
        model = jr.WeakestLink(field, material="sg-iron", mesh_correction=False)
        each = jax.jit(jax.vmap(lambda load, n: model(load=load, R=0.1, cycles=n).probability))
        started = time.perf_counter()
        traced = each.trace(loads.ravel(), lives.ravel())  # this builds the spectrum
        spent, compiled = time.perf_counter() - started, traced.lower().compile()
        return spent + seconds(lambda: np.asarray(compiled(loads.ravel(), lives.ravel())))[0]

    with jax.enable_x64(True):
        many, one = min(diagram(), diagram()), min(pf(field).seconds.run for _ in range(3))
    yield Row(
        "A 50 by 50 load-life diagram against one pf, 1e5 elements",
        f"{many:.2f} against {one:.2f} s",
        many / one,
        most=2,
    )
    call = "import weakest_link as w; w.timed({})"
    yield from growth("1e6 against 1e5 elements", call, 46, 100)

"""Duty cycles.

The peer is `planes.c`, threaded C that counts the normal stress on each of 18 planes of every node.
It is timed on 200 nodes. Both have six channels of noise, each in its own band, and a residual
stress. jaxrel's time is that of the whole analysis in a fresh process, with compiling, the hot
spots and the life of every node. The notched part has 40 hot spots, between which the stress varies
smoothly. On the random part, every stress is drawn by itself, so that thousands of nodes matter and
no two are alike. The errors are against `planes.c` on 72 planes, at up to 150 of the nodes within
100 times the least life.

The seeded duties have 1 to 6 channels, up to three events, 20 nodes and any slope from 4 to 12. A
third of them have a stress that is not plane. `planes.c` gets the whole schedule written out, and
360 planes at the surface or 10,000 in space.
"""

import ctypes
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import ROOT, SHARED, Row  # isort: skip  (first, since it limits the threads of NumPy)

import numpy as np

import jaxrel as jr
from jaxrel.core.result import exhibits_of

sys.path.append(str(ROOT / "tests"))
import duties

NODES = POINTS = 100_000
CHANNELS, TIMED, CHECKED, TRIALS = 6, 200, 150, 60


def peer(folder):
    flags = "-O3 -march=native -ffast-math -fopenmp -fPIC -c".split()
    subprocess.run(["cc", *flags, SHARED / "speed/planes.c"], cwd=folder, check=True)
    link = "cc -shared -fopenmp planes.o -lm -o planes.so".split()
    subprocess.run(link, cwd=folder, check=True)
    library = ctypes.CDLL(str(Path(folder, "planes.so")))

    def lives(tensors, loads, normals, c=duties.CURVE):
        curve = [c[k] for k in ("fatigue_amplitude", "knee", "slope", "mean_sensitivity")]
        normals = np.broadcast_to(normals, (len(tensors), *normals.shape))
        given = curve, tensors, loads[:, : tensors.shape[1]].T, normals, np.zeros(len(tensors))
        first, *rest = arrays = [np.ascontiguousarray(a, float) for a in given]
        sizes = map(ctypes.c_long, (*tensors.shape[:2], len(loads), normals.shape[1]))
        library.damage(first.ctypes, *sizes, *(a.ctypes for a in rest))
        return 1 / arrays[-1]

    return lives


def part(kind, nodes, points):
    rng = np.random.default_rng(0)
    loads, places = duties.signals(rng, CHANNELS, points), rng.random((nodes, 3)) * [100, 100, 0]
    if kind == "random":
        return 7 * duties.plane_stress(rng, nodes, CHANNELS + 1), loads, places
    draw = np.random.default_rng(1)
    distances = np.linalg.norm(places[:, None, :2] - 100 * draw.random((40, 2)), axis=-1)
    spots = duties.plane_stress(draw, 40, CHANNELS + 1) * draw.uniform(
        0.3, 1, (40, CHANNELS + 1, 1)
    )
    return 14 * np.tensordot(1 / (1 + (distances / 5) ** 2), spots, 1), loads, places


def analysed(kind, nodes, points, file):
    tensors, loads, places = part(kind, nodes, points)
    started = time.perf_counter()
    cases = [
        {"file": jr.StressField.from_points(1.0, t, points=places)} for t in tensors.swapaxes(0, 1)
    ]
    model = jr.StressLife(miner="elementary", **duties.keys_with(cases, [loads], [1]))
    result = jr.estimate(jr.Problem(model, duties.CURVE | {"Rm": 1000}))
    (written,) = (e.write for e in exhibits_of(result) if e.name == "life_map.vtu")
    seconds, memory = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF)
    np.save(file, 10 ** written.keywords["point_data"]["log10_life"])
    print(json.dumps([seconds, memory.ru_maxrss / 2**20]))


def fresh(folder, kind, nodes=NODES, points=POINTS):
    file = Path(folder, "lives.npy")
    call = f"import duty_cycles as d; d.analysed({kind!r}, {nodes}, {points}, {str(file)!r})"
    done = subprocess.check_output([sys.executable, "-c", call], cwd=ROOT / "bench")
    return *json.loads(done), np.load(file)


def large(folder, lives, kind):
    (tensors, loads, _), (seconds, memory, ours) = part(kind, NODES, POINTS), fresh(folder, kind)
    loads, started = duties.written_out([loads], [1]), time.perf_counter()
    lives(tensors[:TIMED], loads, duties.ring(18))
    theirs = (time.perf_counter() - started) * NODES / TIMED
    what = f"The {kind} part, {NODES:,} nodes and {POINTS:,} points, against planes.c"
    yield Row(what, f"{seconds:.1f} against {theirs:.0f} s", theirs / seconds, least=20)
    yield Row("Its peak memory, in GB", f"{memory:.2f} GB", memory, most=4)
    near = np.flatnonzero(ours < 115 * ours.min())
    some = np.r_[ours.argmin(), np.random.default_rng(0).permutation(near)[: CHECKED - 1]]
    right = lives(tensors[some], loads, duties.ring(72))
    errors = 100 * (ours[some] / right - 1)[right < 100 * right.min()]
    found = f"{errors.min():+.1f}% to {errors.max():+.1f}%, at {len(errors)} of {len(near):,} nodes"
    yield Row("Its error of life, in %", found, np.abs(errors).max(), most=10)
    for name in ("nodes", "points") if kind == "notched" else ():
        tenth = fresh(folder, kind, **{name: NODES // 10})[0]
        found = f"{seconds:.1f} against {tenth:.1f} s"
        yield Row(f"Its time, against a tenth of the {name}", found, seconds / tenth, most=12)


def error_of(lives, seed):
    rng = np.random.default_rng(seed)
    channels, count = 1 + seed % 6, rng.integers(1, 4)
    events = [duties.signals(rng, channels, 400) * rng.uniform(0.5, 1) for _ in range(count)]
    tensors, normals = 15 * duties.plane_stress(rng, 20, channels + 1), duties.ring(360)
    if seed % 3 == 2:
        z, turns = (np.arange(10_000) + 0.5) / 10_000, np.arange(10_000) * np.pi * (3 - 5**0.5)
        normals = np.c_[np.sqrt(1 - z * z)[:, None] * np.c_[np.cos(turns), np.sin(turns)], z]
        tensors = 12 * rng.normal(size=tensors.shape)
    c = duties.CURVE | {"slope": rng.uniform(4, 12), "mean_sensitivity": rng.uniform(0, 0.5)}
    repeats = rng.integers(1, 5, count)
    ours = jr.StressLife(miner="elementary", **duties.keys_of(tensors, events, repeats))(**c).life
    return ours / lives(tensors, duties.written_out(events, repeats), normals, c).min() - 1


def measure():
    with tempfile.TemporaryDirectory() as folder:
        lives = peer(folder)
        errors = 100 * np.array([error_of(lives, seed) for seed in range(TRIALS)])
        found = f"{errors.min():+.2f}% to {errors.max():+.2f}% in {TRIALS} duties"
        yield Row("Seeded duties, error of life in %", found, np.abs(errors).max(), most=1)
        for kind in ("notched", "random"):
            yield from large(folder, lives, kind)

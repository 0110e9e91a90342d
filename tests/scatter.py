"""Defects scattered at random through a notched part, and grown one by one in NumPy.

The part is a quarter of a round plate with a hole, under Kirsch's stress. Its depths and stresses
come from formulas, and nothing here uses the model's own code.
"""

import numpy as np
from scipy import stats

import jaxrel as jr
from made_loads import open_share
from meshes import box

HOLE, RIM, THICKNESS = 2.0, 6.0, 3.0
VOLUME = np.pi * (RIM**2 - HOLE**2) * THICKNESS
POPULATION = {"threshold": 60.0, "scale": 70.0, "count": 1.0, "volume": 100.0}
POD = {"median": 500.0, "sigma": 0.6}
COMMON = {"dKth": 3.5, "fatigue_range": 400.0, "Kc": 20.0, "C": 2e-11, "m": 3.2}
SPECTRUM = [{"max": 1.0, "R": 0.0, "cycles": 1}, {"max": 0.8, "R": 0.5, "cycles": 9}]
CASES = {
    "Paris, the fatigue limit": ({"law": "paris"}, {"load": 90.0, "R": 0.1, "cycles": np.inf}),
    "Paris, with two inspections": (
        {
            "law": "paris",
            "inspections": [1e5, 2e5],
            "pod": jr.LogNormal(**POD),
            "misses": "independent",
        },
        {"load": 95.0, "R": 0.1, "cycles": 3e5},
    ),
    "Klesnil and Lukas, reversed": (
        {"law": "klesnil-lukas"},
        {"load": 50.0, "R": -1, "cycles": 4e5},
    ),
    "Walker, a spectrum and residual stress": (
        {"law": "walker", "spectrum": SPECTRUM, "residual": True},
        {"load": 105.0, "R": 0.0, "cycles": 1e6, "gamma": 0.6, "mean_sensitivity": 0.3},
    ),
}
_STEPS = 400


def kirsch(r, t):
    """xx, yy and xy, for a unit tension along x."""
    q, c, s = (HOLE / r) ** 2, np.cos(2 * t), np.sin(2 * t)
    rr = (1 - q + (1 - 4 * q + 3 * q * q) * c) / 2
    tt, rt = (1 + q - (1 + 3 * q * q) * c) / 2, -(1 + 2 * q - 3 * q * q) * s / 2
    mean, half = (rr + tt) / 2, (rr - tt) / 2
    return mean + half * c - rt * s, mean - half * c + rt * s, half * s + rt * c


def residual(r):
    """The same in every direction of the plane: compression at the hole, and tension under it."""
    return 60 - 160 * np.exp((HOLE - r) / 0.8)


def fields(counts=(14, 12, 2), kind="hex20"):
    points, cells = box([1, 1, 1], counts, kind)
    r, t = HOLE * (RIM / HOLE) ** (points[:, 0] + 0.5), (points[:, 1] + 0.5) * np.pi / 2
    places, zero = np.c_[r * np.cos(t), r * np.sin(t), THICKNESS * points[:, 2]], 0 * r
    xx, yy, xy = kirsch(r, t)
    both = np.c_[xx, yy, zero, xy, zero, zero], np.outer(residual(r), [1, 1, 0, 0, 0, 0])
    return [jr.StressField.from_mesh(places, {kind: cells}, stress, "node") for stress in both]


def by_model(name, **mesh):
    """The result, for the whole plate."""
    (options, inputs), (field, locked) = CASES[name], fields(**mesh)
    options = options | ({"residual": {"file": locked}} if "residual" in options else {})
    cuts = {"symmetry": 4, "except_planes": {"x": 0, "y": 0}}
    model = jr.Defects(field, population=POPULATION, **cuts, **options)
    return jr.estimate(jr.Problem(model, COMMON | inputs))


def _haigh(M, R):
    mean = (1 + np.minimum(R, 0.5)) / (1 - np.minimum(R, 0.5))
    with np.errstate(divide="ignore"):
        return np.where(R > 0, (3 + M) / (1 + M) / (3 + M * mean), 1 / (1 + M * mean))


def _missed(options, x, stress, locked, depth, size):
    """The chance that each defect fails unseen. Sizes are in m, and levels on a last axis."""
    levels = options.get("spectrum", [{"max": 1, "R": x["R"], "cycles": 1}])
    top, ratio, counts = (np.array([row[k] for row in levels]) for k in ("max", "R", "cycles"))
    ends = [x["load"] * stress[:, None] * f + locked[:, None] for f in (top, top * ratio)]
    peak = np.maximum(np.maximum(*ends), 1e-9)
    span = np.clip(np.abs(ends[0] - ends[1]), 1e-12, 2 * peak)
    R, M = 1 - span / peak, x.get("mean_sensitivity", 0)
    limit = x["fatigue_range"] * _haigh(M, R) / _haigh(M, np.array(x["R"]))
    long_crack = x["dKth"] * open_share(x["R"]) / open_share(R)

    def state(size, own):
        is_surface = (size / np.sqrt(np.pi) > 0.8 * depth[own])[:, None]
        Y = np.where(is_surface, 0.65, 0.5)
        intrinsic = (long_crack[own] / (Y * limit[own])) ** 2 / np.pi
        threshold = long_crack[own] * np.sqrt(size[:, None] / (size[:, None] + intrinsic))
        return Y * np.sqrt(np.pi * size[:, None]), threshold, is_surface[:, 0]

    root, threshold, _ = state(size, slice(None))
    own = np.flatnonzero((root * span > threshold).any(axis=1))
    size, life, missed = size[own], np.zeros(len(own)), np.ones(len(own))
    is_broken, pod = np.zeros(len(own), bool), stats.lognorm(POD["sigma"], scale=POD["median"])
    # Short steps first, since a defect starts slowly near its threshold.
    for step in np.diff(7 * np.linspace(0, 1, _STEPS + 1) ** 2):
        middle = size * np.exp(step / 2)
        root, threshold, is_surface = state(middle, own)
        is_broken |= (root * peak[own]).max(axis=1) >= x["Kc"]
        dK = root * span[own] * (1 - R[own]) ** (x.get("gamma", 1) - 1)
        power = dK ** x["m"] - (threshold ** x["m"] if options["law"] == "klesnil-lukas" else 0)
        rate = x["C"] * power @ counts / counts.sum() * np.sqrt(np.pi / (1 + is_surface))
        after = life + np.where(is_broken, 0, middle * step / rate)
        for time in options.get("inspections", ()):
            is_now = (life < time) & (time <= after)
            missed[is_now] *= pod.sf(middle[is_now] * 1e6)
        size, life = size * np.exp(step), after
    chances = np.zeros(len(stress))
    chances[own] = missed * is_broken * (life <= x["cycles"])
    return chances


def by_scattering(name, count, seed=0):
    """pf, and its relative standard error."""
    (options, inputs), random = CASES[name], np.random.default_rng(seed)
    r = np.sqrt(random.uniform(HOLE**2, RIM**2, count))
    t, z = random.uniform(0, np.pi / 2, count), random.uniform(0, THICKNESS, count)
    size = 1e-6 * (POPULATION["threshold"] + random.exponential(POPULATION["scale"], count))
    depth = 1e-3 * np.min([r - HOLE, RIM - r, z, THICKNESS - z], axis=0)
    (xx, yy, xy), locked = kirsch(r, t), residual(r) * ("residual" in options)
    sides = ((xx + yy) / 2 + sign * np.hypot((xx - yy) / 2, xy) for sign in (1, -1))
    fails = np.max([_missed(options, COMMON | inputs, s, locked, depth, size) for s in sides], 0)
    hazard = fails.mean() * VOLUME * POPULATION["count"] / POPULATION["volume"]
    return -np.expm1(-hazard), fails.std() / fails.mean() / np.sqrt(count)

"""Fit the weights of the bound on the mesh error: `python bench/mesh_calibration.py FOLDER`.

It solves every shape of `tests/shapes.py` that is not held out, with each element at several sizes,
and prints `ROWS` for `jaxrel/part/mesh_error/bound.py`. The results stay in FOLDER, so a second run
only fits. The first takes about 25 minutes on two cores.
"""

import os
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from subprocess import CalledProcessError

from common import ROOT  # isort: skip  (first, since it limits the threads of NumPy)

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit

from jaxrel.core.errors import InputError
from jaxrel.fe.components import largest_von_mises
from jaxrel.fe.field import Layout, StressField
from jaxrel.fe.maps import at_element_nodes
from jaxrel.fe.reading import read_stress
from jaxrel.part.mesh_error import bound, sample
from jaxrel.part.mesh_error.patch import Patch
from jaxrel_kernels.mechanics import elements
from weakest_link import hazard_with_scipy

sys.path.append(str(ROOT / "tests"))
import shapes

VARIED, STRUCTURED = 48, 24  # shapes of random proportions
HAZARDS = 3e-2, 1e-3, 1e-6  # at the allowable load, which give powers from 5 to 80
MOST_NODES, MOST_ERROR = 7000, 1.0
CENTRAL = "element means", "linear bricks, reduced", "linear tets, unaveraged"
MISSED = 0.03  # the share of these meshes whose error may exceed the bound


def largest_principal(tensors):
    mean = tensors[..., :3].mean(axis=-1)
    a, b, c, xy, yz, xz = np.moveaxis(tensors - mean[..., None] * [1, 1, 1, 0, 0, 0], -1, 0)
    radius = np.sqrt((a * a + b * b + c * c) / 6 + (xy * xy + yz * yz + xz * xz) / 3) + 1e-12
    third = (a * b * c - a * yz * yz - b * xz * xz - c * xy * xy) / 2 + xy * yz * xz
    return mean + 2 * radius * np.cos(np.arccos((third / radius**3).clip(-1, 1)) / 3)


def points_of(field):
    """The stress and the volume at many points in each element."""
    count, stresses, volumes = sum(field.mesh.counts().values()), [], []
    order = 7 if count < 200 else 5 if count < 1500 else 4 if count < 6000 else 3
    for k, block in enumerate(field.mesh.blocks):
        xi, weights = elements.gauss(block.kind, order)
        stresses.append(largest_principal(field.basis(k, xi) @ field.values[field.rows(k)]))
        slopes = elements.gradient(block.kind, xi).transpose(0, 2, 1).reshape(3 * len(xi), -1)
        jacobians = (slopes @ field.mesh.points[block.nodes]).reshape(len(block.ids), -1, 3, 3)
        x, y, z = np.moveaxis(jacobians, 2, 0)
        volumes.append(np.abs((x * np.cross(y, z)).sum(axis=-1)) * weights)
    return np.concatenate(stresses).clip(0), np.concatenate(volumes)


def risks(field):
    """The allowable load and its `Risk`, at each hazard and then for the peak stress alone."""
    stress, volumes = points_of(field)
    peak, levels = stress.max(), np.arange(501) / 500
    spectrum = np.bincount((500 * stress / peak).round().astype(int).ravel(), volumes.ravel())

    def log_hazard(top, less=0.0):
        return np.log(spectrum @ hazard_with_scipy(top * levels, 1e7) + 1e-300) - less

    for hazard in HAZARDS:
        top = brentq(log_hazard, 110, 5000, (np.log(hazard),), rtol=1e-5)
        power = (log_hazard(1.01 * top) - log_hazard(top)) / np.log(1.01)
        yield top / peak, sample.Risk((volumes * (stress / peak) ** power).sum(axis=1), power)
    at_nodes = [tensors for _, _, tensors in at_element_nodes(field, field.values)]
    tops = np.concatenate([largest_principal(tensors).max(axis=1) for tensors in at_nodes]).clip(0)
    load = 1 / max(largest_von_mises(tensors.reshape(-1, 6)) for tensors in at_nodes)
    weights = (tops / tops.max()) ** sample.PEAK_POWER
    yield load, sample.Risk(weights, sample.PEAK_POWER, is_peak=True)


def fields_of(folder, with_listing):
    """As CalculiX averages it at the nodes; at the integration points; and as element means."""
    yield read_stress(folder / "part.frd")
    if not with_listing:
        return
    field = read_stress(folder / "part.dat")
    yield field
    if field.rows(0).shape[1] > 1:
        blocks = range(len(field.mesh.blocks))
        means = [np.average(field.values[field.rows(k)], 1, field.sites(k)[1]) for k in blocks]
        rows = np.split(np.arange(sum(map(len, means))), np.cumsum([*map(len, means)])[:-1])
        layouts = tuple(Layout(own[:, None]) for own in rows)
        yield StressField(field.mesh, "cell", np.concatenate(means), layouts)


def sample_of(field, risk):
    hot, stands_for = sample.hot_elements(risk.weights, [])
    patch = Patch(field, hot)
    return sample.sample_of(patch, patch.averaged(field.values[:, None]), risk, stands_for)


def solve(shape, folder, seed):
    """A fine mesh of quadratic elements, and then coarser ones of every element."""
    draw = np.random.default_rng(seed).uniform
    meshes = {"ref": (shapes.finest_element(shape), shape.finest, True, 7)}
    for element in [*shapes.elements_of(shape), *shapes.TETS]:
        low, high = (0.7, 4.5) if element in shapes.QUADRATIC else (1.5, 18)
        if shape.mapping:  # which has at least two cells round its notch
            low, high = (1.5, 10) if element in shapes.QUADRATIC else (2, 28)
        for k in range(3):
            fineness = round(low * (high / low) ** ((k + draw()) / 3), 2)
            is_graded, is_curved = draw() < 0.6 or fineness > 6, draw() > 0.12
            layers = 8 if draw() < 0.7 else 2
            meshes[f"{element}_{fineness}"] = element, fineness, is_graded, layers, is_curved
    for name, (element, *size) in meshes.items():
        mesh = shapes.meshed(shape, element, *size)
        if name == "ref" or len(mesh.points) <= MOST_NODES:
            try:
                read_stress(shapes.solved(shape, mesh, element, folder / name, name != "ref"))
            except (CalledProcessError, InputError):  # a very coarse curved element may fold
                continue
            (folder / name / "ok").touch()


def cases_of(name, shape, folder, seed):
    os.environ["OMP_NUM_THREADS"] = "1"
    folder = folder / name.replace(" ", "_").replace(",", "")
    if not (folder / "cases.pickle").exists():
        if not folder.exists():
            solve(shape, folder, seed)
        converged = [load for load, _ in risks(read_stress(folder / "ref/part.frd"))]
        cases = []
        for k, done in enumerate(sorted(folder.glob("C*/ok"))):
            for field in fields_of(done.parent, with_listing=k % 2 == 0):
                for (load, risk), right in zip(risks(field), converged, strict=True):
                    cases.append((sample_of(field, risk), load / right - 1))
        (folder / "cases.pickle").write_bytes(pickle.dumps(cases))
    return [c for c in pickle.loads((folder / "cases.pickle").read_bytes()) if c[-1] < MOST_ERROR]


def bounds_of(samples, exponent):
    """A function from the weights to the bound of each sample."""
    indicators, weights = (np.concatenate([s[k] for s in samples]) for k in (0, 1))
    owner = np.repeat(np.arange(len(samples)), [len(s.weights) for s in samples])
    every = samples[0]._replace(weights=weights, power=np.array([s.power for s in samples])[owner])

    def bounds(factors):
        totals = indicators @ factors
        shares = bound.shares(every, totals, exponent)
        means = np.bincount(owner, shares * totals) / np.bincount(owner, shares)
        return bound.formula(means, exponent)

    return bounds


def scaled(cases, exponent, weights):
    """The least factor on the weights at which few errors exceed their bound."""
    samples, errors = zip(*cases, strict=True)
    bounds = bounds_of(samples, exponent)
    return brentq(lambda k: np.mean(errors > bounds(k * weights)) - MISSED, 0.1, 30, xtol=0.01)


def fit(kind, cases):
    """Few errors above the bound, few good meshes above 5%, and no needless excess."""
    exponent = 3.0 if kind.startswith("quadratic") else 1.5
    volume, peak = ([c for c in cases if c[0].is_peak == is_peak] for is_peak in (False, True))
    samples, errors = zip(*volume[::2], strict=True)  # half of them are enough
    bounds, errors = bounds_of(samples, exponent), np.maximum(errors, 1e-4)
    is_good = np.abs([error for _, error in volume[::2]]) < 0.02
    # Only a stress from the middle of an element is wrong where the true one is linear.
    is_used = np.arange(6) >= (kind not in CENTRAL)
    sizes = is_used / (np.mean([s.weights @ s.indicators for s in samples], axis=0) + 1e-4)

    def loss(roots):
        found = bounds(sizes * roots**2)
        missed = expit(np.log(errors / found) / 0.12).mean()
        doubted = expit(np.log(found[is_good] / 0.05) / 0.12).mean() if is_good.sum() > 25 else 0
        excess = np.log((found + 0.03) / (errors + 0.03)).mean()
        # Several indicators together carry over to other shapes better than the best one alone.
        shares = is_used * roots**2 / (is_used @ roots**2)
        alone = shares @ shares
        return 12 * max(missed - MISSED, 0) + 3 * missed + doubted + 0.6 * excess + alone

    options = {"xtol": 0.01, "ftol": 1e-3}
    roots = minimize(loss, np.full(6, 0.7), method="Powell", options=options).x
    weights = sizes * roots**2 * (roots**2 > 0.05 * (is_used * roots**2).sum())
    weights = tuple(float(f"{w:.2g}") for w in weights * scaled(volume, exponent, weights))
    return bound.Row(exponent, weights, round(max(scaled(peak, exponent, np.array(weights)), 1), 1))


def every_shape():
    named = shapes.CALIBRATION | {f"v{seed}": shapes.varied(seed) for seed in range(VARIED)}
    named |= shapes.SECOND_CALIBRATION
    return [*named.items(), *((f"s{seed}", shapes.structured(seed)) for seed in range(STRUCTURED))]


def cases_by_number(number, folder):
    return cases_of(*every_shape()[number], folder, number)


def main(folder):
    numbers = range(len(every_shape()))
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        by_shape = list(pool.map(cases_by_number, numbers, [folder] * len(numbers)))
    groups = {}
    for case in (case for cases in by_shape for case in cases):
        groups.setdefault(kind := case[0].main_kind, []).append(case)
        if kind in ("linear bricks, full", "linear bricks, reduced"):
            groups.setdefault("linear bricks, unknown", []).append(case)
    for kind in sorted(groups):
        print(f'    "{kind}": Row{tuple(fit(kind, groups[kind]))},', flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

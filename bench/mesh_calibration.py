"""Fit the estimate of the mesh's error: `python bench/mesh_calibration.py FOLDER`.

It solves every shape of `tests/shapes.py` that is not held out, with each element at several sizes,
and writes `jaxrel/fe/mesh_error/calibration.json`. The results stay in FOLDER, so a second run
only fits. The first takes about 25 minutes on two cores.
"""

import json
import os
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from operator import itemgetter
from pathlib import Path
from subprocess import CalledProcessError

from common import ROOT  # isort: skip  (first, since it limits the threads of NumPy)

import numpy as np
from scipy.optimize import brentq

from jaxrel.core.errors import InputError
from jaxrel.fe.components import largest_von_mises
from jaxrel.fe.field import Layout, StressField
from jaxrel.fe.maps import at_element_nodes
from jaxrel.fe.reading import read_stress
from jaxrel.part.mesh_error import estimate, sample
from jaxrel.part.mesh_error.patch import Patch
from jaxrel.part.mesh_error.signs import Signs
from jaxrel_kernels.mechanics import elements
from weakest_link import hazard_with_scipy

sys.path.append(str(ROOT / "tests"))
import shapes

VARIED, STRUCTURED = 72, 36  # shapes of random proportions
HAZARDS = 3e-2, 1e-3, 1e-6  # at the allowable load, which give powers from 5 to 80
MOST_NODES, MOST_ERROR = 7000, 1.5
NETWORKS, UNITS, STEPS, BATCH, PENALTY = 4, 24, 7000, 256, 7e-5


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
    own = patch.corner_stress(field.values)
    return sample.sample_of(patch, field.values, own, risk, stands_for)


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
            for field in fields_of(done.parent, with_listing=(k + seed) % 3 == 0):
                for (load, risk), right in zip(risks(field), converged, strict=True):
                    cases.append((sample_of(field, risk), load / right - 1))
        (folder / "cases.pickle").write_bytes(pickle.dumps(cases))
    return [c for c in pickle.loads((folder / "cases.pickle").read_bytes()) if c[-1] < MOST_ERROR]


def fit(cases, seed):
    import jax
    import jax.numpy as jnp
    import optax

    def misfit(fitted, nodes, error):
        found = estimate.log_error(estimate.shortfalls(fitted, nodes, jnp), nodes, jnp)
        # Differences count under 3% and ratios above it. The unsafe side counts more.
        gap = jnp.arcsinh(found / 0.03) - jnp.arcsinh(jnp.log1p(error) / 0.03)
        return gap**2 * jnp.where(error > 0.05, 2.0, 1.0)

    def loss(fitted, batch):
        misfits = jax.vmap(misfit, (None, 0, 0))(fitted, *batch)
        return misfits.mean() + PENALTY * sum((part**2).sum() for part in fitted.values())

    rng, signs, classes = (
        np.random.default_rng(seed),
        len(Signs._fields),
        len(sample.ELEMENT_CLASSES),
    )
    inputs = {"first_from_signs": signs, "first_from_mean_signs": signs, "first_from_whole": 4}
    inputs |= {
        "first_from_class": classes,
        "second_from_first": UNITS,
        "second_from_class": classes,
    }
    fitted = {name: rng.normal(0, 0.2, (count, UNITS)) for name, count in inputs.items()}
    fitted |= {
        "to_weights": np.zeros((UNITS, signs)),
        "weights_by_class": np.zeros((classes, signs)),
    }
    rate = optax.warmup_cosine_decay_schedule(0, 0.01, 200, STEPS)
    optimiser = optax.chain(optax.clip_by_global_norm(3.0), optax.adam(rate))
    state, columns = optimiser.init(fitted), jax.tree.map(lambda *each: np.array(each), *cases)

    @jax.jit
    def step(fitted, state, batch):
        updates, state = optimiser.update(jax.grad(loss)(fitted, batch), state)
        return optax.apply_updates(fitted, updates), state

    for _ in range(STEPS):
        rows = rng.integers(len(cases), size=BATCH)
        fitted, state = step(fitted, state, jax.tree.map(itemgetter(rows), columns))
    return {name: np.round(np.asarray(part, float), 3).tolist() for name, part in fitted.items()}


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
        cases = [case for own in by_shape for case in own]
        networks = list(pool.map(fit, [cases] * NETWORKS, range(NETWORKS)))
    text = "[\n" + ",\n".join(json.dumps(own, separators=",:") for own in networks) + "\n]\n"
    (ROOT / "jaxrel/fe/mesh_error/calibration.json").write_text(text)
    print(f"Fitted to {len(cases):,} cases of {len(by_shape)} shapes.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

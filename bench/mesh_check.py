"""The mesh check.

The shapes are the six of `tests/shapes.py` that are held out, and eight more of random proportions.
The bound was fitted to none of them. Each is meshed with seven elements, from 1 or 2 up to 16 along
a quarter circle of its notch, and solved by CalculiX. The true error is that of the allowable load
for pf 0.001 in SG iron, against a fine mesh of quadratic elements. For strain-life, it is that of
the peak von Mises stress. With `coarse`, each mesh is paired with that of the same element at half
its fineness, unless the two are too alike. A mesh is caught if its stresses are raised or it is
refused. The last column is the largest error that remains in a mesh that is not caught.

The times are for the weakest link's bars, and include the hot regions.
"""

import itertools
import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from subprocess import CalledProcessError
from unittest.mock import patch

import numpy as np

import jaxrel as jr
from common import CORES, ROOT, Row
from jaxrel.fe.components import largest_von_mises
from jaxrel.part.volume import VolumeAssessment
from weakest_link import bar, pf

sys.path.append(str(ROOT / "tests"))
import shapes

AS_MESHED = {"mesh_correction": False}
FINENESS = {True: (1, 2, 4), False: (2, 4, 8, 16)}  # for quadratic and for linear elements


def weakest_link(file, **options):
    model = jr.WeakestLink(
        file, material="sg-iron", tolerance=0.02, symmetry=1, **AS_MESHED, **options
    )
    return jr.estimate(jr.Problem(model, {"load": 1.0, "R": 0.1, "cycles": 1e7}))


def strain_life(file):
    load = 150 / largest_von_mises(jr.read_stress(file).values)
    model = jr.StrainLife(file, material="a216-wcb", **AS_MESHED)
    return jr.estimate(jr.Problem(model, {"load": load, "R": -1.0})), load


def outcome(result, error):
    return (
        error,
        result.details["mesh_error"],
        any("`mesh_correction` is off" in text for text in result.warnings),
    )


def outcomes_of(shape, folder):
    """For each group of meshes: the true error, the estimate and whether it is caught."""
    element = shapes.finest_element(shape)
    converged = shapes.solved(shape, shapes.meshed(shape, element, shape.finest), element, folder)
    right, right_peak = weakest_link(converged).details["allowable_load"], strain_life(converged)[1]
    for element in shapes.elements_of(shape):
        is_quadratic, coarse = element in shapes.QUADRATIC, None
        group = f"{'Quadratic' if is_quadratic else 'Linear'} "
        group += "tets" if element in shapes.TETS else "bricks"
        # A structured mesh has at least two cells round its notch.
        for fineness in np.array(FINENESS[is_quadratic]) * (
            2 if shape.mapping and is_quadratic else 1
        ):
            mesh = shapes.meshed(shape, element, fineness, most_layers=8)
            try:
                file = shapes.solved(shape, mesh, element, folder / f"{element}-{fineness}", True)
                runs = {group: weakest_link(file)}
            except (CalledProcessError, jr.InputError):  # a very coarse curved element may fold
                continue
            runs["Stress at integration points"] = weakest_link(file.with_suffix(".dat"))
            if coarse:
                with suppress(jr.InputError):  # the two are too alike
                    runs["With `coarse`"] = weakest_link(file, coarse=coarse)
            for name, result in runs.items():
                yield name, outcome(result, result.details["allowable_load"] / right - 1)
            result, load = strain_life(file)
            yield "Strain-life", outcome(result, load / right_peak - 1)
            coarse = file


def counted(outcomes):
    error, bound, is_caught = map(np.array, zip(*outcomes, strict=True))
    is_good, every = np.abs(error) < 0.02, np.ones(len(error), bool)
    tests = (error <= bound, every), (bound < 0.05, is_good), (is_caught, is_good)
    tests += ((is_caught, error > 0.1),)
    counts = [f"{hit[among].sum()} of {among.sum()}" for hit, among in tests]
    return [*counts, f"{error[~is_caught].max(initial=0):.0%}"]


def added_time(side):
    field, spent, shares = bar(side), [], []

    def timed(*arguments, usual=VolumeAssessment.hot_places):
        started = time.perf_counter()
        places = usual(*arguments)
        spent.append(time.perf_counter() - started)
        return places

    with patch.object(VolumeAssessment, "hot_places", timed):
        for _ in range(3):
            spent.clear()
            shares.append((pf(field).seconds.run, sum(spent)))
    whole, check = min(shares)
    what = f"Time that it adds, {side**3:,} elements"
    return Row(what, f"{check:.2f} s to {whole - check:.2f} s", check / (whole - check), most=0.25)


def listed(number):
    shape = [*shapes.HELD_OUT.values(), *shapes.held_out_at_random()][number]
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        return list(outcomes_of(shape, Path(folder)))


def measure():
    yield added_time(46)
    yield added_time(100)
    groups, numbers = {}, range(len(shapes.HELD_OUT) + len(shapes.held_out_at_random()))
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        for name, outcome in itertools.chain(*pool.map(listed, numbers)):
            groups.setdefault(name, []).append(outcome)
    header = ["", "Error within the bound", "Bound under 5%, of those within 2%"]
    header += ["Caught, of those", "Caught, of those over 10% too high", "Error that remains"]
    yield header, [[name, *counted(groups[name])] for name in sorted(groups)]

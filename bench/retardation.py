"""Retardation.

The peer is `cycles.c`, threaded and vectorised C that grows centre cracks cycle by cycle with
Willenborg's rule. The timed block has 1,000 random cycles with three overloads. The median life
is as in each row, and C, the load and the initial size are random. jaxrel is timed through
`monte_carlo`, once its kernels are compiled. The seeded blocks have 20 to 2,000 cycles, any shutoff
from 2.2 to 3.5, and lives from 3 to 3,000 blocks.
"""

import csv
import ctypes
import subprocess
import sys
import tempfile
from pathlib import Path

from common import ROOT, SHARED, Row, faster, peak_megabytes, seconds  # isort: skip

import jax
import numpy as np

import jaxrel as jr

sys.path.append(str(ROOT / "tests"))
from cycle_by_cycle import MODEL, PLATE, WILLENBORG, random_block, spectrum_of

ON_THE_PEAK = {"R": [0, 0.999], "dKth": [1, 0.001]}  # a threshold of 1 on the peak of K
TRIALS, LIFE = 40, 1e6


def peer(folder):
    flags = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp -fPIC -c".split()
    subprocess.run(["cc", *flags, SHARED / "speed/cycles.c"], cwd=folder, check=True)
    subprocess.run("cc -shared -fopenmp cycles.o -lm -o c.so".split(), cwd=folder, check=True)
    library = ctypes.CDLL(str(Path(folder, "c.so")))

    def lives(valleys, peaks, x, threshold=0.0):
        rule = x["yield_strength"], x["zone_factor"], x["shutoff"]
        constants = [x["m"], x["gamma"], threshold, *rule, x["width"], x["af"], 1e9]
        samples = np.broadcast_arrays(*map(np.atleast_1d, (x["C"], x["a0"], x.get("load", 1))))
        given = constants, *samples, valleys, peaks, np.zeros(len(samples[0]))
        arrays = [np.array(a, float) for a in given]
        first, C, a0, load, *rest = (a.ctypes for a in arrays)
        count, length = ctypes.c_long(len(samples[0])), ctypes.c_long(len(peaks))
        library.lives(first, count, C, a0, load, length, *rest)
        return arrays[-1]

    return lives


def retarded(valleys, peaks, **keys):
    return jr.CrackGrowth(
        **MODEL, spectrum=spectrum_of(valleys, peaks), retardation="willenborg", **keys
    )


def worst(what, errors, most):
    errors = 100 * np.ravel(errors)
    found = f"{errors.min():+.2f}% to {errors.max():+.2f}% in {len(errors)} lives"
    return Row(f"{what}, in %", found, np.abs(errors).max(), most=most)


def against_easigrow():
    folder = SHARED / "data/service/easigrow"
    for row in csv.DictReader((folder / "reference_lives.csv").read_text().splitlines()):
        loads = 60 * np.loadtxt(folder / row["sequence"])
        loads = np.append(loads, loads[0])
        rises = np.flatnonzero(np.diff(loads) > 0)
        x, keys = PLATE, {"spectrum": spectrum_of(loads[rises], loads[rises + 1])}
        if row["rso"]:
            x = x | WILLENBORG | {"shutoff": float(row["rso"])}
            x["zone_factor"], keys["retardation"] = float(row["alpha"]) ** 2, "willenborg"
        life = jr.CrackGrowth(**MODEL, **keys, threshold=ON_THE_PEAK)(**x).life
        yield life / len(rises) / float(row["blocks_to_15mm"]) - 1


def seeded_errors(lives, seed):
    rng = np.random.default_rng(seed)
    block = random_block(rng, int(20 * 100 ** rng.random()))
    x = PLATE | WILLENBORG | {"shutoff": rng.uniform(2.2, 3.5), "zone_factor": rng.uniform(1, 6)}
    blocks = 3 * 1000 ** rng.random(8)
    constants = x["C"] * lives(*block, x, 1.0) / (blocks * len(block[0]))
    model = retarded(*block, threshold=ON_THE_PEAK)
    with jax.enable_x64():
        ours = jax.jit(jax.vmap(lambda C: model(**x | {"C": C}).life))(constants)
    return np.asarray(ours) / lives(*block, x | {"C": constants}, 1.0) - 1


def timed_problem(C, **keys):
    block = random_block(np.random.default_rng(0), 1000)
    random = {"C": jr.LogNormal(mean=C, cov=0.2), "load": jr.Normal(1, 0.03)}
    random |= {"a0": jr.Normal(5e-3, 3e-4), "cycles": LIFE}
    return block, jr.Problem(retarded(*block, **keys), PLATE | WILLENBORG | random)


def against_c(what, lives, C, samples, least, **keys):
    (block, problem), rng = timed_problem(C, **keys), np.random.default_rng(1)
    drawn = {"C": rng.lognormal(np.log(C), 0.2, 512), "load": rng.normal(1, 0.03, 512)}
    x = PLATE | WILLENBORG | drawn | {"a0": rng.normal(5e-3, 3e-4, 512)}
    jobs = lambda: jr.monte_carlo(problem, samples=samples), lambda: lives(*block, x)
    rates = np.array([samples, 512]) / seconds(*jobs, rounds=2)
    return faster(f"{what}, against cycles.c", *rates, least, "lives")


def speeds(lives):
    C = float(PLATE["C"] * lives(*timed_problem(1)[0], PLATE | WILLENBORG)[0] / LIFE)
    yield against_c("Every cycle of 200,000", lives, 5 * C, 4096, 1, skip_blocks=False)
    yield against_c("A million cycles, with blocks skipped", lives, C, 2**15, 30)
    problem = "r.timed_problem({}, skip_blocks=False)[1]"
    call = f"import retardation as r; r.jr.monte_carlo({problem}, samples=64)"
    short, long = (peak_megabytes(call.format(C * factor))[0] for factor in (100, 10))
    found = f"{long:,.0f} against {short:,.0f} MB"
    yield Row("Peak memory, at ten times the life", found, long / short, most=1.1)


def measure():
    yield worst("Against easigrow 2.0.1", [*against_easigrow()], 0.5)
    with tempfile.TemporaryDirectory() as folder:
        lives = peer(folder)
        yield worst(
            "Seeded blocks, against cycles.c", [seeded_errors(lives, s) for s in range(TRIALS)], 1
        )
        yield from speeds(lives)

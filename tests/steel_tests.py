"""The 316H tests: fit the 14 specimens whose flaw was measured, and predict the other 46."""

from typing import NamedTuple

import jax
import numpy as np

import jaxrel as jr
from jaxrel.fitting.tables.choice import fit_table

FINAL_SIZE = 2540  # um, the specimen's radius


class Predicted(NamedTuple):
    """`lives` and the `others` that were measured are by peak stress."""

    growth: jr.Fit
    sizes: jr.Fit
    lives: dict
    others: dict
    run_outs: np.ndarray


def predicted(folder):
    path, column = folder / "defects14.csv", "sqrt_area_ref_um"
    growth = fit_table(path, {"final_size": FINAL_SIZE}, model="defect-growth", column=column)
    sizes = fit_table(path, {"volume": 1}, model="defects", column=column)
    fitted, tests = (
        np.genfromtxt(folder / name, delimiter=",", names=True, dtype=None, encoding="utf-8")
        for name in ("defects14.csv", "tests60.csv")
    )
    tests = tests[~np.isin(tests["specimen"], fitted["specimen"])]

    def life(size, C, m, span):
        """Every crack began at the surface, so the largest flaw is taken as a half circle."""
        radius = 1e-6 / np.sqrt(np.pi / 2)
        start, Y = radius * jax.numpy.clip(size, 1, FINAL_SIZE - 1), 0.65 * (np.pi / 2) ** 0.25
        return jr.CrackGrowth()(a0=start, af=radius * FINAL_SIZE, C=C, m=m, Y=Y, stress_range=span)

    inputs = {"size": sizes.population["largest"], "C": growth.inputs["C"], "m": growth.inputs["m"]}
    lives = {
        peak: jr.monte_carlo(jr.Problem(life, inputs | {"span": 0.9 * peak}), samples=10**6).life
        for peak in (450, 300)
    }
    others = {peak: tests["Nf"][tests["smax"] == peak] for peak in lives}
    return Predicted(growth, sizes, lives, others, tests[tests["runout"] == 1])

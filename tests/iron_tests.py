"""Simulated fatigue tests of the SG iron of the weakest-link model."""

import numpy as np
from scipy import stats


def simulated_tests(count, stresses, seed=0):
    """Lives from the paper's closed form for n = 2."""
    x0 = stats.beta(3.3, 19).rvs(count, np.random.default_rng(seed)) ** 0.5
    stress, g = np.resize(stresses, count), 0.9 / 0.941
    xt = 105 / stress
    gap, xc = np.maximum(x0 - xt, 1e-30), xt * g / 0.33
    work = 2 * np.log((xc - xt) / gap) - 2 * xc / (xc - xt) + 2 * x0 / gap
    life = work / (5.9e-5 * (0.33 / (1 - 0.33 / g) / xt) ** 2)
    return stress[life > 0], np.minimum(life, 1e7)[life > 0], life[life > 0] > 1e7

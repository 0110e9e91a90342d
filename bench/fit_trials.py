"""Fits: coverage and the test of fit.

Each row fits many seeded samples from a known law. "Covered" is the share of the 95% intervals
`ci95` that hold the true value, for the parameter where it is least and where it is most. "Called
poor" is the share of these clean samples that the test of fit rejects. With 1,000 trials, a
coverage has a standard error of 0.7%.
"""

import math
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from scipy import stats

import jaxrel as jr
from common import CORES, ROOT

sys.path.append(str(ROOT / "tests"))

from iron_tests import simulated_tests

TRIALS = 1000


def of(family, law, size, truth, censored=0.0, **keys):
    def trial(random):
        values, stop = law.rvs(size, random_state=random), law.isf(censored)
        ran_out = values > stop
        return jr.fit_distribution(np.minimum(values, stop), ran_out, families=[family], **keys)

    return trial, truth


def entered(random):
    lives, entry = 100 * random.weibull(2.5, 80), random.uniform(0, 80, 80)
    lives, entry = lives[lives > entry], entry[lives > entry]
    stop = entry + 70
    return jr.fit_distribution(
        np.minimum(lives, stop), lives > stop, entry=entry, families=["weibull"]
    )


def mixed(random):
    is_film = random.random(200) < 0.2
    values = np.where(is_film, 200 * random.weibull(8, 200), 300 * random.weibull(25, 200))
    return jr.fit_distribution(values, families=["weibull-mixture"])


def known_shape(random):
    lives = 100 * random.weibull(2, 20)
    return jr.fit_distribution(np.minimum(lives, 60), lives > 60, shape=2)


def sn_curve(random):
    stress = np.repeat([300, 260, 220, 190], 5)
    lives = 10 ** (20 - 6 * np.log10(stress) + random.normal(0, 0.2, 20))
    return jr.fit_sn_curve(stress, np.minimum(lives, 3e6), lives > 3e6, fatigue_limit=False)


def staircase(random):
    levels, ran_out = [200.0], []
    for strength in 200 * random.lognormal(0, 0.06, 50):
        ran_out.append(strength > levels[-1])
        levels.append(levels[-1] + (10 if ran_out[-1] else -10))
    return jr.fit_staircase(levels[:-1], ran_out)


def scan(random):
    sizes = stats.genpareto.rvs(0.1, 50, 30, random.poisson(300), random_state=random)
    return jr.fit_defects(sizes, threshold=50, tail="pareto", volume=100)


def maxima(random):
    return jr.fit_defects(random.gumbel(100, 20, 24), data="largest", volume=100)


def maxima_by_ratio(random):
    fit = maxima(random)
    return replace(fit, ci95=fit.ci95_likelihood or {})


def defect_growth(random):
    span, size = random.choice([200, 300, 400], 30), random.uniform(100, 700, 30)
    rate = math.sqrt(math.pi / 2) * 1e-11 * (0.65 * span * math.sqrt(math.pi)) ** 3
    lives = 2 * ((size * 1e-6) ** -0.5 - 3e-3**-0.5) / rate * random.lognormal(0, 0.3, 30)
    return jr.fit_defect_growth(span, lives, size, final_size=3000)


def crack_growth(random):
    a, (u, v) = np.linspace(0.002, 0.02, 6), random.normal(size=(2, 12))
    curves = [
        (a, (a**e - a[0] ** e) / (e * C * (100 * np.pi**0.5) ** (2 - 2 * e)))
        for C, e in zip(np.exp(-25 - 0.45 * u + 0.6 * v), 1 - (3 + 0.15 * u) / 2, strict=True)
    ]
    return jr.fit_crack_growth(curves, stress_range=100)


def weakest_link(random):
    tests = simulated_tests(60, [220.0, 260, 300], random)
    return jr.fit_weakest_link(*tests, R=0.1, volume=340, free=list(IRON))


IRON = {"alpha": 2.3, "Sth": 105, "C_over_aM": 5.9e-5}
LEVEL = {"largest_in_1000_volumes": stats.gumbel_r.isf(1e-3, 100, 20)}
WEIBULL, SHAPE = stats.weibull_min(2, scale=100), {"shape": 2, "scale": 100}
CASES = {
    "Weibull, 20 lives": of("weibull", WEIBULL, 20, SHAPE),
    "Weibull, 40 lives, 40% run-outs": of("weibull", WEIBULL, 40, SHAPE, 0.4),
    "Weibull, about 65 lives with delayed entry": (entered, {"shape": 2.5, "scale": 100}),
    "Weibayes, 20 lives, 70% run-outs": (known_shape, {"scale": 100}),
    "Lognormal, 15 lives": of("lognormal", stats.lognorm(0.5), 15, {"mu": 0, "sigma": 0.5}),
    "Gamma, 40 values": of("gamma", stats.gamma(3, scale=2), 40, {"shape": 3, "scale": 2}),
    "GEV, 100 values": of(
        "gev", stats.genextreme(-0.1, 50, 10), 100, {"location": 50, "scale": 10, "shape": 0.1}
    ),
    "Two Weibulls, 200 strengths": (
        mixed,
        {"share": 0.2, "shape_1": 8, "scale_1": 200, "shape_2": 25, "scale_2": 300},
    ),
    "S-N curve, 20 tests with run-outs": (sn_curve, {"A": 20, "k": 6, "std": 0.2}),
    "Staircase, 50 tests": (staircase, {"median": 200, "sigma": 0.06}),
    "Pareto tail, 300 pores": (scan, {"shape": 0.1, "scale": 30, "count": 300}),
    "Largest defects, 24 sections": (maxima, {"location": 100, "scale": 20}),
    "Their largest in 1,000 volumes, by `ci95_likelihood`": (maxima_by_ratio, LEVEL),
    "The same, by the formula of ASTM E2283": (maxima, LEVEL),
    "Growth from defects, 30 tests": (
        defect_growth,
        {"C": 1e-11, "m": 3, "scatter": 0.3 / math.log(10)},
    ),
    "Weakest link, 60 tests": (weakest_link, IRON),
    "Paris constants, 12 specimens": (
        crack_growth,
        {"ln_C_mean": -25, "ln_C_std": 0.75, "m_mean": 3, "m_std": 0.15, "correlation": -0.6},
    ),
}


def shares(name, trials=TRIALS):
    """The coverage of each parameter, and the share of fits that are called poor."""
    (trial, truth), random = CASES[name], np.random.default_rng(0)
    fits = [trial(random) for _ in range(trials)]
    covered = {
        key: np.mean([f.ci95[key][0] <= value <= f.ci95[key][1] for f in fits if key in f.ci95])
        for key, value in truth.items()
    }
    return covered, np.mean([bool(fit.goodness and fit.goodness.rejected) for fit in fits])


def measure():
    rows = []
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        found = list(pool.map(shares, reversed(CASES)))  # the slowest first
    for name, (covered, poor) in zip(CASES, reversed(found), strict=True):
        least, most = min(covered.values()), max(covered.values())
        if least < 0.93 or most > 0.97 or poor > 0.05:
            print(f"Missed: {name}: {covered}, {poor}", file=sys.stderr)
        span = " to ".join(dict.fromkeys(f"{share:.1%}" for share in (least, most)))
        rows.append([name, span, f"{poor:.1%}"])
    yield ["Fit", "Covered", "Called poor"], rows

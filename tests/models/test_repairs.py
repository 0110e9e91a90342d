"""Repairs and sizing errors, against parts that are inspected one by one."""

import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
from support import asks, slow_after

TIMES, SERVICE, FINAL = np.arange(1, 8) * 5e4, 4e5, 0.02
CRACK = {"m": 3, "a0": 1e-3, "af": FINAL, "stress_range": 100, "cycles": SERVICE}
CRACK |= {"C": jr.LogNormal(mu=np.log(4e-11), sigma=0.3)}
POD = {"inspections": TIMES, "pod": jr.LogNormal(mu=np.log(4e-3), sigma=0.6)}


def simulated(misses, repaired, repair_size=0.0, sizing_error=0.0, parts=400_000):
    rng = np.random.default_rng(0)
    speed = rng.lognormal(np.log(4e-11), 0.3, parts) * (100 * np.pi**0.5) ** 3 / 2
    root, luck = np.full(parts, 1e-3**-0.5), rng.random(parts)  # 1 / sqrt(a) falls steadily
    has_failed = np.zeros(parts, bool)
    for span in np.diff([0, *TIMES, SERVICE]):
        root -= speed * span
        has_failed |= root <= FINAL**-0.5
        a = root.clip(1) ** -2
        chance = stats.norm.cdf(np.log(a / 4e-3) / 0.6)
        if repair_size:
            chance *= stats.norm.cdf(np.log(a / repair_size) / sizing_error)
        is_found = luck < chance
        root[is_found] = repaired**-0.5
        luck = np.where(is_found | (misses == "independent"), rng.random(parts), luck)
    return has_failed.mean()


@pytest.mark.parametrize("misses", slow_after(1, ["persistent", "independent"]))
def test_a_repair_that_leaves_a_crack(misses):
    model = jr.CrackGrowth(**POD, misses=misses)
    result = jr.monte_carlo(jr.Problem(model, CRACK | {"a0_repaired": 3e-3}), samples=40_000)
    right = simulated(misses, 3e-3)
    assert right > 2 * simulated(misses, 1e-9)
    assert result.pf == pytest.approx(right, rel=3.5 * result.cov)


def test_a_crack_that_is_measured_as_small_stays():
    sizing = {"repair_size": 6e-3, "sizing_error": 0.3}
    model = jr.CrackGrowth(**POD, misses="independent", **sizing)
    result = jr.monte_carlo(jr.Problem(model, CRACK), samples=40_000)
    right = simulated("independent", 1e-9, **sizing)
    assert right > 1.5 * simulated("independent", 1e-9)
    assert result.pf == pytest.approx(right, rel=3.5 * result.cov)


@pytest.mark.slow
def test_a_rare_failure_after_a_repair_is_found_by_auto():
    model = jr.CrackGrowth(**POD, misses="independent")
    inputs = CRACK | {"C": jr.LogNormal(mu=np.log(1.1e-11), sigma=0.2), "a0_repaired": 6e-3}
    problem = jr.Problem(model, inputs)
    plain, weighted = jr.monte_carlo(problem, cov=0.05), jr.importance_sampling(problem)
    assert 1e-5 < plain.pf < 1e-2
    assert weighted.pf == pytest.approx(plain.pf, rel=3.5 * np.hypot(plain.cov, weighted.cov))


def test_what_a_repair_needs():
    with asks("repair_size needs sizing_error"):
        jr.CrackGrowth(**POD, repair_size=5e-3)
    with asks("no effect without repair_size"):
        jr.CrackGrowth(**POD, sizing_error=0.2)
    with asks("a0_repaired"):
        jr.estimate(jr.Problem(jr.CrackGrowth(), CRACK | {"a0_repaired": 1e-3}))
    model = jr.CrackGrowth(**POD, misses="independent", risk_limit=1e-3)
    with asks("no risk_limit"):
        jr.estimate(jr.Problem(model, CRACK | {"a0_repaired": 1e-3}))

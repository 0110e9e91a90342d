import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
from jaxrel.probability.joint import Joint
from support import assert_within_error

pytestmark = pytest.mark.usefixtures("x64")


def normal_correlation(a, b, pearson):
    return Joint.of({"a": a, "b": b}, {("a", "b"): pearson}).factor[1, 0]


@pytest.mark.parametrize("pearson", [-0.75, 0.3, 0.9995])
def test_closed_forms(pearson):
    law, flat = jr.LogNormal(mean=10, cov=0.5), jr.Uniform(low=0, high=1)
    expected = np.log1p(pearson * 0.25) / np.log1p(0.25)
    assert normal_correlation(law, law, pearson) == pytest.approx(expected, abs=1e-11)
    expected = 2 * np.sin(np.pi * pearson / 6)
    assert normal_correlation(flat, flat, pearson) == pytest.approx(expected, abs=1e-10)


def test_samples_carry_the_correlation():
    inputs = {"R": jr.Normal(5, 1), "x": jr.Uniform(low=0, high=1), "S": jr.Normal(2, 1)}
    problem = jr.Problem(lambda R, x, S: R - S, inputs, {"S": {"R": 0.5}})
    assert_within_error(jr.monte_carlo(problem, samples=4e6), stats.norm.sf(3))


def test_an_unattainable_correlation_names_its_pair_and_range():
    law = jr.LogNormal(mean=1, cov=1)
    with pytest.raises(jr.InputError, match=r"a and b cannot be -0\.8.*-0\.5 to 1"):
        normal_correlation(law, law, -0.8)


def test_a_contradiction_names_only_its_variables():
    pairs = {("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9, ("a", "d"): 0.1}
    with pytest.raises(jr.InputError, match="among a, b, c contradict"):
        Joint.of(dict.fromkeys("abcd", jr.Normal(0, 1)), pairs)

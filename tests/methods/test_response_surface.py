import numpy as np
import pytest

import jaxrel as jr
from jaxrel.engine.cut_surface import CutSurface
from support import assert_within_error, compilations

PAIR = {"a": jr.Normal(0, 1), "b": jr.Normal(0, 1)}


@pytest.mark.parametrize(
    "points", [3, 7, *(pytest.param(n, marks=pytest.mark.slow) for n in (5, 9))]
)
def test_it_is_exact_for_a_parabola_and_counts_its_runs(points):
    calls = []

    def margin(a, b):
        calls.append(a)
        return 2.5 - (a + b) / 2**0.5 + 0.1 * (a - b) ** 2

    result = jr.response_surface(jr.Problem(margin, PAIR, black_box=True), points=points, starts=1)
    assert_within_error(result, 0.0042073055)
    assert_within_error(result.estimates["monte-carlo"], 0.0042073055)
    assert result.estimates["form"].beta == pytest.approx(2.5, abs=1e-4)
    assert result.estimates["sorm"].pf == pytest.approx(0.00425569, rel=1e-3)
    assert result.details["surface"]["evaluations"] == 2 * (points - 1) + 1
    assert result.evaluations == len(calls) - 1 < 70
    assert not result.warnings


@pytest.mark.slow
def test_a_new_surface_compiles_nothing():
    def run(level):
        return jr.response_surface(
            jr.Problem(lambda a, b, k: k - a - 0.1 * b**2, PAIR | {"k": level})
        )

    run(2.0)
    with compilations() as seen:
        run(2.2)
    assert not seen


@pytest.mark.slow
def test_it_notices_what_it_cannot_fit():
    inputs = {"x": jr.Normal(0, 1, count=3)}
    for formula, word in (("3 - x[2] + 2*(x[0]*x[1])**2", "interact"), ("3 - abs(x[0])", "rivals")):
        problem = jr.Problem(jr.Expression(formula), inputs)
        assert word in jr.response_surface(problem, direct=0).warnings[0]
        assert "direct" in jr.response_surface(problem).warnings[0]


def test_a_high_power_does_not_run_away():
    nodes = np.arange(-4.0, 5)
    surface = CutSurface(np.array([1 - np.exp(-(nodes**2)), -np.tanh(nodes)]), 4.0)
    far = surface.terms(np.array([[-9.0, -9.0], [9.0, 9.0]]))
    np.testing.assert_allclose(far, [[1, 1], [1, -1]], atol=0.1)

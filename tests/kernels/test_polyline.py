import jax
import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

from jaxrel_kernels.compiling.fences import kept
from jaxrel_kernels.mechanics.polyline import polyline


@pytest.mark.parametrize(("rows", "least_gap"), [(2, 0.1), (9, 0.1), (60, 0.1), (60, 1e-6)])
def test_each_way_gives_the_same_lines(x64, rows, least_gap):
    random = np.random.default_rng(rows)
    knots = np.cumsum(np.append(random.uniform(0.1, 1, rows - 1), least_gap))
    values = np.cumsum(np.diff(knots, prepend=0) * random.normal(size=rows))
    x = np.append(knots, random.uniform(knots[0] - 5, knots[-1] + 5, 2000))
    np.testing.assert_allclose(polyline(x, knots, values), np.interp(x, knots, values), atol=1e-7)
    line = make_interp_spline(knots, values, k=1)(x)
    np.testing.assert_allclose(polyline(x, knots, values, extends=True), line, atol=1e-7)
    assert np.isnan(polyline(np.array(np.nan), knots, values))


def test_a_kept_value_and_its_slope_are_unchanged():
    assert jax.value_and_grad(lambda x: kept({"a": 3 * x})["a"])(2.0) == (6, 3)

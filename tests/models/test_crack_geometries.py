"""Geometry factors against other sources, and the ends that they give."""

import jax
import numpy as np
import pytest
from scipy import integrate

import jaxrel as jr
from jaxrel.models.crack_growth.geometries import GEOMETRIES

pytestmark = pytest.mark.usefixtures("x64")
PARIS = {"C": 1e-11, "m": 3.0, "stress_range": 100.0, "a0": 1e-3}
PLATE = {"c0": 1.5e-3, "thickness": 0.01, "width": 0.2}
BENDING, HOLE = {"bending_share": 1.0}, {"hole_diameter": 2.0, "width": 7.2}
NEW = {
    "compact": {"a0": 0.012, "width": 0.05, "stress_range": 20.0, "af": 0.03},
    "round-bar": {"diameter": 0.02, "bending_share": 0.5, "af": 0.008},
    "surface-crack": PLATE | {"bending_share": 0.5, "af": 0.006},
    "corner-crack": PLATE | {"af": 0.006},
    "hole-one-corner-crack": PLATE | {"hole_diameter": 0.02, "af": 0.006},
    "hole-two-corner-cracks": PLATE | {"hole_diameter": 0.02, "af": 0.006},
}


def factor(geometry, size, **x):
    return np.asarray(GEOMETRIES[geometry].factor(x, jax.numpy.asarray(size)))


def run(geometry, inputs):
    return jr.estimate(jr.Problem(jr.CrackGrowth(geometry=geometry), PARIS | inputs))


@pytest.mark.parametrize(
    ("geometry", "size", "inputs", "solved", "most"),
    [
        ("surface-crack", [0.4, 0.8], {"width": 8} | BENDING, [0.496, 0.645], 1.07),
        ("surface-crack", [0.3, 0.2], {"width": 8} | BENDING, [0.284, 0.598], 1.07),
        ("corner-crack", [0.3, 0.3], {"width": 6}, [0.738, 0.750], 1.05),
        ("corner-crack", [0.5, 1.0], {"width": 2.5}, [1.220, 0.942], 1.37),
        ("hole-two-corner-cracks", [0.3, 0.3], HOLE | {"width": 16}, [1.851, 1.481], 1.08),
        ("hole-two-corner-cracks", [0.5, 0.8], HOLE, [2.221, 1.445], 1.11),
        ("hole-one-corner-crack", [0.5, 0.8], HOLE, [2.101, 1.343], 1.08),
        ("round-bar", 0.2, {}, 0.800, 1.05),
        ("round-bar", 0.35, BENDING, 0.701, 1.05),
    ],
)
def test_against_calculix(geometry, size, inputs, solved, most):
    """From bench/crack_geometries.py. No formula is 5% low, and the manual says how high."""
    ratio = factor(geometry, size, thickness=1.0, diameter=1.0, **inputs) / solved
    assert ((ratio > 0.95) & (ratio < most)).all()


def test_the_compact_specimen_has_the_values_of_astm_e399():
    for depth, f in ((0.45, 8.34), (0.5, 9.66), (0.55, 11.36)):
        Y = factor("compact", depth, width=1.0)
        assert Y * np.sqrt(np.pi * depth) == pytest.approx(f, abs=0.005)


def test_two_tips_grow_as_an_ode_solver_says():
    inputs = NEW["hole-one-corner-crack"]

    def slopes(a, state):
        Y = factor("hole-one-corner-crack", [a, state[0]], **inputs)
        rates = 1e-11 * (Y * 100 * np.sqrt(np.pi * a)) ** 3
        return [rates[1] / rates[0], 1 / rates[0]]

    right = integrate.solve_ivp(slopes, (1e-3, 6e-3), [1.5e-3, 0], rtol=1e-7, atol=1e-12).y[1, -1]
    assert run("hole-one-corner-crack", inputs).at_mean["life"] == pytest.approx(right, rel=1e-3)


def test_the_net_section_yields():
    plate = {"width": 0.1, "R": 0.5}
    ended = run("center-crack", plate | {"yield_strength": 400})
    right = run("center-crack", plate | {"af": 0.025}).at_mean["life"]  # half is left, at 200 MPa
    assert ended.at_mean["life"] == pytest.approx(right, rel=1e-6)
    random = run("center-crack", plate | {"yield_strength": jr.Normal(400, 10), "cycles": right})
    assert random.pf == pytest.approx(0.5, abs=2 * random.cov)
    assert random.events["net_section_yield"] > 0.99


def test_leaving_the_valid_range_is_told():
    assert not run("corner-crack", NEW["corner-crack"]).warnings
    assert "c/width" in run("corner-crack", NEW["corner-crack"] | {"width": 0.011}).warnings[0]
    assert "a/diameter" in run("round-bar", NEW["round-bar"] | {"af": 0.012}).warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("geometry", NEW)
def test_gradients_match_differences(geometry):
    x, model = PARIS | NEW[geometry], jr.CrackGrowth(geometry=geometry)
    life = jax.jit(lambda x: model(**x).life)
    for name, slope in jax.jit(jax.grad(life))(x).items():
        up, down = (float(life(x | {name: x[name] * (1 + step)})) for step in (1e-5, -1e-5))
        assert slope * x[name] == pytest.approx((up - down) / 2e-5, rel=1e-3, abs=1e-5 * up), name

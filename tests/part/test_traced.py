"""Gradients with respect to a part's stresses, nodes and volumes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as jr
from meshes import box
from support import asks, slow_after

POINTS, CELLS = box([10, 10, 20], (2, 2, 2), "hex20")
PORES = {"largest": jr.Gumbel(location=80, scale=20), "volume": 100}
PLAIN = {"symmetry": 1, "mesh_correction": False}
ROUGH = PLAIN | {"tolerance": 0.02}
DEFECTS = {"load": 170.0, "R": 0.0, "dKth": 3.5, "fatigue_range": 315.0}
IRON = {"load": 170.0, "R": -0.5, "cycles": 1e7}


def approx(value, **tolerance):
    return pytest.approx(float(value), **tolerance)


def shaped(a):
    """A bar that gets wider and tapered as `a` grows, and whose stress changes too."""
    x, y, z = POINTS.T
    points = jnp.stack([x * (1 + a * (1 + z / 40)), y * (1 - a / 3), z + 0 * a], axis=1)
    axial = (1 + x / 20) * (1 - a / 30 * (1 + z / 20))
    return points, jnp.outer(axial, np.array([0.1, 0, 1, 0, 0.2, 0]))


def field(a, what):
    (points, stress), (first_points, first_stress) = shaped(a), shaped(0.0)
    points = first_points if what == "stress" else points
    stress = first_stress if what == "points" else stress
    return jr.StressField.from_mesh(points, {"hex20": CELLS}, stress, "node")


def log_pf(model, inputs):
    return jnp.log(jr.estimate(jr.Problem(model, inputs)).pf)


LAWS = {
    "iron": lambda f: log_pf(jr.WeakestLink(f, material="sg-iron", **PLAIN), IRON),
    "defects": lambda f: log_pf(jr.Defects(f, population=PORES, **PLAIN), DEFECTS),
    "skin of iron": lambda f: log_pf(
        jr.WeakestLink(f, material="sg-iron", populations=[{"surface": True, "A0": 5}], **PLAIN),
        IRON,
    ),
    "iron, residual": lambda f: log_pf(
        jr.WeakestLink(f, material="sg-iron", residual={"file": f, "factor": -30}, **ROUGH), IRON
    ),
    "defects, residual": lambda f: log_pf(
        jr.Defects(f, population=PORES, residual={"file": f, "factor": 20}, **ROUGH),
        DEFECTS | {"load": 140.0, "mean_sensitivity": 0.3},
    ),
}


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize(
    ("law", "what"),
    [
        ("iron", "points"),
        ("defects", "points"),
        *slow_after(0, [(law, "both") for law in LAWS]),
    ],
)
def test_the_gradient_is_that_of_new_meshes(law, what):
    def at(a):
        return LAWS[law](field(a, what))

    value, slope = jax.value_and_grad(at)(0.0)
    assert float(value) == approx(at(0.0), abs=0.005)
    assert float(slope) == approx((at(0.1) - at(-0.1)) / 0.2, rel=0.03)


def test_strain_life():
    def at(a):
        model = jr.StrainLife(field(a, "stress"), material="a216-wcb", **PLAIN)
        return jnp.log(model(load=170.0, R=-1.0).life)

    assert float(jax.grad(at)(0.2)) == approx((at(0.201) - at(0.199)) / 2e-3, rel=1e-4)
    assert float(jax.jit(at)(0.3)) == approx(at(0.3))


@pytest.mark.parametrize("transformed", [lambda f: f, jax.jit])
def test_the_volumes_of_a_table(transformed):
    def pf(a):
        table = jr.StressField.from_points(jnp.array([a, 1.0]), jnp.array([100 / a, 50.0]))
        inputs = {"load": 1.0, "scale": 1000.0, "modulus": 2.0, "V0": 1.0}
        return jr.estimate(jr.Problem(jr.WeakestLink(table, law="weibull"), inputs)).pf

    assert float(transformed(jax.grad(pf))(1.0)) == approx(-0.01 * np.exp(-0.0125))


@pytest.mark.parametrize("law", slow_after(1, ["iron", "defects"]))
def test_a_reference_serves_under_jit(law):
    reference = field(0.0, "points")

    def at(a):
        points, stress = shaped(a)
        return LAWS[law](reference.varied(stress=1.05 * stress, points=points))

    assert float(jax.jit(at)(0.04)) == approx(at(0.04), abs=0.02)


def test_a_mesh_with_no_reference_is_used_only_as_it_is():
    def at(a, **keys):
        model = jr.WeakestLink(field(a, "points"), material="sg-iron", symmetry=1, **keys)
        return log_pf(model, IRON)

    with asks("mesh_correction=False"):
        jax.jit(at)(0.0)
    as_meshed = jax.jit(lambda a: at(a, mesh_correction=False))(0.2)
    assert float(as_meshed) == approx(at(0.2), abs=0.02)


@pytest.mark.slow
def test_with_random_inputs():
    def at(a):
        model = jr.WeakestLink(field(a, "points"), material="sg-iron", **PLAIN)
        problem = jr.Problem(model, IRON | {"load": jr.Normal(150, 10)})
        return jnp.log(jr.monte_carlo(problem, samples=500).pf)

    assert float(jax.grad(at)(0.0)) == approx((at(0.05) - at(-0.05)) / 0.1, rel=0.01)

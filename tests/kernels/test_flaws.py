import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special
from scipy.spatial.transform import Rotation

from jaxrel_kernels.mechanics import flaws, principal
from support import shared_json

pytestmark = pytest.mark.usefixtures("x64")
G = 0.9 / (1 - 0.059)
root = jax.jit(
    lambda s, cycles, n: flaws.critical_root(s / 105, cycles, g=G, rate=5.9e-5, toughness=0.33, n=n)
)


def test_the_reference_lives_give_back_their_flaw():
    lives = shared_json("reference/values.json")["weakest_link"][
        "life_of_150um_flaw_at_250MPa_R0.1"
    ]
    for key, life in lives.items():
        assert 400 * root(250.0, life, float(key[2:])) ** 2 == pytest.approx(150, rel=1e-9)


@given(st.floats(0.8, 8) | st.sampled_from([1.0, 2.0]), st.floats(-9, -0.01), st.floats(60, 900))
def test_newton_inverts_the_growth_integral(n, log_gap, stress):
    xt = 105 / stress
    span = xt * (G / 0.33 - 1)
    work = integrate.quad(
        lambda t: 2 * (xt + np.exp(t)) * np.exp((1 - n) * t),
        np.log(span) + log_gap,
        np.log(span),
        epsrel=1e-13,
    )[0]
    cycles = work / (5.9e-5 * (0.33 / (1 - 0.33 / G) / xt) ** n)
    assert root(stress, cycles, n) == pytest.approx(xt + span * np.exp(log_gap), rel=1e-9)


@given(st.floats(-0.9, flaws.MAX_EXPONENT), st.floats(-0.9, flaws.MAX_EXPONENT))
def test_the_hazard_keeps_its_digits_in_both_tails(alpha, beta):
    x = np.linspace(0.002, 0.998, 300)
    above, below = (f(alpha + 1, beta + 1, x * x) for f in (special.betaincc, special.betainc))
    ok = np.minimum(above, below) > 1e-250
    exact = np.where(
        above < 0.5, -np.log1p(-np.minimum(above, 0.5)), -np.log(np.maximum(below, 1e-300))
    )
    np.testing.assert_allclose(
        np.asarray(jax.jit(flaws.beta_hazard)(x, alpha, beta))[ok], exact[ok], rtol=1e-8
    )


def tensors(matrices):
    return matrices[..., [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]]


def test_principal_values_match_eigvalsh_even_where_they_coincide():
    rng = np.random.default_rng(0)
    values = np.vstack([rng.normal(size=(500, 3)), rng.integers(-1, 2, (500, 3))])
    turns = Rotation.random(1000, rng).as_matrix()
    high, low = principal.extremes(tensors(turns * values[:, None] @ turns.transpose(0, 2, 1)))
    np.testing.assert_allclose([high, low], [values.max(axis=1), values.min(axis=1)], atol=1e-7)
    slope = jax.grad(lambda t: principal.extremes(t)[0])
    np.testing.assert_allclose(
        slope(np.array([5.0, 0, 0, 0, 0, 0])), [1, 0, 0, 0, 0, 0], atol=1e-10
    )
    assert np.isfinite(slope(np.zeros(6))).all()


def test_the_rotating_peak_matches_a_fine_search():
    a, b = (m + m.transpose(0, 2, 1) for m in np.random.default_rng(1).normal(size=(2, 200, 3, 3)))
    t = np.linspace(0, 2 * np.pi, 2000)[:, None, None, None]
    exact = np.linalg.eigvalsh(a * np.cos(t) + b * np.sin(t)).max(axis=(0, 2))
    found = principal.extremes(principal.rotating(tensors(a), tensors(b)))[0]
    np.testing.assert_allclose(found, exact, rtol=2e-5)

"""What people write in JAX every day must work, and must give the right number."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as jr
from support import assert_within_error, compilations

X = {"x": jr.Normal(0, 1)}
LONG = 3_000_000  # samples, which bring in the fused kernel and its fast maths


def rod(area):
    inputs = {"R": jr.LogNormal(mean=300, std=30), "F": jr.Normal(75e3, 5e3)}
    return jr.Problem(lambda R, F: R - F / area, inputs)


def in_a_loop(c):
    return jr.Problem(lambda x: jax.lax.fori_loop(0, 4, lambda _, s: s + c / 4, 0.0) - x, X)


def in_a_branch(c):
    return jr.Problem(lambda x: jnp.where(x > -9, c, 99) - x, X)


def in_a_jit(c):
    return jr.Problem(jax.jit(lambda x: c - x), X)


@pytest.mark.parametrize(
    "make",
    [
        lambda c: jr.Problem(lambda x: c - x, X),
        lambda c: jr.Problem(lambda x: round(10 * c) - 10 * x, X),
        lambda c: jr.Problem(lambda x: np.array([c, 9.0]).min() - x, X),
        lambda c: jr.Problem(lambda x: jnp.min(np.array([c, 9.0]) - x), X),
        lambda c: jr.Problem(lambda x: math.e**c - math.e**x, X),
        lambda c: jr.Problem(jr.Expression(f"{c} - x"), X),
        in_a_loop,
        in_a_branch,
        in_a_jit,
    ],
)
def test_a_new_number_in_a_closure_compiles_nothing_and_counts(make):
    jr.monte_carlo(make(2.5), samples=LONG)
    with compilations() as seen:
        result = jr.monte_carlo(make(2.2), samples=LONG)
    assert not seen
    assert_within_error(result, stats.norm.sf(2.2))
    assert jr.form(make(2.3)).beta == pytest.approx(2.3)


def test_many_numbers_leave_no_kernels_behind():
    from jaxrel.runtime import compiler

    jr.form(rod(450.0))
    before = set(compiler._kernels)
    betas = [jr.form(rod(450.0 + k)).beta for k in range(1, 20)]
    assert set(compiler._kernels) == before
    assert (np.diff(betas) > 0).all()


@pytest.mark.parametrize("count", [2, 9, 60])
@pytest.mark.cpu_only
def test_many_correlated_inputs_compile_nothing(count):
    normal_rho = math.log1p(0.5 * math.expm1(0.04)) / 0.04
    std = 0.2 * math.sqrt(count + count * (count - 1) * normal_rho)
    inputs = {f"x{i}": jr.LogNormal(mu=0.0, sigma=0.2) for i in range(count)}
    pairs = {(f"x{i}", f"x{j}"): 0.5 for i in range(count) for j in range(i)}
    problem = jr.Problem(lambda **x: 5 * std - sum(map(jnp.log, x.values())), inputs, pairs)
    with compilations() as seen:
        result = jr.form(problem)
    assert result.beta == pytest.approx(5)
    assert not seen


class Frame:
    """As much of a DataFrame as a correlation needs."""

    def __init__(self, values, columns, index):
        self.to_numpy, self.columns, self.index = lambda: np.array(values), columns, index


@pytest.mark.parametrize(
    "correlation",
    [
        np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 1]]),
        [[1, 0.3, 0], [0.3, 1, 0], [0, 0, 1]],
        jnp.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 1]]),
        Frame([[1, 0, 0], [0, 1, 0.3], [0, 0.3, 1]], ["c", "b", "a"], ["c", "b", "a"]),
        Frame([[0.3, 1], [1, 0.3]], ["a", "b"], ["b", "a"]),
        Frame([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 1]], [0, 1, 2], [0, 1, 2]),
    ],
)
def test_a_correlation_may_be_a_matrix_or_a_table(correlation):
    inputs = {"a": jr.Normal(0, 1), "k": 2.0, "b": jr.Normal(0, 1), "c": jr.Normal(0, 1)}
    problem = jr.Problem(lambda a, b, c, k: 5 - a - b - k * c, inputs, correlation)
    assert jr.form(problem).beta == pytest.approx(5 / math.sqrt(6.6))


@pytest.mark.parametrize(
    ("matrix", "said"),
    [
        (np.array([[4, 0.3], [0.3, 1]]), "covariances"),
        (np.array([[1, 0.3], [0, 1]]), "symmetric"),
        (np.eye(3), "3"),
        (np.ones(2), "square matrix"),
        (0.3, "pair of names"),
    ],
)
def test_a_wrong_matrix_is_refused(matrix, said):
    with pytest.raises(jr.InputError, match=said):
        jr.form(jr.Problem(lambda a, b: 5 - a - b, dict.fromkeys("ab", jr.Normal(0, 1)), matrix))


@pytest.mark.parametrize(
    "make",
    [
        lambda: jnp.array(3.0),
        lambda: jnp.sqrt(9.0),
        lambda: jnp.full(2, 3.0),
        lambda: jnp.array([3.0]),
        lambda: jnp.array(3),
        lambda: jnp.float16(3),
    ],
)
def test_a_jax_number_made_in_32_bit_mode_works_anywhere(make):
    assert not jax.enable_x64.value
    c = make()
    closure = jr.Problem(lambda x: jnp.min(c) - x, X)
    given = jr.Problem(lambda x, c: jnp.min(c) - x, X | {"c": c})
    parameter = jr.Problem(lambda x: x, {"x": jr.Normal(jnp.min(c), 1)})
    for problem in (closure, given, parameter):
        assert jr.form(problem).beta == pytest.approx(3)
    assert_within_error(jr.monte_carlo(closure, samples=LONG), stats.norm.sf(3))


@pytest.mark.parametrize("vmap_method", [None, "sequential", "broadcast_all", "expand_dims"])
@pytest.mark.parametrize("x64", [False, True])
def test_a_callback_works_in_either_mode(vmap_method, x64):
    def g(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda v: 2 - np.asarray(v), shape, x, vmap_method=vmap_method)

    with jax.enable_x64(x64):
        assert jr.form(jr.Problem(g, X), check=False).beta == pytest.approx(2)
        assert_within_error(jr.monte_carlo(jr.Problem(g, X), samples=4000), stats.norm.sf(2))


def growing(T, count=None):
    def g(k, x0):
        def step(state):
            return state[0] + 1, state[1] * (1 + k * T / 100)

        return 10 - jax.lax.while_loop(lambda state: state[0] < 100, step, (0, jnp.mean(x0)))[1]

    return jr.Problem(g, {"k": jr.Normal(1, 0.1), "x0": jr.Normal(2, 0.2, count=count)})


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("count", [None, pytest.param(12, marks=pytest.mark.slow)])
def test_grad_goes_through_a_while_loop(count):
    def beta(T):
        return jr.form(growing(T, count), check=False).beta

    assert jax.grad(beta)(1.0) == pytest.approx((beta(1.0001) - beta(0.9999)) / 2e-4, rel=1e-5)


def by_jvp(factor):
    cube = jax.custom_jvp(lambda x: x**3)
    cube.defjvp(lambda p, t: (cube(p[0]), factor * p[0] ** 2 * t[0]))
    return cube


def by_vjp(factor):
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (cube(x), x), lambda x, slope: (factor * x**2 * slope,))
    return cube


@pytest.mark.parametrize("with_rule", [by_jvp, by_vjp])
def test_a_corrected_derivative_rule_takes_effect(with_rule):
    def beta(cube):
        inputs = {"a": jr.Normal(1, 0.5), "b": jr.Normal(3, 5)}
        return jr.form(jr.Problem(lambda a, b: 30 - cube(a) - b, inputs)).beta

    with pytest.raises(jr.AnalysisError):
        beta(with_rule(2.0))
    assert beta(with_rule(3.0)) == pytest.approx(beta(lambda x: x**3))


@pytest.mark.parametrize(
    "g",
    [
        lambda x, m: 9 - jnp.floor(jnp.maximum(x, 0)) ** m,
        lambda x, m: 8 - m ** jnp.floor(x),
        lambda x, m: 9 - jnp.clip(x, 0, 3) ** m,
        lambda x, m: 27 - jnp.where(x > 3, 3.0, jnp.abs(x) / 9) ** (m + 1),
        lambda x, m: 3 - jnp.cbrt(jnp.minimum(x, 3) ** 3),
    ],
)
def test_fast_maths_keeps_whole_powers_exact(g):
    result = jr.monte_carlo(jr.Problem(g, X | {"m": 2}), samples=LONG)
    assert_within_error(result, stats.norm.sf(3))


@pytest.mark.parametrize("count", [8, 9, 40])
@pytest.mark.parametrize(
    "unused",
    [
        lambda u: jnp.where(u > 5, jnp.sqrt(u - 5), 0.0),
        lambda u: jnp.where(u < 5, 0.0, (u - 5) ** 1.5 * jnp.log(u - 5)),
        lambda u: jnp.sqrt(jnp.maximum(u - 5, 0)),
    ],
)
def test_nan_in_an_unused_branch_stays_out_of_the_gradient(unused, count):
    def g(u):
        return 3 + unused(u[0]) - u[1:].sum() / math.sqrt(count - 1)

    assert jr.form(jr.Problem(g, {"u": jr.Normal(0, 1, count=count)})).beta == pytest.approx(3)

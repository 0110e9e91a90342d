"""Models built on diffrax, equinox, optimistix and lineax. Each is the identity in disguise."""

import diffrax
import equinox
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from scipy import stats

import jaxrel as jr
from support import assert_within_error, slow_after

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning:(equinox|diffrax|lineax|optimistix)"),
]


def ode(F, **options):
    term = diffrax.ODETerm(lambda t, y, _: F - y)
    solution = diffrax.diffeqsolve(term, diffrax.Bosh3(), 0.0, 1.0, 0.02, 0.0, **options)
    return solution.ys[0] / (1 - np.exp(-1))


def checked(F):
    return equinox.error_if(equinox.filter_jit(lambda x: x)(F), F > 100, "too large")


def root(F):
    def residual(y, a):
        return y + y**3 / 10 - a - a**3 / 10

    return optimistix.root_find(residual, optimistix.Newton(1e-10, 1e-10), jnp.zeros(()), F).value


def solve(F):
    matrix = jnp.array([[2 + F**2, 1], [1, 3.0]])
    operator = lineax.MatrixLinearOperator(matrix)
    return lineax.linear_solve(operator, matrix @ jnp.array([F, 1])).value[0]


def forward_ode(F):
    return ode(F, adjoint=diffrax.ForwardMode())


def problem(model, limit):
    return jr.Problem(lambda F: limit - model(F), {"F": jr.Normal(0, 1)})


@pytest.mark.parametrize("model", slow_after(1, [checked, solve, root, ode]))
def test_sampling_and_the_design_point(model):
    assert_within_error(jr.monte_carlo(problem(model, 2.0), samples=4000), stats.norm.sf(2))
    assert jr.form(problem(model, 2.0), check=False).beta == pytest.approx(2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", [root, forward_ode])
def test_the_gradient(model):
    slope = jax.jit(jax.grad(lambda limit: jr.form(problem(model, limit), starts=1).beta))(2.0)
    assert slope == pytest.approx(1, rel=1e-4)

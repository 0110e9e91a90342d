import jax
import numpy as np
import pytest
from scipy.integrate import quad

from jaxrel_kernels.mechanics import paris

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("m", [1.0, 2 - 1e-9, 2.0, 2.0008, 2.001, 2.8, 9.0])
def test_life_and_its_slope_are_smooth_through_m_of_two(m):
    def integral(weight):
        def term(a):
            k = 200 * np.sqrt(np.pi * a)
            return weight(k) / (1e-9 * k**m)

        return quad(term, 1e-3, 1e-2, epsabs=0, epsrel=1e-12)[0]

    life, slope = jax.value_and_grad(paris.life, 1)(1e-9, m, *np.log([1e-3, 1e-2]), 200.0)
    assert life == pytest.approx(integral(np.ones_like), rel=1e-11)
    assert slope == pytest.approx(-integral(np.log), rel=1e-9)


def test_a_crack_past_its_final_size_has_no_life():
    assert paris.life(1e-9, 3.0, -4.0, -5.0, 200.0) == 0

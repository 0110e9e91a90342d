"""The order of unlabelled components, found from equilibrium."""

import numpy as np
import pytest

from fe.made import box
from jaxrel.fe import components
from jaxrel.fe.reading import inspect, read_stress
from support import asks

ORDERS = [components.ORDER, components.ABAQUS_ORDER, components.VOIGT_ORDER, components.LOWER_ORDER]


def balanced(points, seed):
    """A random linear stress with no divergence."""
    slopes = np.random.default_rng(seed).normal(size=(6, 3))
    for i in range(3):
        slopes[i, i] -= slopes[components.AS_MATRIX[i], range(3)].sum()
    return 5 + points @ slopes.T


def saved(path, kind, stress_of, order, by_cell=False):
    points, cells = box(kind, count=3)
    stress = stress_of(points[cells].mean(axis=1) if by_cell else points)
    columns = [components.ORDER.index(name) for name in order]
    location = "cell" if by_cell else "node"
    np.savez(path, points=points, stress=stress[:, columns], location=location, **{kind: cells})
    return stress


@pytest.mark.parametrize("kind", ["tet4", "tet10", "hex8", "hex20", "wedge6"])
@pytest.mark.parametrize("seed", range(8))
def test_the_order_is_found(kind, seed, tmp_path):
    order = ORDERS[seed % 4]
    by_cell = seed > 3 and kind.startswith("hex")
    stress = saved(tmp_path / "a.npz", kind, lambda x: balanced(x, seed), order, by_cell)
    field = read_stress(tmp_path / "a.npz")
    np.testing.assert_allclose(field.values, stress)
    assert " ".join(order) in field.origin.assumed["components"]
    assert read_stress(tmp_path / "a.npz", components=order).warnings == ()


def test_a_wrong_order_that_is_given_is_asked_about(tmp_path):
    saved(tmp_path / "a.npz", "hex8", lambda x: balanced(x, 0), components.ORDER)
    with asks('components = "xx yy zz xy yz xz"'):
        read_stress(tmp_path / "a.npz", components=components.ABAQUS_ORDER)


@pytest.mark.parametrize(("shear", "is_asked"), [(40, True), (0, False)])
def test_uniform_stress_asks_only_if_the_order_matters(shear, is_asked, tmp_path):
    def uniform(points):
        return np.tile([100.0, 20, 0, 30, 0, shear], (len(points), 1))

    saved(tmp_path / "a.npz", "hex8", uniform, components.ORDER)
    assert ("cannot tell" in str(inspect(tmp_path / "a.npz")["questions"])) == is_asked

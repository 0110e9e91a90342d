"""The order of unlabelled components, found from equilibrium."""

import numpy as np
import pytest

from fe.made import box
from jaxrel.fe import components
from jaxrel.fe.reading import read_stress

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
    assert len(field.warnings) == (order != components.ORDER)
    assert read_stress(tmp_path / "a.npz", components=order).warnings == ()


def test_a_wrong_order_that_is_given_is_kept_and_doubted(tmp_path):
    stress = saved(tmp_path / "a.npz", "hex8", lambda x: balanced(x, 0), components.ORDER)
    field = read_stress(tmp_path / "a.npz", components=components.ABAQUS_ORDER)
    np.testing.assert_allclose(field.values[:, 4], stress[:, 5])
    assert "in equilibrium only as xx yy zz xy yz xz" in field.warnings[0]


@pytest.mark.parametrize(("shear", "is_warned"), [(40, True), (0, False)])
def test_uniform_stress_warns_only_if_the_order_matters(shear, is_warned, tmp_path):
    def uniform(points):
        return np.tile([100.0, 20, 0, 30, 0, shear], (len(points), 1))

    saved(tmp_path / "a.npz", "hex8", uniform, components.ORDER)
    assert ("cannot tell" in "".join(read_stress(tmp_path / "a.npz").warnings)) == is_warned

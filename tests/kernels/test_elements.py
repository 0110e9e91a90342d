from itertools import product
from math import factorial

import numpy as np
import pytest

from jaxrel_kernels.mechanics import elements

each_kind = pytest.mark.parametrize("kind", elements.NODES)
VOLUME = {"tet": 1 / 6, "wedge": 1, "hex": 8, "pyramid": 8 / 3}
# The edges of the midside nodes, from VTK's documentation of its quadratic cells.
EDGES = {
    "tet10": "01 12 20 03 13 23",
    "wedge15": "01 12 20 34 45 53 03 14 25",
    "hex20": "01 12 23 30 45 56 67 74 04 15 26 37",
    "pyramid13": "01 12 23 30 04 14 24 34",
}


def true_nodes(kind):
    """The nodes of the straight-sided reference cell."""
    corners = elements.natural_nodes(elements.linear(kind))
    return elements.shape(elements.linear(kind), elements.natural_nodes(kind)) @ corners


def inside(kind):
    return elements.from_cube(kind, np.random.default_rng(0).random((20, 3)))[0]


@each_kind
def test_shape_functions_interpolate(kind):
    at_nodes = elements.shape(kind, elements.natural_nodes(kind))
    np.testing.assert_allclose(at_nodes, np.eye(elements.NODES[kind]), atol=1e-14)
    np.testing.assert_allclose(elements.shape(kind, inside(kind)).sum(axis=1), 1)


@pytest.mark.parametrize("kind", EDGES)
def test_midside_order_and_quadratic_fields(kind):
    nodes = true_nodes(kind)
    middles = [nodes[[int(a), int(b)]].mean(axis=0) for a, b in EDGES[kind].split()]
    np.testing.assert_allclose(nodes[-len(middles) :], middles)
    weights, form = elements.shape(kind, inside(kind)), np.arange(9.0).reshape(3, 3)
    there, here = (((x @ form) * x).sum(axis=1) for x in (weights @ nodes, nodes))
    np.testing.assert_allclose(weights @ here, there, atol=1e-12)


@each_kind
def test_gradient_is_the_slope(kind):
    xi = inside(kind)
    slopes = [elements.shape(kind, xi + h) - elements.shape(kind, xi - h) for h in np.eye(3) / 1e3]
    np.testing.assert_allclose(elements.gradient(kind, xi), np.stack(slopes, 2) * 500, atol=1e-10)


@pytest.mark.parametrize("kind", ["tet4", "wedge6", "hex8"])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_gauss_is_exact_to_its_degree(kind, order):
    simplex = {"tet4": 3, "wedge6": 2, "hex8": 0}[kind]
    xi, weights = elements.gauss(kind, order)
    for p in product(range(2 * order), repeat=3):
        if sum(p) < 2 * order:
            exact = np.prod([*map(factorial, p[:simplex])]) / factorial(sum(p[:simplex]) + simplex)
            exact *= np.prod([(1 + (-1) ** n) / (n + 1) for n in p[simplex:]])
            assert weights @ (xi**p).prod(axis=1) == pytest.approx(exact, abs=1e-13)


@each_kind
def test_solver_rule_gives_the_volume_and_is_interpolated(kind):
    xi, weights = elements.solver_rule(kind)
    jacobians = np.linalg.det(true_nodes(kind).T @ elements.gradient(kind, xi))
    assert weights @ jacobians == pytest.approx(VOLUME[elements.family(kind)])
    if not kind.startswith("pyramid"):
        np.testing.assert_allclose(elements.through(kind, xi, xi), np.eye(len(xi)), atol=1e-12)


@each_kind
def test_faces_enclose_the_cell_and_lie_on_their_side(kind):
    nodes, volume = true_nodes(kind), 0
    for face in elements.faces(kind):
        ring = nodes[list(face.nodes[: face.corners])]
        volume += np.cross(ring, np.roll(ring, -1, axis=0)).sum(axis=0) @ ring[0] / 6
        t = np.random.default_rng(0).random((5, 3))
        t[:, face.axis] = face.side
        weights = elements.shape(kind, elements.from_cube(kind, t)[0])
        assert set(np.flatnonzero(np.abs(weights).max(axis=0) > 1e-12)) == set(face.nodes)
    assert volume == pytest.approx(VOLUME[elements.family(kind)])

"""Depth under a free surface, rays into the part, and the element that holds a point."""

import numpy as np
import pytest

import jaxrel as jr
import scatter
from jaxrel.fe import cells
from jaxrel.fe.depth import Depths
from jaxrel.fe.locating import Locator
from jaxrel.fe.rays import rays_from
from jaxrel.fe.surface import FreeSurface, cuts_of
from meshes import box
from support import slow_after

KINDS = ["hex8", "hex20", "tet4", "tet10", "wedge6", "wedge15"]


def in_ring(count):
    random = np.random.default_rng(0)
    r, t = random.uniform(2.1, 5.8, count), random.uniform(0, np.pi / 2, count)
    return r, np.c_[r * np.cos(t), r * np.sin(t), random.uniform(0, 3, count)]


def volume_within(field, planes, depths):
    surface, line = FreeSurface(field.mesh, cuts_of(planes)), cells.gauss(12)
    square = np.stack(np.meshgrid(line[0], line[0], indexing="ij"), -1).reshape(-1, 2)
    faces = np.concatenate([surface.faces_of(group) for group in surface.groups])
    areas = np.concatenate([group.weights(field, line).ravel() for group in surface.groups])
    places = np.tile(square, (len(faces), 1))
    rays = rays_from(surface, Locator(field.mesh), faces.repeat(len(square)), places, 50)
    return areas @ rays.volume_to(np.array(depths))


@pytest.mark.parametrize("kind", ["hex20", "tet10"])
def test_depth_follows_curved_faces_and_passes_through_cuts(kind):
    mesh, (r, points) = scatter.fields((4, 6, 2), kind)[0].mesh, in_ring(2000)
    depth = Depths(FreeSurface(mesh, cuts_of({"x": 0, "y": 0})).free).nearest(points).distance
    true = np.min([r - 2, 6 - r, points[:, 2], 3 - points[:, 2]], axis=0)
    np.testing.assert_allclose(depth, true, atol=0.004)


@pytest.mark.parametrize("kind", KINDS)
def test_a_located_point_has_its_own_coordinates(kind):
    field, (_, points) = scatter.fields((5, 12, 2), kind)[0], in_ring(2000)
    locator = Locator(field.mesh)
    places = locator.find(points)
    assert places.is_inside.all()
    np.testing.assert_allclose(locator.values(field, field.mesh.points, places), points, atol=2e-3)
    assert not locator.find(np.array([[0.5, 0.5, 1.0], [3, 3, 3.2]])).is_inside.any()


@pytest.mark.parametrize("kind", slow_after(1, KINDS))
def test_rays_fill_the_skin_of_a_box_once(kind):
    points, nodes = box([4, 6, 10], (3, 4, 5), kind)
    field = jr.StressField.from_mesh(points, {kind: nodes}, np.ones((len(points), 6)), "node")
    h = np.array([0.1, 0.5, 1.5, 2.0])
    true = 240 - (4 - 2 * h) * (6 - 2 * h) * (10 - 2 * h)
    np.testing.assert_allclose(volume_within(field, (), h), true, rtol=0.005)
    # With one long face as a cut, rays from the face opposite end there.
    true = 240 - (4 - h) * (6 - 2 * h) * (10 - 2 * h)
    np.testing.assert_allclose(volume_within(field, {"x": 2}, [*h, 9]), [*true, 240], rtol=0.005)


@pytest.mark.parametrize(("wall", "counts"), [(0.1, (1, 3, 3)), (0.3, (2, 9, 9)), (1, (1, 1, 1))])
def test_rays_end_in_the_middle_of_a_wide_thin_wall(wall, counts):
    points, nodes = box([wall, 100, 120], counts)
    field = jr.StressField.from_mesh(points, {"hex8": nodes}, np.ones((len(points), 6)), "node")
    found, slack = volume_within(field, (), [wall / 4, 50]), 0.005 * 12_000  # depths are to 5 um
    np.testing.assert_allclose(found, np.array([0.5, 1]) * wall * 12_000, rtol=0.01, atol=slack)


def test_rays_spread_from_a_hole_and_meet_under_a_rim():
    field, h = scatter.fields((4, 6, 2))[0], np.array([0.1, 0.5, 1.0, 1.5])
    core = np.pi / 4 * ((6 - h) ** 2 - (2 + h) ** 2) * (3 - 2 * h)
    found = volume_within(field, {"x": 0, "y": 0}, h)
    np.testing.assert_allclose(found, scatter.VOLUME / 4 - core, rtol=0.005)


def test_rays_fill_the_skin_round_an_inner_corner():
    points, nodes = box([8, 8, 20], (4, 4, 4))
    centres = points[nodes].mean(axis=1)
    nodes = nodes[(centres[:, 0] < 0) | (centres[:, 1] < 0)]
    field = jr.StressField.from_mesh(points, {"hex8": nodes}, np.ones((len(points), 6)), "node")
    h = np.array([0.1, 0.3])
    true = 20 * (32 * h - 5 * h**2 + np.pi / 4 * h**2)
    np.testing.assert_allclose(volume_within(field, {"z": [0, 20]}, h), true, rtol=0.005)


def test_a_cut_that_misses_the_mesh_is_refused():
    with pytest.raises(jr.InputError, match="no face of the mesh lies on x = 1"):
        FreeSurface(scatter.fields((2, 2, 1))[0].mesh, cuts_of({"x": 1}))

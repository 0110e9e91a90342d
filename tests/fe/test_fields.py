"""Meshes, fields from arrays, and tables of points."""

import numpy as np
import pytest

from fe.made import CUBE, box, fuzz, stress_at
from jaxrel.core.errors import InputError
from jaxrel.fe.field import StressField
from jaxrel.fe.reading import inspect, read_stress
from jaxrel_kernels.mechanics import elements


def mesh_of(points, cells):
    return StressField.from_mesh(points, cells, np.ones(len(points)), "node").mesh


@pytest.mark.parametrize("kind", elements.NODES)
def test_volume_and_free_faces(kind):
    points, cells = box(kind)
    mesh = mesh_of(points * [-1, 1, 1] + 1e6, {kind: cells})
    assert mesh.volumes()[0].sum() == pytest.approx(6000)
    area = 0
    for row, number in zip(*mesh.free_faces()[0], strict=True):
        face = elements.faces(kind)[number]
        ring = points[cells[row, list(face.nodes[: face.corners])]]
        area += np.linalg.norm(np.cross(ring, np.roll(ring, -1, axis=0)).sum(axis=0)) / 2
    assert area == pytest.approx(2 * (200 + 300 + 600))


def test_curved_collapsed_and_folded_bricks():
    points, cells = box("hex20", (1, 1, 1), 1)
    points[:, 2] *= 1 + points[:, 0] * (1 - points[:, 0])
    assert mesh_of(points, {"hex20": cells}).volumes()[0] == pytest.approx([7 / 6])
    collapsed = mesh_of(CUBE, {"hex8": [[0, 1, 2, 2, 4, 5, 6, 6]]})
    assert (collapsed.volumes()[0][0], len(collapsed.free_faces()[0][0])) == (pytest.approx(0.5), 5)
    with pytest.raises(InputError, match=r"element 0 .* folds"):
        mesh_of(CUBE, {"hex8": [[0, 1, 3, 2, 4, 5, 7, 6]]})


def test_two_tets_cover_a_side_of_a_brick():
    cells = {"hex8": [range(8)], "tet4": [[4, 5, 6, 8], [4, 6, 7, 8]]}
    free = mesh_of(np.vstack([CUBE, [0.5, 0.5, 2]]), cells).free_faces()
    assert [len(rows) for rows, _ in free] == [5, 4]


@pytest.mark.parametrize("kind", ["tet10", "wedge15", "hex8", "hex20", "pyramid5", "pyramid13"])
@pytest.mark.parametrize("location", ["node", "element_node", "integration_point"])
def test_a_linear_field_is_recovered(kind, location, tmp_path):
    points, cells = box(kind)
    sites = elements.shape(kind, elements.solver_rule(kind)[0]) @ points[cells]
    where = {"node": points, "element_node": points[cells], "integration_point": sites}[location]
    stress = stress_at(where)
    np.savez(tmp_path / "a.npz", points=points, stress=stress, location=location, **{kind: cells})
    field = read_stress(tmp_path / "a.npz", components="xx yy zz xy yz xz")
    xi = elements.gauss(kind, 4)[0]
    expected = stress_at(elements.shape(kind, xi) @ points[cells])
    np.testing.assert_allclose(
        field.basis(0, xi) @ field.values[field.rows(0)], expected, atol=1e-9
    )


def test_load_cases_must_share_their_mesh():
    fields = [StressField.from_mesh(CUBE * k, {"hex8": [range(8)]}, [5.0]) for k in (1, 1, 1.01)]
    fields[0].same_mesh_as(fields[1])
    with pytest.raises(InputError, match="node coordinates differ"):
        fields[0].same_mesh_as(fields[2])


@pytest.mark.parametrize(
    ("volume", "stress", "message"),
    [
        ([1, -1], [1, 2], "must not be negative"),
        ([1, 1], [1, np.nan], "row 1"),
        ([1, 1, 1], [1, 2], "shape"),
        (1, np.ones((2, 5)), "shape"),
        (1, np.arange(9).reshape(1, 3, 3), "not symmetric"),
    ],
)
def test_bad_points(volume, stress, message):
    with pytest.raises(InputError, match=message):
        StressField.from_points(volume, stress)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("volume,sxx,syy,szz,sxy,syz,sxz\n8,1,2,3,4,5,6", {}),
        ("EVOL;S.S11;S.S22;S.S33;S.S12;S.S13;S.S23\n8,0;1;2;3;4;6;5", {}),
        ("Volume [mm^3],SX [N/mm2],SY,SZ,TXY,TYZ,TZX\n8,1,2,3,4,5,6", {}),
        ("volume_m3,sxx_Pa,syy,szz,sxy,syz,sxz\n8e-9,1e6,2e6,3e6,4e6,5e6,6e6", {"units": "m Pa"}),
        ("vol;xx;yy;zz;xy;yz;zx\n8,000;1;2;3;4;5;6", {"decimal": ","}),
    ],
)
def test_tables(text, options, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    field = read_stress(tmp_path / "a.csv", **options)
    np.testing.assert_allclose(field.values, [[1, 2, 3, 4, 5, 6]])
    assert field.volume() == pytest.approx(8)


def test_a_table_with_everything(tmp_path):
    path = tmp_path / "a.dat"
    path.write_text("element,x,y,z,volume,area,set,stress\n7,0,1,2,20,3,rib,90\n9,3,4,5,30,,,80\n")
    field = read_stress(path, units="cm MPa")
    assert (field.ids.tolist(), field.sets["rib"].tolist()) == ([7, 9], [7])
    assert (field.areas.tolist(), field.points[1].tolist()) == ([300, 0], [30, 40, 50])
    assert (inspect(path)["volume"], inspect(path)["max_principal"]) == (50, 90)
    fuzz(path, lambda damaged: read_stress(damaged).values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("size,stress\n1,2", "names `volume`"),
        ("volume,stress\n1,2\n-1,2", "line 3 has a negative volume"),
        ("volume,stress_Pa\n1,2", "Its headings say Pa"),
        ("volume,stress [furlongs]\n1,2", "unit of the column"),
        ("volume,von Mises stress\n1,2", "Set `field`"),
        ("volume,sxx,syy,sxy\n1,2,3,4", "not a whole stress tensor"),
        ("volume,stress_xx\n1,2", "not a stress tensor"),
    ],
)
def test_bad_tables(text, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=rf"a\.csv.*{message}"):
        read_stress(tmp_path / "a.csv")

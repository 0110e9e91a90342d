from dataclasses import replace

import meshlane
import numpy as np
import pytest

import jaxrel as jr
from jaxrel.fe.porosity import given
from meshes import bent_bar

BAR = bent_bar((2, 2, 4))
POINTS = BAR.mesh.points


def truth(p):
    return 0.05 + 0.002 * p[:, 0] - 0.001 * p[:, 1] + 0.003 * p[:, 2]


def table(tmp_path, header, *columns):
    np.savetxt(
        tmp_path / "pores.csv", np.column_stack(columns), delimiter=",", header=header, comments=""
    )
    return tmp_path / "pores.csv"


@pytest.mark.parametrize("scattered", [False, True])
def test_a_linear_field_survives_any_placing(tmp_path, scattered):
    cloud = np.indices((9, 9, 25)).reshape(3, -1).T * 2.0 - [8, 8, 4]
    cloud += scattered * np.random.default_rng(0).uniform(-0.7, 0.7, cloud.shape)
    x, y, z = ((cloud - [1, 2, 3]) / 25.4).T
    path = table(tmp_path, "X,Y,Z,Porosity", y, -x, z, 100 * truth(cloud))
    mapped = jr.map_porosity(path, BAR, scale=25.4, rotate=(0, 0, 90), translate=(1, 2, 3))
    np.testing.assert_allclose(mapped.by_node, truth(POINTS), atol=1e-6)
    assert (mapped.coverage, mapped.warnings) == (1, [])
    with pytest.raises(jr.InputError, match="misses the part"):
        jr.map_porosity(path, BAR)
    shifted = dict(scale=25.4, rotate=(0, 0, 90), translate=(1, 2, 15))
    gaps = jr.map_porosity(path, BAR, **shifted).gaps
    assert 0 < gaps.mean() < 1
    filled = jr.map_porosity(path, BAR, **shifted, outside=0.03)
    assert (filled.gaps, set(filled.by_node[gaps])) == (None, {0.03})


def test_a_grid_and_fields_by_id(tmp_path):
    cells = BAR.mesh.blocks[0].nodes
    meshlane.Mesh(POINTS, [("hexahedron", cells)], {"Porosity": truth(POINTS)}).write(
        tmp_path / "cast.vtu"
    )
    np.testing.assert_allclose(
        jr.map_porosity(tmp_path / "cast.vtu", BAR).by_node, truth(POINTS), atol=1e-7
    )
    by_node = jr.map_porosity(
        table(tmp_path, "node,porosity", np.arange(45)[::-1], truth(POINTS)[::-1]), BAR
    )
    np.testing.assert_allclose(by_node.by_node, truth(POINTS))
    by_element = jr.map_porosity(table(tmp_path, "element,porosity %", [3, 4], [0.8, 0]), BAR)
    assert list(np.flatnonzero(by_element.worst_by_node == 0.008)) == sorted(cells[3])


@pytest.mark.parametrize(
    ("header", "ids", "values", "words"),
    [
        ("node,porosity", [1, 2], [0.8, 0.1], "fraction or percent"),
        ("node,porosity", [1, 2], [-0.1, 0.1], "from 0 to 1"),
        ("node,porosity", [1, 200], [0.1, 0.1], "node 200 .* not in the part"),
        ("node,porosity", [1, 1], [0.1, 0.2], "twice"),
        ("id,porosity", [1, 2], [0.1, 0.2], "name its columns"),
    ],
)
def test_refusals(tmp_path, header, ids, values, words):
    with pytest.raises(jr.InputError, match=rf"pores\.csv: .*{words}"):
        jr.map_porosity(table(tmp_path, header, ids, values), BAR)


def test_a_mapped_field_is_matched_by_node_id_and_keeps_its_worst_values(tmp_path):
    mapped = jr.map_porosity(table(tmp_path, "element,porosity", [3, 4], [0.2, 0]), BAR, outside=0)
    arrays = {k: getattr(mapped, k)[::-1] for k in ("node_ids", "by_node", "worst_by_node")}
    used = given(replace(mapped, **arrays), BAR, None)
    np.testing.assert_array_equal(used.worst_by_node, mapped.worst_by_node)
    with pytest.raises(jr.InputError, match="other node ids"):
        given(replace(mapped, node_ids=mapped.node_ids + 1), BAR, None)


def test_a_node_outside_every_element_has_no_porosity(tmp_path):
    nodes = [[0, 0, 0], [3, 0, 0], [0, 2, 0], [0, 0, 5], [9, 9, 9]]
    part = jr.StressField.from_mesh(nodes, {"tet4": [[0, 1, 2, 3]]}, [100.0])
    path = table(tmp_path, "element,porosity", [0], [0.2])
    assert jr.map_porosity(path, part).by_node.tolist() == [0.2, 0.2, 0.2, 0.2, 0]
    with pytest.raises(jr.InputError, match="cannot be moved"):
        jr.map_porosity(path, part, translate=3)


def test_a_material_that_cannot_be_softened_is_refused(tmp_path):
    mapped = jr.map_porosity(table(tmp_path, "element,porosity", [3], [0.2]), BAR)
    deck = tmp_path / "in.inp"
    deck.write_text("*MATERIAL, NAME=A\n*ELASTIC\n2e5, 0.3\n*MATERIAL, NAME=B\n*STEP\n")
    with pytest.raises(jr.InputError, match="B has no"):
        jr.write_porous_deck(deck, mapped, tmp_path / "out.inp", material="B")

"""Everyday exports: those in `exports`, which the real programs wrote, and the outside ones."""

import shutil
from importlib.util import find_spec
from pathlib import Path

import h5py
import meshlane
import numpy as np
import pytest

from fe.made import as_it_stands, box, fuzz, stress_at
from jaxrel.core.errors import InputError
from jaxrel.fe.components import principal_values
from jaxrel.fe.formats import vtk, vtk_xml
from jaxrel.fe.maps import at_element_nodes
from jaxrel.fe.reading import inspect, read_stress
from support import asks, needs, shared

EXPORTS = Path(__file__).parent / "exports"
WRITTEN = [
    *("vtk/lz4.vtu", "vtk/pieces.vtu", "vtk/ghosts.pvtu", "vtk/blocks.vtm"),
    *("vtk/lagrange_hex.vtu", "vtk/lagrange_hex.vtk", "vtk/lagrange_tet.vtu"),
    *("vtk/lagrange_wedge.vtu", "dolfinx/hex2.pvd", "dolfinx/discontinuous.pvd"),
]
ORDINARY = {
    "abq_evol_per_point.csv": (1000, 128.382),
    "abq_one_frame.csv": (1000, 128.382),
    "abq_two_frames.csv": (1000, 128.382),
    "centroid_then_ip.fil": (6000, 63.549),
    "ip_then_centroid.fil": (6000, 63.549),
    "S_at_ip_E_at_nodes.fil": (6000, 63.549),
    "dolfinx_u_and_sigma.xdmf": (1000, 128.382),
    "freecad.vtu": (1000, 128.382),
    "odb2vtk.vtu": (1000, 128.382),
    "lz4.vtu": (1000, 128.382),
    "pieces.vtu": (1000, 128.382),
    "lagr_hex2.vtu": (1000, 128.382),
    "shell_and_solid_2024.rst": (1000, 7.052476),
}


def ordinary(name):
    if name.endswith((".fil", ".rst", ".op2", ".h5")):
        needs(find_spec("meshioplusplus"), "the `solvers` extra")
    return shared(f"data/ordinary/fe/{name}")


def free_face_count(mesh):
    return sum(len(rows) for rows, _ in mesh.free_faces())


def write_cube(path, stress, points=None, **arrays):
    cube, cells = box("hex8", (10, 10, 10))
    places = cube if points is None else points
    on_nodes = {"S": np.broadcast_to(stress, (len(cube), 6))} if stress is not None else {}
    meshlane.vtu.write(path, meshlane.Mesh(places, [("hexahedron", cells)], on_nodes | arrays))


def write_index(path, *entries):
    listed = "".join(f"<DataSet {entry}/>" for entry in entries)
    path.write_text(f"<VTKFile><Collection>{listed}</Collection></VTKFile>")
    return path


@pytest.mark.parametrize("name", WRITTEN)
def test_every_node_has_its_own_stress(name):
    field = read_stress(EXPORTS / name)
    assert field.volume() == pytest.approx(1000)
    for _, nodes, stress in at_element_nodes(field, field.values):
        np.testing.assert_allclose(stress, stress_at(field.mesh.points[nodes]), atol=1e-4)


@pytest.mark.parametrize("name", ["vtk/pieces.vtu", "vtk/ghosts.pvtu", "vtk/blocks.vtm"])
def test_cuts_between_pieces_are_no_surface(name):
    whole = read_stress(EXPORTS / "vtk/lz4.vtu").mesh
    assert free_face_count(read_stress(EXPORTS / name).mesh) == free_face_count(whole)


def test_blocks_become_sets_and_one_piece_is_refused():
    assert inspect(EXPORTS / "vtk/blocks.vtm")["sets"] == {"left": 48, "right": 48}
    with pytest.raises(InputError, match=r"one piece of the part.*\.pvtu"):
        read_stress(EXPORTS / "vtk/ghosts_0.vtu")


def test_a_lagrange_brick_from_before_vtk_9():
    (data,) = vtk_xml.decode(EXPORTS / "vtk/lagrange_hex.vtu")
    nodes = data.cells["connectivity"].reshape(-1, 27).copy()
    data.cells["connectivity"] = nodes[:, [*range(18), 19, 18, *range(20, 27)]].ravel()
    np.testing.assert_array_equal(vtk.source_of("", data).mesh.blocks[0].nodes, nodes)


def test_dolfinx_series_with_boundary_tags():
    field, first = (read_stress(EXPORTS / "dolfinx/series.xdmf", step=k) for k in (None, 1))
    centres = field.mesh.points[field.mesh.blocks[0].nodes].mean(axis=1)
    np.testing.assert_allclose(field.values, stress_at(centres), atol=1e-9)
    np.testing.assert_allclose(first.values, field.values / 2)
    assert field.warnings == ()


def test_code_asters_pyramids():
    field = read_stress(EXPORTS / "aster/pyramids.rmed")
    assert (field.location, field.volume()) == ("integration_point", pytest.approx(1000))
    for _, _, stress in at_element_nodes(field, field.values):
        np.testing.assert_allclose(stress - [100, 0, 0, 0, 0, 0], 0, atol=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        *("vtk/lz4.vtu", "vtk/pieces.vtu", "vtk/ghosts.pvtu", "vtk/blocks.vtm"),
        *("dolfinx/hex2.pvd", "dolfinx/series.xdmf", "aster/pyramids.rmed"),
    ],
)
def test_fuzz(name, tmp_path):
    shutil.copytree((EXPORTS / name).parent, tmp_path, dirs_exist_ok=True)
    fuzz(tmp_path / Path(name).name, lambda damaged: read_stress(damaged).values, 60)


def test_a_collection_with_steps_parts_and_fields(tmp_path):
    cube = box("hex8", (10, 10, 10))[0]
    for time in (1, 2):
        write_cube(tmp_path / f"a{time}.vtu", [10.0 * time, 0, 0, 0, 0, 0])
        write_cube(tmp_path / f"b{time}.vtu", [30.0 * time, 0, 0, 0, 0, 0], cube + [0, 10, 0])  # noqa: RUF005
    write_cube(tmp_path / "u.vtu", None, u=cube)
    entries = [
        f'timestep="{time}" part="{k}" file="{part}{time}.vtu"'
        for time in (1, 2)
        for k, part in enumerate("ab")
    ]
    path = write_index(tmp_path / "a.pvd", *entries, 'timestep="2" part="0" file="u.vtu"')
    field = read_stress(path)
    assert (field.location, field.volume()) == ("element_node", pytest.approx(2000))
    assert np.unique(field.values[:, 0]).tolist() == [20, 60]
    assert (free_face_count(field.mesh), field.warnings) == (40, ())
    assert read_stress(path, step=1).values.max() == 30

    write_cube(tmp_path / "b2.vtu", None, cube + [0, 10, 0])  # noqa: RUF005
    assert "8 solid elements without stress" in read_stress(path, step=2).warnings[0]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (["a.vtu", "b.vtu"], "same cells with different values"),
        (["a.vtu", "lost.vtu"], "lost.vtu, which is missing"),
        (["all.vtm"], "not a grid of solids"),
        (["a.vtu"] * 10_001, "10,001 files"),
    ],
)
def test_bad_collections(files, message, tmp_path):
    write_cube(tmp_path / "a.vtu", np.ones(6))
    write_cube(tmp_path / "b.vtu", 2 * np.ones(6))
    with pytest.raises(InputError, match=message):
        read_stress(write_index(tmp_path / "all.vtm", *(f'file="{name}"' for name in files)))


@pytest.mark.parametrize("moved", [0, 1])
def test_elmer_with_and_without_its_displacement(moved, tmp_path):
    points = box("hex8", (10, 10, 10))[0]
    u = 0.002 * points * points[:, [1, 2, 0]]
    names = [f"stress_{c}" for c in ("xx", "yy", "zz", "xy", "yz", "xz")]
    arrays = dict.fromkeys([*names, "vonmises"], np.ones(len(points)))
    write_cube(tmp_path / "a.vtu", None, points + moved * u, displacement=u, **arrays)
    assert read_stress(tmp_path / "a.vtu").volume() == pytest.approx(1000)


def test_freecad_before_it_wrote_pascals(tmp_path):
    names = [f"Stress {c} component" for c in ("xx", "yy", "zz", "xy", "yz", "xz")]
    write_cube(tmp_path / "a.vtu", None, **dict.fromkeys(names, np.full(27, 80.0)))
    with asks("FreeCAD"):
        read_stress(tmp_path / "a.vtu")
    field = read_stress(tmp_path / "a.vtu", units="mm MPa")
    assert (field.values.max(), field.warnings) == (80, ())


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_files(name):
    field = as_it_stands(ordinary(name))
    peak = np.linalg.eigvalsh(field.values[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2]]]).max()
    assert (field.volume(), peak) == pytest.approx(ORDINARY[name], rel=1e-5)


def test_other_ordinary_files():
    for name in ("uvw.csv", "comsol.csv"):
        with pytest.raises(InputError, match="is a displacement"):
            read_stress(ordinary(name))
    assert inspect(ordinary("p13_FPG27.rmed"))["volume"] == pytest.approx(2000 / 3)
    assert inspect(ordinary("freecad.vtu"))["max_principal"] == pytest.approx(1.28382e8, rel=1e-5)
    with asks("cannot tell"):
        read_stress(ordinary("abaqus_order_unlabelled.vtu"))
    assert inspect(ordinary("kt1_by_pylife.vmap"))["components"] == "xx yy zz xy xz yz"


def test_nastran_subcases_and_hdf5(tmp_path):
    path = ordinary("four_subcases.op2")
    for peak in ("to 51.81 in step 1", "to 4,097 in step 2", "to 8,246 in step 3"):
        with asks(peak):
            read_stress(path)
    assert "This is subcase 2." in inspect(path, step=2)["notes"]
    assert read_stress(path, step=4).warnings == ()

    import h5py

    path = shutil.copyfile(ordinary("msc_static_elements.h5"), tmp_path / "a.h5")
    with h5py.File(path) as file:
        row = file["NASTRAN/RESULT/ELEMENTAL/STRESS/HEXA"][0]
    field = as_it_stands(path)
    stored = np.stack([row[name][1:] for name in ("X", "Y", "Z", "TXY", "TYZ", "TZX")], axis=1)
    (corners,) = field.mesh.point_ids[field.mesh.blocks[0].nodes]
    order = [list(row["GRID"][1:]).index(node) for node in corners]
    np.testing.assert_allclose(field.values[field.rows(0)[0]], stored[order])
    fuzz(path, lambda damaged: read_stress(damaged, units="in psi").values, 15)


@pytest.mark.parametrize(
    ("code", "mm", "mpa"), [(4, 25.4, 6.894757e-3), (5, 1000, 1e-6), (3, 304.8, 4.788026e-5)]
)
def test_an_ansys_file_records_its_units(code, mm, mpa, tmp_path):
    plain = read_stress(ordinary("shell_and_solid_2024.rst"))
    words = np.fromfile(ordinary("shell_and_solid_2024.rst"), "<i4")
    words[6] = code
    words.tofile(tmp_path / "a.rst")
    field = read_stress(tmp_path / "a.rst")
    assert field.volume() == pytest.approx(1000 * mm**3)
    np.testing.assert_allclose(field.values, plain.values * mpa, rtol=1e-6)
    assert "is recorded as in" in read_stress(tmp_path / "a.rst", units="mm MPa").notes[-1]


@pytest.mark.parametrize(
    ("scales", "mm", "mpa"),
    [((1, 1, 1), 1, 1), ((0.001, 1000, 1), 1, 1), ((0.0254, 175.127, 1), 25.4, 0.00689476)],
    ids=["the exporter's default", "mm and tonnes", "inches and psi"],
)
def test_the_units_of_a_vmap_file(tmp_path, scales, mm, mpa):
    plain, field = (as_it_stands(vmap_in(tmp_path, s)) for s in ((0.001, 1000, 1), scales))
    assert field.volume() == pytest.approx(plain.volume() * mm**3)
    assert field.values == pytest.approx(plain.values * mpa, rel=1e-5)


def test_vmap_units_that_have_no_name_are_asked_for(tmp_path):
    path = vmap_in(tmp_path, (0.001, 10, 1))
    with asks("1 mm and 0.01 MPa"):
        read_stress(path)
    assert not as_it_stands(path).warnings


def vmap_in(folder, scales):
    """A copy of a VMAP file, with its units of length, mass and time as multiples of SI's."""
    path = shutil.copyfile(shared("data/fe/vmap/beam_3d_hex_quad.vmap"), folder / "beam.vmap")
    with h5py.File(path, "r+") as file:
        table = file["VMAP/SYSTEM/UNITSYSTEM"][()]
        table["mySIScale"].flat[:3] = scales
        file["VMAP/SYSTEM/UNITSYSTEM"][...] = table
    return path


def test_xdmf_with_all_its_arrays_in_one_raw_file(tmp_path):
    points, cells = box("tet4")
    items, raw = [], b""
    for array in (cells.astype("<i8"), points, stress_at(points)):
        form = f'NumberType="{"Int" if array.dtype.kind == "i" else "Float"}" Precision="8"'
        place = f'Seek="{len(raw)}" Dimensions="{len(array)} {array.shape[1]}"'
        items.append(f'<DataItem Format="Binary" {form} {place}>all.bin</DataItem>')
        raw += array.tobytes()
    path = tmp_path / "raw.xdmf"
    path.write_text(
        f'<Xdmf><Domain><Grid><Topology TopologyType="Tetrahedron">{items[0]}</Topology>'
        f'<Geometry>{items[1]}</Geometry><Attribute Name="S">{items[2]}</Attribute>'
        "</Grid></Domain></Xdmf>"
    )
    (tmp_path / "all.bin").write_bytes(raw)
    field = read_stress(path, components="xx yy zz xy yz xz")
    assert field.volume() == pytest.approx(6000)
    assert field.values == pytest.approx(stress_at(points))
    (tmp_path / "all.bin").write_bytes(raw[:-8])
    with pytest.raises(InputError, match=r"raw\.xdmf"):
        read_stress(path)


def test_freecads_pipelines():
    folder = shared("data/ordinary/freecad")
    assert inspect(folder / "increments_pipeline.vtm")["steps"] == 4
    field = read_stress(folder / "increments_pipeline.vtm")
    (data,) = vtk_xml.decode(folder / "increments_pipeline/increments_pipeline_3.vtu")
    own = data.arrays["node", "Major Principal Stress"][:, 0]
    assert principal_values(field.values)[:, 2] == pytest.approx(own, abs=1e-3)
    assert not field.warnings
    for name in ("frequency_pipeline.vtm", "frequency_pipeline/frequency_pipeline_0.vtu"):
        with asks("vibration or buckling mode"):
            read_stress(folder / name)


@pytest.mark.parametrize(
    ("form", "normals"),
    [
        ("Stress_tensor,_{}-component", "xx yy zz"),
        ("Stress_tensor,_{}_component", "x y z"),
        ("Stress_tensor,_{}_component_@_t=1", "x y z"),
        ("solid.s{}", "x y z"),
    ],
)
def test_comsols_names(form, normals, tmp_path):
    def written(count):
        names = map(form.format, f"{normals} xy yz xz".split()[:count])
        arrays = {n: np.full(4, s) for n, s in zip(names, [100.0, 100, 0, 60, 0, 0], strict=False)}
        mesh = meshlane.Mesh(10 * np.eye(4)[:, 1:], [("tetra", [range(4)])], point_data=arrays)
        meshlane.write(tmp_path / "a.vtu", mesh)
        return tmp_path / "a.vtu", next(iter(arrays))

    assert inspect(written(6)[0])["max_principal"] == pytest.approx(160)
    path, first = written(4)
    with asks("only part of a tensor"):
        read_stress(path, field=first)


def test_nastrans_axes_matter_only_if_the_stress_is_in_them(tmp_path):
    def is_warned(path):
        return any("CORDM" in text for text in inspect(path)["warnings"])

    op2, h5 = (
        shutil.copyfile(ordinary(n), tmp_path / n)
        for n in ("four_subcases.op2", "msc_static_elements.h5")
    )
    assert not is_warned(op2)
    assert not is_warned(h5)
    data = bytearray(op2.read_bytes())
    data[data.index(np.array([2402, 24, 281], "<i4").tobytes()) + 20] = 7
    (tmp_path / "local.op2").write_bytes(data)
    with h5py.File(h5, "r+") as file:
        file["NASTRAN/INPUT/PROPERTY/PSOLID"]["CORDM"] = -1
    assert is_warned(tmp_path / "local.op2")
    assert is_warned(h5)


def test_a_nastran_harmonic_response_is_not_called_damaged(tmp_path):
    with h5py.File(
        path := shutil.copyfile(ordinary("msc_static_elements.h5"), tmp_path / "a.h5"), "r+"
    ) as file:
        file["NASTRAN/RESULT/DOMAINS"]["ANALYSIS"] = 5
        for kind in ("HEXA", "PENTA", "TETRA"):
            del file[f"NASTRAN/RESULT/ELEMENTAL/STRESS/{kind}"]
    with asks("harmonic response"):
        read_stress(path)


def test_one_part_of_a_distributed_result_is_not_called_damaged(tmp_path):
    words = np.fromfile(ordinary("shell_and_solid_2024.rst"), "<i4")
    words[words[0] + 5 + 48] = 10**6  # the nodes of the whole model
    words.tofile(tmp_path / "file2.rst")
    with asks("one part of a distributed"):
        read_stress(tmp_path / "file2.rst")

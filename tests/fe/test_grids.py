"""VTK, XDMF and Exodus files written by meshlane, by SciPy and by hand."""

import zlib
from base64 import b64encode

import meshlane
import numpy as np
import pytest
from scipy.io import netcdf_file

from fe.made import box, cuts, fuzz, stress_at
from jaxrel.core.errors import InputError
from jaxrel.fe.field import StressField
from jaxrel.fe.reading import read_scalar, read_stress
from jaxrel.fe.vtu import write_vtu
from jaxrel_kernels.mechanics.elements import NODES, gradient

AXES = [1, 1.5, 2, 2.5], [2, 3, 4], [3, 5]
POINTS = np.array([(x, y, z) for z in AXES[2] for y in AXES[1] for x in AXES[0]], float)
POROSITY = POINTS @ [1, 10, 100]


def words(values):
    return " ".join(map(str, np.ravel(values)))


def values_of(path):
    return read_stress(path).values


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {"binary": False}),
        ("a.vtu", {"compression": None}),
        ("a.vtu", {"compression": "zlib", "header_type": "UInt64"}),
        ("a.vtu", {"compression": "lzma"}),
        ("a.vtk", {"binary": False}),
        ("a.vtk", {"binary": True}),
        ("a.vtk", {"binary": False, "fmt_version": "4.2"}),
        ("a.vtk", {"binary": True, "fmt_version": "4.2"}),
        ("a.xdmf", {"data_format": "XML"}),
    ],
)
def test_encodings(name, options, tmp_path):
    points, cells = box("hex8")
    path = tmp_path / name
    grid = meshlane.Mesh(points, [("hexahedron", cells)], {"stress": stress_at(points)})
    getattr(meshlane, path.suffix[1:]).write(path, grid, **options)
    field = read_stress(path, components="xx yy zz xy xz yz")
    np.testing.assert_allclose(field.values, stress_at(points)[:, [0, 1, 2, 3, 5, 4]])
    assert field.volume() == pytest.approx(6000)
    for cut in cuts(path, 20):
        try:
            assert "cut short" in read_stress(cut).warnings[0]
        except InputError:
            continue
    fuzz(path, values_of, 80)


@pytest.mark.parametrize("kind", NODES)
def test_a_written_map_reads_back(kind, tmp_path):
    points, cells = box(kind, (-10, 20, 30))
    mesh = StressField.from_mesh(points, {kind: cells}, stress_at(points), "node").mesh
    risk, name = np.linspace(0, 1, len(cells)), 'risk <"µ">'
    write_vtu(tmp_path / "a.vtu", mesh, {"stress": stress_at(points)}, {name: risk})
    field = read_stress(tmp_path / "a.vtu")
    np.testing.assert_array_equal(field.values, stress_at(points))
    np.testing.assert_array_equal(np.sort(field.rows(0)), np.sort(cells))
    slopes = gradient(kind, [0.2, 0.2, 0.2])[0]
    assert (np.linalg.det(slopes.T @ points[field.rows(0)]) > 0).all()
    assert field.volume() == pytest.approx(6000)
    np.testing.assert_array_equal(read_scalar(tmp_path / "a.vtu").values, risk)


def xml(grid, attributes="", geometry="", form="ascii", packed=False):
    data = POROSITY.astype(">f4").tobytes()
    header = [len(data)]
    if packed:
        blocks = [zlib.compress(data[:64]), zlib.compress(data[64:])]
        header, data = [2, 64, len(data) - 64, *map(len, blocks)], b"".join(blocks)
    parts = [np.array(header, ">u4").tobytes(), data]
    appended = b"".join(parts if form == "raw" else map(b64encode, parts))
    return (
        f'<VTKFile type="{grid}" version="2.2" byte_order="BigEndian" '
        f'compressor="{"vtkZLibDataCompressor" * packed}"><{grid} {attributes}>'
        f'<Piece Extent="1 4 0 2 0 1">{geometry}<PointData><DataArray type="Float32" offset="0" '
        f'Name="Porosity %" format="{form if form == "ascii" else "appended"}">'
        f"{words(POROSITY) * (form == 'ascii')}</DataArray></PointData></Piece></{grid}>"
        f'<AppendedData encoding="{form}">_'
    ).encode() + (appended + b"\n</AppendedData></VTKFile>")


def array(values, width=1):
    return f'<DataArray type="Float64" NumberOfComponents="{width}">{words(values)}</DataArray>'


def legacy(grid, geometry):
    return (
        f"# vtk DataFile Version 3.0\n\nASCII\nDATASET {grid}\nDIMENSIONS 4 3 2\n{geometry}\n"
        f"POINT_DATA 24\nSCALARS Porosity%20%25 float\nLOOKUP_TABLE default\n{words(POROSITY)}\n"
        f"SCALARS temperature int 1\n{words([20] * 24)}\n"
    ).encode()


IMAGE = 'Origin="0.5 2 3" Spacing="0.5 1 2"'
LISTED = [f"{n}_COORDINATES {len(a)} float\n{words(a)}" for n, a in zip("XYZ", AXES, strict=True)]
STRUCTURED = {
    "text.vti": xml("ImageData", IMAGE),
    "raw.vti": xml("ImageData", IMAGE, form="raw"),
    "raw-zlib.vti": xml("ImageData", IMAGE, form="raw", packed=True),
    "base64.vti": xml("ImageData", IMAGE, form="base64"),
    "base64-zlib.vti": xml("ImageData", IMAGE, form="base64", packed=True),
    "a.vtr": xml("RectilinearGrid", "", f"<Coordinates>{''.join(map(array, AXES))}</Coordinates>"),
    "curved.vts": xml("StructuredGrid", "", f"<Points>{array(POINTS, 3)}</Points>"),
    "image.vtk": legacy("STRUCTURED_POINTS", "ORIGIN 1 2 3\nSPACING 0.5 1 2"),
    "listed.vtk": legacy("RECTILINEAR_GRID", "\n".join(LISTED)),
    "curved.vtk": legacy("STRUCTURED_GRID", f"POINTS 24 float\n{words(POINTS)}"),
}


@pytest.mark.parametrize("name", STRUCTURED)
def test_structured_grids(name, tmp_path):
    (tmp_path / name).write_bytes(STRUCTURED[name])
    field = read_scalar(tmp_path / name)
    assert (field.name, field.location) == ("Porosity %", "node")
    np.testing.assert_array_equal(field.values, POROSITY)
    np.testing.assert_allclose(field.mesh.points, POINTS)
    np.testing.assert_allclose(field.mesh.volumes()[0], [1] * 6)
    fuzz(tmp_path / name, lambda damaged: read_scalar(damaged).mesh.points, 80)


def test_turned_and_mirrored_images(tmp_path):
    path = tmp_path / "a.vti"
    path.write_bytes(xml("ImageData", 'Origin="9 0 0" Direction="0 -1 0 1 0 0 0 0 1"'))
    assert read_scalar(path).mesh.points[-1].tolist() == [7, 4, 1]
    path.write_bytes(xml("ImageData", 'Spacing="-1 1 1"'))
    assert read_scalar(path).mesh.points[:4, 0].tolist() == [-1, -2, -3, -4]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"4 3 2", b"4000 3000 2000", "over 20,000,000 points"),
        (b"4 3 2", b"4 6 1", "flat"),
        (b"4 3 2", b"4 3 3", "a value for each node"),
        (b"Porosity", b"pressure", "several scalars.*temperature"),
        (b"321.0", b"321,0", "does not hold the expected numbers"),
        (b"321.0 ", b"", "does not hold the expected numbers"),
    ],
)
def test_bad_grids(old, new, message, tmp_path):
    (tmp_path / "a.vtk").write_bytes(STRUCTURED["image.vtk"].replace(old, new))
    with pytest.raises(InputError, match=message):
        read_scalar(tmp_path / "a.vtk")


def test_voxels_among_other_cells_with_named_components(tmp_path):
    text = (
        f"# vtk DataFile Version 4.2\nmixed\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 24 float\n"
        f"{words(POINTS)}\nCELLS 3 18\n8 0 1 4 5 12 13 16 17\n3 0 1 4\n4 1 2 5 13\n"
        f"CELL_TYPES 3\n11 5 10\nCELL_DATA 3\nTENSORS6 S float\n{words(range(18))}\n"
        "METADATA\nCOMPONENT_NAMES\nS11\nS22\nS33\nS12\nS13\nS23\n\n"
        "FIELD more 2\nnote 1 3 string\na\n\nc\nElementID 1 3 int\n70 80 90\n"
    )
    (tmp_path / "a.vtk").write_text(text)
    field = read_stress(tmp_path / "a.vtk")
    assert [block.ids.tolist() for block in field.mesh.blocks] == [[90], [70]]
    assert field.values.tolist() == [[12, 13, 14, 15, 17, 16], [0, 1, 2, 3, 5, 4]]
    assert field.volume() == pytest.approx(7 / 6)
    assert "Left out: 1 surface elements." in field.notes
    with pytest.raises(InputError, match="Remove `components`"):
        read_stress(tmp_path / "a.vtk", components="xx yy zz xy yz xz")
    ansys = text.replace("S11\nS22\nS33\nS12\nS13\nS23", "SX\nSY\nSZ\nSXY\nSXZ\nSYZ")
    flagged = ansys.replace("more 2", "more 3") + "vtkGhostType 1 3 unsigned_char\n16 0 16\n"
    (tmp_path / "a.vtk").write_text(flagged)
    assert read_stress(tmp_path / "a.vtk").values.tolist() == field.values.tolist()
    (tmp_path / "a.vtk").write_text(flagged.replace("16 0 16", "1 0 0"))
    with pytest.raises(InputError, match="ghost"):
        read_stress(tmp_path / "a.vtk")
    (tmp_path / "a.vtk").write_text(text.replace("11 5 10", "42 5 10"))
    with pytest.raises(InputError, match="type 42' is not supported"):
        read_stress(tmp_path / "a.vtk")


def test_exodus_hex20_with_nodal_stress(tmp_path):
    points, cells = box("hex20")
    names = ["s_zx", "s_yz", "s_xy", "s_zz", "s_yy", "s_xx"]
    arrays = {
        "coord": points.T,
        "connect1": np.int32(cells[:, [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]] + 1),
        "eb_prop1": np.int32([4]),
        "time_whole": np.ones(1),
        "name_nod_var": np.array(names, "S8").view("S1").reshape(6, 8),
        "vals_nod_var": stress_at(points).T[None, ::-1],
    }
    with netcdf_file(tmp_path / "a.exo", "w") as file:
        for size in {size for values in arrays.values() for size in values.shape}:
            file.createDimension(str(size), size)
        for name, values in arrays.items():
            file.createVariable(name, values.dtype, [*map(str, values.shape)])[:] = values
        file.variables["connect1"].elem_type = "HEX20"
    field = read_stress(tmp_path / "a.exo")
    np.testing.assert_array_equal(field.rows(0), cells)
    np.testing.assert_array_equal(field.values, stress_at(points))
    assert list(field.sets) == ["block 4"]
    fuzz(tmp_path / "a.exo", values_of)

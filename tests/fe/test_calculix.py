"""The .frd, .dat and .inp readers, on a real solver's output and on files written here."""

import re
import shutil
import subprocess

import numpy as np
import pytest

from fe.made import box, cuts, deck_lines, fuzz, stress_at
from jaxrel.core.errors import InputError
from jaxrel.fe.reading import read_mesh, read_stress
from jaxrel_kernels.mechanics import elements
from support import needs

STRAIN = np.array([[1, 4, 6], [4, 2, 5], [6, 5, 3]]) * 1e-4
TYPES = {
    "C3D4": "tet4",
    "C3D10": "tet10",
    "C3D6": "wedge6",
    "C3D15": "wedge15",
    "C3D8": "hex8",
    "C3D8R": "hex8",
    "C3D20": "hex20",
    "C3D20R": "hex20",
}


def solve(folder, name):
    """A box under uniform strain. With E = 1e5 and no contraction, the stress is 1e5 STRAIN."""
    needs(shutil.which("ccx"), "CalculiX")
    points, cells = box(TYPES[name])
    lines = deck_lines(name, points, cells)
    lines += ["*MATERIAL, NAME=M", "*ELASTIC", "1e5, 0", "*SOLID SECTION, ELSET=EALL, MATERIAL=M"]
    lines += ["*STEP", "*STATIC", "*BOUNDARY"]
    for node in np.flatnonzero(((points == 0) | (points == points.max(axis=0))).any(axis=1)):
        lines += [f"{node + 1}, {i}, {i}, {u:.9f}" for i, u in enumerate(STRAIN @ points[node], 1)]
    lines += ["*EL FILE", "S", "*EL PRINT, ELSET=EALL", "S, COORD", "*END STEP", ""]
    (folder / "job.inp").write_text("\n".join(lines))
    subprocess.run(["ccx", "job"], cwd=folder, check=True, capture_output=True, timeout=60)


@pytest.mark.parametrize("name", TYPES)
def test_a_real_run(name, tmp_path):
    solve(tmp_path, name)
    for file in ("job.frd", "job.dat"):
        field = read_stress(tmp_path / file)
        assert field.volume() == pytest.approx(6000)
        np.testing.assert_allclose(field.values / [10, 20, 30, 40, 50, 60], 1, rtol=1e-4)
    listed = (tmp_path / "job.dat").read_text().split("global coordinates")[1].splitlines()[1:]
    (block,) = field.mesh.blocks
    placed = elements.shape(block.kind, field.sites(0)[0]) @ field.mesh.points[block.nodes]
    np.testing.assert_allclose(placed.reshape(-1, 3), np.loadtxt(listed)[:, 2:], atol=1e-4)


def test_a_damaged_listing(tmp_path):
    solve(tmp_path, "C3D8")
    path, deck = tmp_path / "job.dat", tmp_path / "job.inp"
    path.write_text(path.read_text().split("global coordinates")[0])
    for cut in cuts(path):
        with pytest.raises(InputError):
            read_stress(cut, mesh=deck)
    fuzz(path, lambda damaged: read_stress(damaged, mesh=deck).values)
    deck.write_text("\n".join(deck_lines("C3D8", *box("hex8", count=1))))
    with pytest.raises(InputError, match=r"has stress but is not in job\.inp"):
        read_stress(path)


def frd(width=10, windows=False):
    points, cells = box("hex8")
    form = int(width == 10)

    def nodal(rows):
        numbers = ("".join(f"{x:12.5E}" for x in row) for row in rows)
        lines = [f" -1{7 * i:{width}}{text}" for i, text in enumerate(numbers, 1)]
        return [*(re.sub(r"(E[-+])", r"\g<1>0", x) if windows else x for x in lines), " -3"]

    lines = ["    1C", f"    2C{len(points):30}{form:38}", *nodal(points)]
    lines.append(f"    3C{len(cells):30}{form:38}")
    for i, nodes in enumerate(cells, 1):
        lines += [f" -1{3 * i:{width}}    1    0    1"]
        lines += [" -2" + "".join(f"{7 * (node + 1):{width}}" for node in nodes)]
    lines += [" -3", f"  100CL  101 1.000000000{len(points):12}{0:22}    1{form:12}"]
    lines.append(" -4  STRESS      6    1")
    lines += [f" -5  S{c}         1    4    1    1" for c in ("XX", "YY", "ZZ", "XY", "YZ", "ZX")]
    return ("\r\n" if windows else "\n").join([*lines, *nodal(stress_at(points)), " 9999", ""])


@pytest.mark.parametrize("width", [5, 10])
@pytest.mark.parametrize("windows", [False, True])
@pytest.mark.parametrize("encoding", ["ascii", "utf-16"])
def test_frd_forms(width, windows, encoding, tmp_path):
    (tmp_path / "job.FRD").write_bytes(frd(width, windows).encode(encoding))
    field = read_stress(tmp_path / "job.FRD")
    np.testing.assert_array_equal(field.values, stress_at(box("hex8")[0]))
    assert field.mesh.blocks[0].ids.tolist() == list(range(3, 25, 3))
    assert field.volume() == pytest.approx(6000)


def test_a_damaged_frd(tmp_path):
    path = tmp_path / "job.frd"
    path.write_text(frd())
    for cut in cuts(path):
        with pytest.raises(InputError, match="cut short"):
            read_stress(cut)
    fuzz(path, lambda damaged: read_stress(damaged).values, 300)
    for wrong, message in (("         NaN", "not a finite"), (" 6.0O000E+00", "node 7 does not")):
        path.write_text(frd().replace(" 6.00000E+00", wrong, 1))
        with pytest.raises(InputError, match=message):
            read_stress(path)


def test_deck_with_includes_sets_and_a_moved_instance(tmp_path):
    (tmp_path / "mesh.inp").write_text("\n".join(deck_lines("C3D20R", *box("hex20"))).lower())
    path = tmp_path / "job.inp"
    path.write_text(
        "** comment\n*Part, name=Arm\n*Include, input=mesh.inp\n*Elset, elset=Odd, generate\n"
        "1, 7, 2\n*Elset, elset=More\nodd, 2\n*End Part\n*Assembly\n*Instance, name=A, part=Arm\n"
        "5, 0, 0\n0, 0, 0, 0, 0, 1, 90\n*End Instance\n*End Assembly\n"
    )
    mesh = read_mesh(path)
    assert mesh.sets["More"].tolist() == [1, 2, 3, 5, 7]
    bounds = [mesh.points.min(axis=0), mesh.points.max(axis=0)]
    np.testing.assert_allclose(bounds, [[-20, 5, 0], [0, 15, 30]], atol=1e-9)
    fuzz(path, lambda damaged: read_mesh(damaged).points, 60)
    fuzz(tmp_path / "mesh.inp", lambda damaged: read_mesh(damaged).points)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("*INCLUDE, INPUT=job.inp", "in a loop"),
        ("*INCLUDE, INPUT=lost.inp", "no such file"),
        ("*NGEN\n1, 5", "cannot be placed"),
        ("*ELSET, ELSET=A, GENERATE\n1, 9000000000", "generates over"),
        ("*ELEMENT, TYPE=C3D4\n99, 1, 2, 3, 999", "node 999, which is not defined"),
        ("*ELEMENT, TYPE=C3D4\n1, 1, 2, 4, 10", "element 1 occurs twice"),
    ],
)
def test_bad_decks(more, message, tmp_path):
    (tmp_path / "job.inp").write_text("\n".join([*deck_lines("C3D8", *box("hex8")), more]))
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / "job.inp")

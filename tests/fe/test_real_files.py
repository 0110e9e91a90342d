"""Files from real solvers, against the answers of independent readers."""

import json
import shutil
from importlib.util import find_spec

import numpy as np
import pytest

from fe.made import answers, as_it_stands, cuts, fuzz
from jaxrel.core.errors import InputError
from jaxrel.fe.reading import inspect, read_mesh, read_stress
from jaxrel_kernels.mechanics.elements import natural_nodes
from support import ROOT, asks, needs, shared, shared_json

EXPECTED = ROOT.parent / "shared/data/fe/expected.json"
NAMES = list(json.loads(EXPECTED.read_text())["files"]) if EXPECTED.exists() else ["expected.json"]
MIXED = "frd/quadratic_mixed_3steps.frd"


def real(name):
    path = shared(f"data/fe/{name}")
    if path.suffix in (".op2", ".rst", ".fil"):
        needs(find_spec("meshioplusplus"), "the `solvers` extra")
    return path


@pytest.mark.parametrize("name", NAMES)
def test_reads_right(name):
    expected = shared_json("data/fe/expected.json")["files"][name]
    found = json.loads(json.dumps(inspect(real(name)), allow_nan=False))
    assert (found["cells"], found["steps"]) == (expected["solid_cells"], expected["n_steps"])
    assert found["volume"] == pytest.approx(expected["solid_volume"], rel=1e-9)
    assert found["max_principal"] == pytest.approx(expected["max_principal"], rel=1e-9)
    if expected["location"] in ("node", "cell", "integration_point"):
        assert found["location"] == expected["location"]
    values = as_it_stands(real(name)).values
    ranges = [expected["component_min_max"][c] for c in ("xx", "yy", "zz", "xy", "yz", "xz")]
    np.testing.assert_allclose(np.c_[values.min(0), values.max(0)], ranges, rtol=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_a_file_cut_short_is_refused(name, tmp_path):
    path = real(name)
    shutil.copytree(path.parent, tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile)
    tmp_path.chmod(0o700)
    keys = answers(path)
    whole = read_stress(path, **keys)
    mesh = path.with_suffix(".inp") if path.suffix == ".dat" else None
    for cut in cuts(tmp_path / path.name, 8):
        try:
            part = read_stress(cut, mesh=mesh, **keys | {"step": inspect(path, mesh=mesh)["steps"]})
        except InputError:
            continue
        # Some formats have no closing mark, and only lost what follows the stress.
        np.testing.assert_array_equal(part.values, whole.values)


@pytest.mark.parametrize(
    "name", ["med/static_solid_cantilever_code_aster.rmed", "ccx_dat/quadratic_mixed_3steps.dat"]
)
def test_integration_points_extrapolate_to_the_solvers_nodal_values(name):
    field = as_it_stands(real(name))
    spread = [
        field.basis(i, natural_nodes(block.kind)) @ field.values[field.rows(i)]
        for i, block in enumerate(field.mesh.blocks)
    ]
    if name.startswith("med"):
        nodal = as_it_stands(real(name), field="result__SIGM_ELNO")
        np.testing.assert_allclose(spread[0], nodal.values[nodal.rows(0)], atol=1)
    else:
        nodal = as_it_stands(real(MIXED))
        for block, values in zip(field.mesh.blocks, spread, strict=True):
            rows = np.searchsorted(nodal.mesh.point_ids, field.mesh.point_ids[block.nodes])
            assert np.corrcoef(values.ravel(), nodal.values[rows].ravel())[0, 1] > 0.95


def test_steps_and_units():
    first, last = (read_stress(real(MIXED), step=step) for step in (1, -1))
    np.testing.assert_array_equal(read_stress(real(MIXED), step=-3).values, first.values)
    assert "step 3 of 3" in last.notes[0]
    assert not np.allclose(first.values, last.values)
    first.same_mesh_as(as_it_stands(real(MIXED.replace(".frd", "_binary.frd"))))
    with pytest.raises(InputError, match="no step 4: the file has 3"):
        read_stress(real(MIXED), step=4)
    metres = real("med/static_solid_cantilever_code_aster.rmed")
    with asks('units = "m Pa"'):
        read_stress(metres)
    field = read_stress(metres, units="m Pa")
    assert (field.volume(), field.warnings) == (pytest.approx(24203400), ())
    assert field.values.max() == pytest.approx(223.52818)


def test_skipped_nastran_solids_are_refused(tmp_path, capfd):
    data = bytearray(real("op2/static_solid_shell_bar.op2").read_bytes())
    start = data.index(np.array([5508, 55, 217], "<i4").tobytes())  # the key of CTETRA
    data[start + 12 : start + 16] = np.array([-1], "<i4").tobytes()  # the first element's id
    (tmp_path / "a.op2").write_bytes(data)
    with pytest.raises(InputError, match=r"part of the mesh cannot be read.*CTETRA"):
        read_stress(tmp_path / "a.op2")
    assert not capfd.readouterr().err


def test_decks():
    assert read_mesh(real("abaqus/hex_C3D8.inp")).volumes()[0] == pytest.approx([6000])
    mesh = read_mesh(real("frd/hex8_plus_shell.inp"))
    assert (mesh.counts(), mesh.left_out["S4 elements"]) == ({"hex8": 24}, 12)


@pytest.mark.parametrize(
    "name", [MIXED.replace(".frd", "_binary.frd"), "exodus/EqualValueEmbeddedConstraint_out.e"]
)
def test_fuzz(name, tmp_path):
    path = shutil.copyfile(real(name), tmp_path / real(name).name)
    fuzz(path, lambda damaged: read_stress(damaged).values, 60)


@pytest.mark.parametrize(("kind", "words"), [(2, "vibration"), (3, "harmonic")])
def test_an_ansys_analysis_that_is_not_static(kind, words, tmp_path):
    pytest.importorskip("meshioplusplus")
    data = np.fromfile(real("rst/kt1.rst"), "<i4")
    assert words not in " ".join(read_stress(real("rst/kt1.rst")).warnings)
    data[112] = kind
    data.tofile(tmp_path / "a.rst")
    with asks(words):
        read_stress(tmp_path / "a.rst")

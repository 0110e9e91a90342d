"""Real CalculiX jobs whose stress is not that of a whole part under a static load."""

import shutil
import subprocess

import numpy as np
import pytest

import jaxrel as jr
from jaxrel.fe.reading import read_stress
from meshes import box
from support import asks, needs

NODES = [(10 * i, y, z) for i in range(5) for y, z in ((0, 0), (10, 0), (10, 10), (0, 10))]
BAR = "*NODE, NSET=NALL\n" + "".join(
    f"{k}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(NODES, 1)
)
BAR += "*ELEMENT, TYPE=C3D8, ELSET=EALL\n"
BAR += "".join(f"{i + 1}, {', '.join(str(4 * i + k) for k in range(1, 9))}\n" for i in range(4))
BAR += "*NSET, NSET=FIX\n1, 2, 3, 4\n*NSET, NSET=TIP\n17, 18, 19, 20\n*BOUNDARY\nFIX, 1, 3\n"
METAL = "*MATERIAL, NAME=M\n*ELASTIC\n70000, 0\n*DENSITY\n2.7e-9\n"
METAL += "*SOLID SECTION, ELSET=EALL, MATERIAL=M\n"
PULL = "*STEP\n*STATIC\n*CLOAD\nTIP, 1, 2500\n"
MODES = "*STEP, PERTURBATION\n*FREQUENCY, STORAGE=YES\n4\n"
OUT = "*EL FILE\nS\n*EL PRINT, ELSET=EALL\nS\n*END STEP\n"
SPIN = "*STEP\n*STATIC\n*DLOAD\nEALL, CENTRIF, 1e6, 0, 0, 0, 0, 0, 1\n*END STEP\n"
SHAKE = (
    "*STEP, PERTURBATION\n*STEADY STATE DYNAMICS\n5000, 5500, 2, 1\n*MODAL DAMPING\n1, 4, 0.02\n"
)
SHAKE += "*CLOAD\nTIP, 2, 25\n"
WHIRL = "*STEP, PERTURBATION\n*COMPLEX FREQUENCY, CORIOLIS\n4\n*NODE FILE\nU\n"
TURNED = "*ORIENTATION, NAME=1\n0, 1, 0, -1, 0, 0\n" + METAL[:-1] + ", ORIENTATION=1\n"
RING = "*NODE\n1, 10, 0\n2, 20, 0\n3, 20, 10\n4, 10, 10\n*ELEMENT, TYPE=CAX4, ELSET=EALL\n"
RING += f"1, 1, 2, 3, 4\n{METAL}*BOUNDARY\n1, 2, 2\n2, 2, 2\n*STEP\n*STATIC\n*DLOAD\n1, P3, -100\n"
JOBS = {
    "harmonic": (f"{BAR}{METAL}{MODES}*END STEP\n{SHAKE}{OUT}", "frd dat"),
    "vibration": (f"{BAR}{METAL}{SPIN}{MODES}*END STEP\n{WHIRL}{OUT}", "frd dat"),
    "symmetry = 180": (RING + OUT.replace("FILE", "FILE, OUTPUT=3D"), "frd"),
    "stopped short": (
        f"{BAR}{METAL}*STEP, NLGEOM, INC=2\n*STATIC, DIRECT\n0.1, 1\n*CLOAD\nTIP, 1, 2500\n{OUT}",
        "dat",
    ),
}


def iron(path, load=1.0, **keys):
    model = jr.WeakestLink(path, material="sg-iron", **keys)
    return jr.estimate(jr.Problem(model, {"load": load, "R": 0.1, "cycles": 1e7}))


def solve(folder, deck):
    needs(shutil.which("ccx"), "CalculiX")
    (folder / "job.inp").write_text(deck)
    subprocess.run(["ccx", "job"], cwd=folder, check=False, capture_output=True, timeout=60)


@pytest.mark.parametrize("words", JOBS)
def test_it_gives_no_number(words, tmp_path):
    solve(tmp_path, JOBS[words][0])
    for ending in JOBS[words][1].split():
        with asks(words):
            iron(tmp_path / f"job.{ending}")


def test_local_axes_are_warned_of(tmp_path):
    solve(tmp_path, BAR + TURNED + PULL + OUT.replace("FILE", "FILE, GLOBAL=NO"))
    for name in ("job.frd", "job.dat"):
        assert "local coordinate" in read_stress(tmp_path / name).warnings[0]


def test_modes_after_the_load_are_skipped(tmp_path):
    solve(tmp_path, BAR + METAL + PULL + OUT + MODES + OUT)
    assert read_stress(tmp_path / "job.frd").values[:, 0] == pytest.approx(100, rel=1e-4)


def test_two_reduced_bricks_through_a_bent_wall_are_too_few(tmp_path):
    points, cells = box([10, 10, 40], (2, 2, 8))
    z, x = points[:, 2], points[:, 0]
    ends = "".join(f"{k + 1}, 3, {300 * x[k]:g}\n" for k in np.flatnonzero(z == z.max()))
    held = "".join(f"{k + 1}, 1, 3\n" for k in np.flatnonzero(z == z.min()))
    nodes = "".join(f"{k}, {a:g}, {b:g}, {c:g}\n" for k, (a, b, c) in enumerate(points, 1))
    bricks = "".join(f"{k}, {', '.join(map(str, own + 1))}\n" for k, own in enumerate(cells, 1))
    mesh = f"*NODE\n{nodes}*ELEMENT, TYPE=C3D8R, ELSET=EALL\n{bricks}*BOUNDARY\n{held}"
    solve(tmp_path, f"{mesh}{METAL}*STEP\n*STATIC\n*CLOAD\n{ends}{OUT}")
    with asks("the mesh is too coarse"):
        iron(tmp_path / "job.frd", symmetry=1)


def test_plastic_stresses_are_not_scaled(tmp_path):
    plastic = METAL.replace("*DENSITY", "*PLASTIC\n80, 0\n200, 0.1\n*DENSITY")
    solve(tmp_path, BAR + plastic + PULL + OUT)
    assert iron(tmp_path / "job.frd").status == "ok"
    with asks("do not scale with the load"):
        iron(tmp_path / "job.frd", load=0.9)
    with asks("do not scale with the load"):
        iron(tmp_path / "job.frd", cases=[{"factor": 0.5}])
    with asks('stresses = "elastic-plastic"'):
        jr.StrainLife(tmp_path / "job.frd", material="a216-wcb")(load=1, R=-1)


def test_a_static_step_after_modes_and_with_repeated_nodes_gets_none(tmp_path):
    twice = "*NSET, NSET=D\nNALL, TIP\n"
    solve(tmp_path, BAR + twice + METAL + MODES + OUT + PULL + OUT.replace("FILE", "FILE, NSET=D"))
    for name, rel in (("job.frd", 1e-4), ("job.dat", 1e-6)):  # ccx writes 99.996 at the nodes
        field = read_stress(tmp_path / name)
        assert not field.warnings
        assert field.values[:, 0] == pytest.approx(100, rel=rel)
        with asks("buckling mode"):
            read_stress(tmp_path / name, step=1)


def test_a_deck_beside_the_result_shows_sectors(tmp_path):
    solve(tmp_path, BAR + METAL + PULL + OUT)
    (tmp_path / "job.inp").write_text(f"{BAR}*Cyclic Symmetry Model, N=12\n")
    with asks("symmetry = 12"):
        iron(tmp_path / "job.frd")
    (tmp_path / "job.inp").write_text(f"{BAR}***CYCLIC SYMMETRY MODEL, N=12\n")
    assert not iron(tmp_path / "job.frd").warnings


@pytest.mark.parametrize("output", ["*EL FILE", "*ELEMENT OUTPUT"])
def test_a_layered_shell_has_more_bricks_than_its_header_counts(output, tmp_path):
    corners = [(0, 0), (10, 0), (10, 10), (0, 10), (5, 0), (10, 5), (5, 10), (0, 5)]
    nodes = "".join(f"{k}, {x}, {y}, 0\n" for k, (x, y) in enumerate(corners, 1))
    solve(
        tmp_path,
        f"*NODE\n{nodes}*ELEMENT, TYPE=S8R, ELSET=E\n1, 1, 2, 3, 4, 5, 6, 7, 8\n"
        "*MATERIAL, NAME=M\n*ELASTIC\n200000, 0\n*SHELL SECTION, ELSET=E, COMPOSITE\n"
        "1,,M\n1,,M\n1,,M\n"
        "*BOUNDARY\n1, 1, 6\n4, 1, 6\n8, 1, 6\n*STEP\n*STATIC\n"
        f"*CLOAD\n2, 1, 500\n3, 1, 500\n6, 1, 2000\n{output}\nS\n*END STEP\n",
    )
    field = read_stress(tmp_path / "job.frd")
    assert (field.volume(), field.values.max()) == pytest.approx((300, 100), rel=1e-3)

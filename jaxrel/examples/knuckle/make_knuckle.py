"""Mesh a knuckle with gmsh and solve it with CalculiX: a flange, a post and an offset arm.

Steps 1 to 3 are 1 kN along x, y and z at the end of the arm. Step 4 is two bolts of 12 kN each.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import gmsh
import numpy as np

FLANGE, POST, HEIGHT, FILLET, BOLTS = 22, 15, 75, 5, 42  # mm


def mesh():
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ, top, rim = gmsh.model.occ, HEIGHT + 22, POST + FILLET
    flange = occ.addBox(-65, -35, 0, 130, 70, FLANGE)
    corners = [(0, FLANGE), (rim, FLANGE), (rim, FLANGE + FILLET), (POST, FLANGE + FILLET)]
    a, b, centre, c, d, e = (occ.addPoint(x, 0, z) for x, z in [*corners, (POST, top), (0, top)])
    curves = [occ.addLine(a, b), occ.addCircleArc(b, centre, c)]
    curves += [occ.addLine(*ends) for ends in ((c, d), (d, e), (e, a))]
    outline = [(2, occ.addPlaneSurface([occ.addCurveLoop(curves)]))]
    post = [
        entity for entity in occ.revolve(outline, 0, 0, 0, 0, 0, 1, 2 * np.pi) if entity[0] == 3
    ]
    body, _ = occ.fuse([(3, flange)], [*post, (3, occ.addBox(-19, -19, HEIGHT, 38, 69, 26))])
    occ.cut(body, [(3, occ.addCylinder(x, 0, -1, 0, 0, FLANGE + 2, 6)) for x in (-BOLTS, BOLTS)])
    occ.synchronize()
    distance = f"Sqrt((Sqrt(x*x + y*y) - {POST + 1})^2 + (z - {FLANGE + 2.5})^2)"
    sizes = gmsh.model.mesh.field
    sizes.add("MathEval", 1)
    sizes.setString(1, "F", f"Min(10, 2.4 + 0.55*Max(0, {distance} - 3))")
    sizes.setAsBackgroundMesh(1)
    options = {
        "MeshSizeExtendFromBoundary": 0,
        "MeshSizeFromPoints": 0,
        "MeshSizeFromCurvature": 10,
    }
    for name, value in (options | {"ElementOrder": 2, "HighOrderOptimize": 1}).items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(3)
    tets = gmsh.model.mesh.getElementsByType(11)[1].reshape(-1, 10)[:, [*range(8), 9, 8]]
    ids, points, _ = gmsh.model.mesh.getNodes()
    gmsh.finalize()
    used = np.isin(ids, tets)
    return ids[used].astype(int), points.reshape(-1, 3)[used], tets.astype(int)


def deck(ids, points, tets):
    x, y, z = points.T
    sets = {
        "HELD": ids[(z < 1e-6) & (abs(x) > 52)],
        "EYE": ids[abs(y - 50) < 1e-6],
        "WASHERS": ids[(abs(z - FLANGE) < 1e-6) & (np.hypot(abs(x) - BOLTS, y) < 12)],
    }
    lines = [
        "*NODE",
        *(f"{i}, {a:.7f}, {b:.7f}, {c:.7f}" for i, a, b, c in zip(ids, x, y, z, strict=True)),
    ]
    lines += ["*ELEMENT, TYPE=C3D10, ELSET=KNUCKLE"]
    lines += [", ".join(map(str, [k, *nodes])) for k, nodes in enumerate(tets, 1)]
    for name, nodes in sets.items():
        lines += [f"*NSET, NSET={name}", *map(str, nodes)]
    lines += ["*MATERIAL, NAME=A356", "*ELASTIC", "72000, 0.33"]
    lines += ["*SOLID SECTION, ELSET=KNUCKLE, MATERIAL=A356", "*BOUNDARY", "HELD, 1, 3"]
    for name, axis, force in (*(("EYE", k, 1000) for k in (1, 2, 3)), ("WASHERS", 3, -24000)):
        lines += [
            "*STEP",
            "*STATIC",
            "*CLOAD, OP=NEW",
            f"{name}, {axis}, {force / len(sets[name]):.8g}",
        ]
        lines += ["*ELEMENT OUTPUT", "S, NOE", "*END STEP"]  # binary output keeps the file small
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "knuckle.inp").write_text(deck(*mesh()))
        subprocess.run(["ccx", "knuckle"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        shutil.copy(Path(folder, "knuckle.frd"), "knuckle.frd")

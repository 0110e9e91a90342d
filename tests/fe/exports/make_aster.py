"""Writes aster/pyramids.rmed. Needs `run_aster`, from conda-forge's code-aster.

A cube of six 13-node pyramids, 10 mm a side, is stretched to a stress of 100 MPa along x.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parents[1]))
from fe.made import box  # noqa: E402

COMMANDS = """DEBUT()
mesh = LIRE_MAILLAGE(FORMAT="ASTER", UNITE=20)
model = AFFE_MODELE(MAILLAGE=mesh, AFFE=_F(TOUT="OUI", PHENOMENE="MECANIQUE", MODELISATION="3D"))
steel = DEFI_MATERIAU(ELAS=_F(E=200000.0, NU=0.3))
field = AFFE_MATERIAU(MAILLAGE=mesh, AFFE=_F(TOUT="OUI", MATER=steel))
held = AFFE_CHAR_MECA(MODELE=model, DDL_IMPO=(_F(GROUP_NO="X", DX=0.0), _F(GROUP_NO="Y", DY=0.0),
    _F(GROUP_NO="Z", DZ=0.0), _F(GROUP_NO="END", DX=0.005)))
result = MECA_STATIQUE(MODELE=model, CHAM_MATER=field, EXCIT=_F(CHARGE=held))
result = CALC_CHAMP(reuse=result, RESULTAT=result, CONTRAINTE="SIGM_NOEU")
IMPR_RESU(FORMAT="MED", UNITE=80, RESU=_F(RESULTAT=result, NOM_CHAM=("SIEF_ELGA", "SIGM_NOEU")))
FIN()
"""

points, cells = box("pyramid13", (10, 10, 10), 1)
lines = ["COOR_3D", *(f"N{k} {x} {y} {z}" for k, (x, y, z) in enumerate(points)), "FINSF"]
lines += ["PYRAM13", *(f"M{k} N" + " N".join(map(str, c)) for k, c in enumerate(cells)), "FINSF"]
for name, axis, value in (("X", 0, 0), ("Y", 1, 0), ("Z", 2, 0), ("END", 0, 10)):
    lines += ["GROUP_NO", name, *(f"N{k}" for k, p in enumerate(points) if p[axis] == value)]
    lines.append("FINSF")
(HERE / "aster").mkdir(exist_ok=True)
with tempfile.TemporaryDirectory() as folder:
    Path(folder, "a.mail").write_text("\n".join([*lines, "FIN", ""]))
    Path(folder, "a.comm").write_text(COMMANDS)
    files = f"F comm a.comm D 1\nF mail a.mail D 20\nF rmed {HERE}/aster/pyramids.rmed R 80\n"
    Path(folder, "a.export").write_text(f"P memory_limit 2000\nP time_limit 300\n{files}")
    subprocess.run(["run_aster", "a.export"], cwd=folder, check=True)

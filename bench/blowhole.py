"""Blow-holes.

One solve of the paper's plate, each on one core. CalculiX has the half model of the
`calculix-plate` example, and is timed without its meshing. Each K's error is against 1047.0, from
a separate FE code. With its elements halved CalculiX is still the less accurate, so that ratio is
a lower bound at equal accuracy. The response surfaces are for a mean KIc of 1160, where the true
pf is 0.1654.
"""

import runpy
import subprocess
import tempfile
from pathlib import Path

import jaxrel as jr
from common import ROOT, Row, seconds
from jaxrel.models.external.placeholders import filled

MEAN = dict(width=20, height=20, hole_diameter=5, a=0.55, d=0.95, x=3.65, y=0, stress=175.0234)


def against_calculix(what, fineness, least):
    example = ROOT / "jaxrel/examples/calculix-plate"
    hooks = runpy.run_path(example / "plate.py")
    hooks["size"].__globals__["size"] = lambda z: hooks["size"](z) / fineness
    problem = jr.Problem(jr.BlowHole(), MEAN | {"a": jr.Normal(0.55, 1e-4), "KIc": 1047})
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        values = hooks["prepare"](folder, 0.55, 0.95, MEAN["stress"]) | {"E": 2e5}
        (folder / "plate.inp").write_text(filled((example / "plate.inp").read_text(), values))
        ours, theirs = seconds(
            lambda: jr.monte_carlo(problem, samples=2048, threads=1),
            lambda: subprocess.run(["ccx", "plate"], cwd=folder, check=True, capture_output=True),
        )
        found = jr.BlowHole()(**MEAN).outputs["KI"], hooks["opening_k"](folder, 0.55, 0.95, 2e5)
    errors = [f"({K / 1047 - 1:+.2%})" for K in found]
    shown = f"{ours / 2.048:.2f} ms {errors[0]} against {theirs * 1000:.0f} ms {errors[1]}"
    return Row(what, shown, theirs / ours * 2048, least)


def measure():
    yield against_calculix("One solve, against the example's coarse mesh", 1, None)
    yield against_calculix("The same with the elements halved", 2, 100)
    random = {"a": jr.Uniform(mean=0.55, std=0.0288), "d": jr.Uniform(mean=0.95, std=0.0288)}
    random |= {"stress": jr.Normal(175.0234, 5.458), "KIc": jr.LogNormal(mean=1160, std=1.673)}
    problem = jr.Problem(
        jr.BlowHole(), MEAN | random | {"E": jr.LogNormal(mean=207024.71, std=30.81)}
    )
    rows = []
    for points in (3, 5, 7, 9):
        result = jr.response_surface(problem, points=points, starts=1, cov=0.001)
        errors = [
            f"{pf / 0.16541 - 1:+.1%}"
            for pf in (result.pf, result.estimates["form"].pf, result.estimates["sorm"].pf)
        ]
        rows.append(
            [
                str(points),
                str(result.details["surface"]["evaluations"]),
                str(result.evaluations),
                *errors,
            ]
        )
    yield ["Points", "Runs for the surface", "Runs in all", "Error, sampled", "FORM", "SORM"], rows

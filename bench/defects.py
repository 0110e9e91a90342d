"""Defects.

The FAA's disk uses the example's mesh and the whole of both curves. jaxrel's time is one call of
its compiled model, after the mesh is prepared. Its converged value has three times the elements
along each side, and a thirtieth of the tolerance. damocles 0.2.0 divides the disk into rings, and
its converged value has 20,000. It is given the crack's size at the inspection, as jaxrel is. Both
run on one core. The two converge to different values, since no buried crack turns into a surface
one in damocles. The large meshes are the weakest link's bars, each in a fresh process, and the time
is that of a whole run.
"""

import functools
import runpy
import tempfile
from pathlib import Path

import jax
from damocles.ac3314 import run_test_case

import jaxrel as jr
import weakest_link
from common import ROOT, SHARED, Row, growth, python, seconds
from jaxrel.runtime.runner import Runner

DISK, CURVES = ROOT / "jaxrel/examples/faa-disk", SHARED / "data/defects/faa_ring_disk"
INPUTS = dict(load=1.0, R=0.0, cycles=2e4, C=9.25e-13, m=3.87, Kc=64.5, Y_inside=0.478)
PORES = {"largest": jr.Gumbel(location=80, scale=20), "volume": 100}
CALLS, QUICK = 20, {"tolerance": 0.02}


def disk(file, is_inspected, **options):
    if is_inspected:
        options |= {"inspections": [1e4], "pod": {"file": CURVES / "pod.csv"}}
    population = {"file": CURVES / "anomalies.csv", "volume": 1.0193e11}
    cuts = {"symmetry": 8, "except_planes": {"x": 0, "y": 0, "z": 0}}
    return jr.Defects(file, population=population, law="paris", **cuts, **options)


def compiled(model):
    def pf(_, inputs):
        return model(**inputs).probability

    return functools.partial(Runner().ready(pf, (), INPUTS, fast_math=True).given(()), INPUTS)


def against_damocles(fine, is_inspected):
    def theirs(**options):
        return run_test_case(is_inspected, pod_basis="current", **options).pof_service

    converged, true = theirs(n_rings=20_000), disk(fine, is_inspected, tolerance=1e-4)(**INPUTS)
    rings = next(n for n in range(50, 5000, 50) if abs(theirs(n_rings=n) / converged - 1) < 0.01)
    usual, quick = (compiled(disk(DISK / "disk.frd", is_inspected, **own)) for own in ({}, QUICK))
    pairs = {
        "both at their defaults": (usual, {}),
        f"`tolerance` {QUICK['tolerance']} against its defaults": (quick, {}),
        f"`tolerance` {QUICK['tolerance']} against the {rings} rings that come within 1%": (
            quick,
            {"n_rings": rings},
        ),
    }
    if is_inspected:
        pairs["our defaults against its Monte Carlo"] = usual, {"method": "montecarlo"}
    for name, (ours, options) in pairs.items():
        peer = functools.partial(theirs, **options)
        many, once = seconds(lambda ours=ours: [ours() for _ in range(CALLS)], peer, rounds=7)
        yield Row(
            f"The disk{', inspected' if is_inspected else ''}, against damocles: {name}",
            f"{1e3 * many / CALLS:.2g} against {1e3 * once:.3g} ms; "
            f"{ours() / true.probability - 1:+.1%} against {peer() / converged - 1:+.1%} from "
            "converged",
            once * CALLS / many,
            least=20,
        )


def timed(side):
    field = weakest_link.bar(side)
    inputs = weakest_link.INPUTS | dict(dKth=3.5, fatigue_range=315, C=2e-11, m=3.2, Kc=20)
    options = dict(population=PORES, law="paris", mesh_correction=False)
    problems = (jr.Problem(jr.Defects(field, **options), inputs) for _ in "12")
    print(whole_run(problems))


def timed_link(side):
    field = weakest_link.bar(side)
    models = (jr.WeakestLink(field, material="sg-iron", mesh_correction=False) for _ in "12")
    print(whole_run(jr.Problem(model, weakest_link.INPUTS) for model in models))


def whole_run(problems):
    """The better of two, with making the model and compiling it."""
    return seconds(lambda: jr.estimate(next(problems)), rounds=2)[0]


def measure():
    with tempfile.TemporaryDirectory() as folder, jax.enable_x64(True):
        runpy.run_path(DISK / "make_disk.py")["solve"](fine := Path(folder, "fine.frd"), 3)
        for is_inspected in (False, True):
            yield from against_damocles(fine, is_inspected)
    call = "import defects; defects.{}(100)"
    ours, link = (
        float(python(call.format(f), cwd=ROOT / "bench")) for f in ("timed", "timed_link")
    )
    yield Row(
        "1e6 elements, against the weakest link",
        f"{ours:.3g} against {link:.3g} s",
        ours / link,
        most=3,
    )
    call = "import defects; defects.timed({})"
    yield from growth("1e6 against 1e5 elements", call, 46, 100)

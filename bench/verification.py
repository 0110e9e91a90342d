"""`python bench/verification.py` writes docs/verification.md, with ../shared, pyLife and `ccx`."""

import json
import math
import runpy
import sys
import tempfile

import numpy as np

import jaxrel as jr
import peers
from common import ROOT, SHARED
from jaxrel.core.summary import number
from run import table

HEAD = """# Verification

This page compares results of jaxrel with independent values. The independent values come from
numerical integration in SciPy, a separate finite element code, published fits and measurements. The
command `python bench/verification.py` writes this page. The test suite contains many more such
cases. For the public reliability problems and the coverage of confidence intervals, see
[Benchmarks](benchmarks.md).

## Comparison with independent values

The ratio is jaxrel's value divided by the independent value, so 1 means exact agreement. pf is the
probability of failure, and R is the stress ratio. Lives are in cycles. The stress intensity factors
KI and KII and the toughness KIc are in MPa √mm. A percentage in brackets is the standard error of
the independent simulation. The rows for the tests of Khan and others differ greatly from 1, and are
[discussed below](#where-they-disagree).
"""
DISAGREE = """## Where they disagree

**The cast steel tests of Khan and others.** Six specimens broke in these tests, and the first table
shows three of them. jaxrel predicts their lives from the peak stresses alone. With Neuber's rule,
the predicted lives are 4 to 150 times too long, which is unsafe. If the peak stresses are taken as
the real local stresses, all six predictions are within a factor of 10 of the tests. The porosity
field that the paper used is not published, and no parameter was adjusted to fit the tests.

**The first- and second-order reliability methods** (FORM and SORM) are approximations, and can be
far from the true pf. The table shows two of the public reliability problems. RP31 has a narrow
failure region with no curvature at its design point. RP54 is a sum of 20 exponential inputs. In
both cases, jaxrel's result has a warning.
"""
DEFECTS = """## The FAA's calibration case

The example `faa-disk` is a calibration case of the US Federal Aviation Administration (FAA) for a
disk with defects. The FAA states a range of acceptable results, in failures per cycle.

| Case | jaxrel | Range that the FAA accepts |
| --- | --- | --- |
| Without inspection | {plain} | 1.27e-9 to 1.93e-9 |
| With inspection | {inspected} | 8.36e-10 to 1.53e-9 |

## Fatigue tests with measured defects

Oak Ridge National Laboratory tested 60 specimens of 316H steel, made by laser powder-bed fusion, at
R = 0.1. The values used here come from a secondary source, and are rounded. For 14 specimens, the
size of the largest flaw is known from a computed tomography (CT) scan.

`jaxrel fit --model defect-growth` fits Paris's law to those 14 tests, with a final crack size of
2,540 µm. It gives C = {C} and m = {m:.2f}. When each test is predicted from the other 13, the root
mean square error of log10(life) is {left_out_error:.3f}. A prediction from the stress alone has an
error of {left_out_error_from_stress:.3f}.

The fitted law and a Gumbel distribution of the 14 flaw sizes then predict the lives of the other 46
tests. The medians are in cycles. The last two columns count the tests whose life is below the
predicted 5% quantile, or above the predicted 95% quantile.

{table}

This comparison has limits:

- The model does not predict the {run_outs} run-outs, because no growth threshold is known.
- The largest flaw is not necessarily the one at which the crack started.
- All flaws are treated as surface flaws.
- The specimens are printed, not cast. We know of no public tests of this kind for a casting.
"""
SERVICE = """## Service loads

These predictions use the public models with their defaults, unless the text says otherwise.

**Fatigue limits in bending and torsion.** The 71 limits, in and out of phase, are those of
Nishihara and Kawamoto and those collected by Gon\u00e7alves, Ara\u00fajo and Mamiya. The
stress-life model gets each metal's limits in bending and in torsion, and a mean stress sensitivity
of 0.25. The error is that of the equivalent stress, and under 0 is unsafe. The allowance for
stresses that are out of phase has no fitted constant, but its form was chosen with these tests in
view.

{limits}

**Non-proportional strain.** Chen, Bai, Zhou and Yang collected 122 such tests of six steels. Each
steel gets a straight strain-life line through its own axial tests. In the second row,
`non_proportional` is fitted to the other five steels, which gives {least:.1f} to {most:.1f}. None
of the steels is cast, and the worst life is still {worst:.1f} times too long.

{paths}

**SAE's keyhole specimens.** In the 16 tests under the transmission's history (Tucker and Bussa),
the root mean square (rms) error of log10(life) is {morrow:.3f} with Morrow's rule and {swt:.3f}
with that of Smith, Watson and Topper. Replicates scatter by 0.24. The measured lives include the
growth of the crack, and most predictions are too short.

**The FKM guideline.** Its example 6.2, of grey iron, has a fatigue limit of {fkm:.1f} MPa in jaxrel
and 101 MPa in pyLife. The {constants} constants for strength, mean stress, roughness, gradient,
shear and the fatigue limit when hot are those of pyLife. Those for rupture in compression and when
hot, and the damage sums, are not checked against the guideline's text.

**Cast A357 from its tensile strength alone.** The {broken} broken specimens of nine series
(doi:10.1016/j.ijfatigue.2021.106716) are taken as polished. Their strength at the measured life is
a median {ratio:.2f} times the estimate, from {weakest:.2f} to {strongest:.2f}. Of them, {below:.0%}
fall short of the estimate, although the guideline means it for 97.5% survival. So jaxrel takes it
as the median.

**Printed 316L with known defects.** Merot and others measured the defect that broke each specimen.
The defects model gets a threshold and a fatigue limit that are fitted to the other specimens. For
the 39 pores and pits, the rms error of ln(strength) is {printed:.3f}, against 0.220 without the
size. Four machined hollows are left out: they are blunt, and stronger than their size
suggests.
"""
VALUES = json.loads((SHARED / "reference/values.json").read_text())


def cracks():
    truth = VALUES["random2"]
    result = jr.run_study(ROOT / "jaxrel/examples/random2/random2.toml", ["analysis.samples=1e8"])
    yield "RANDOM2, pf at 1,500 cycles", result.pf, truth["pf_at_cycles"]["1500"]
    yield "RANDOM2, life at 0.1%", result.life.quantiles["0.001"], truth["life_quantiles"]["0.001"]
    plate = dict(C=1e-10, m=3, stress_range=48.28, a0=0.009, af=0.0498, width=0.1524)
    centre = jr.CrackGrowth(geometry="center-crack")
    yield "Centre crack, life", centre(**plate).life, VALUES["crack_growth"][1]["life"]
    near = jr.CrackGrowth("klesnil-lukas")(
        C=1e-11, m=3, stress_range=100, dKth=5.6, a0=1e-3, af=2e-2
    )
    yield "0.09% over the threshold, life", near.life, VALUES["crack_growth"][2]["life"]
    data = np.loadtxt(SHARED / "data/fatigue/virkler.csv", delimiter=",", skiprows=1)
    curves = [(data[:, 0] / 1000, cycles) for cycles in data.T[1:]]
    fit = jr.fit_crack_growth(curves, stress_range=48.28, geometry="center-crack", width=0.1524)
    life = jr.monte_carlo(jr.Problem(centre, plate | fit.inputs, fit.correlation), samples=1e6).life
    yield "Virkler, Hillberry and Goel's 68 tests, mean life", life.mean, data[-1, 1:].mean()
    yield "The same, standard deviation", life.std, data[-1, 1:].std(ddof=1)


def castings():
    sys.path.append(str(ROOT / "tests"))
    box, truth = runpy.run_path(ROOT / "tests/meshes.py"), VALUES["weakest_link"]
    point = jr.StressField.from_points([340.0], [1.0])
    element, bar = (jr.WeakestLink(f, material="sg-iron") for f in (point, box["bent_bar"]()))
    yield (
        "Weakest link, one volume at 110 MPa, pf",
        element(load=110, R=0.1, cycles=math.inf).probability,
        truth["element"][0]["pf"],
    )
    for case in truth["bar_10x10x40_pure_bending"][::3]:
        given = {"R": case["R"], "cycles": float(case["cycles"]), "Sth": 105}
        pf = bar(load=case["peak_stress"], **given).probability
        yield (
            f"Bent bar two bricks deep, {case['peak_stress']} MPa, R = {case['R']}, pf",
            pf,
            case["pf"],
        )
    steel = jr.StrainLife(point, material="a216-wcb")
    for case in VALUES["steel"]["uniaxial_fully_reversed_life"][::6]:
        yield (
            f"Uniaxial life at {case['stress_amplitude']} MPa",
            steel(load=case["stress_amplitude"], R=-1).life,
            case["neuber"],
        )
    real = jr.StrainLife(point, material="a216-wcb", stresses="elastic-plastic")
    for stress, measured in ((469.32, 62), (235.2, 56893), (116.41, 535564)):
        for name, model in (("Neuber", steel), ("real stress", real)):
            yield (
                f"Khan and others' test at {stress} MPa, by {name}",
                model(load=stress, R=-1).life,
                measured,
            )
    fit = jr.fit_distribution(np.loadtxt(SHARED / "data/fatigue/ball_bearing.csv", skiprows=1))
    yield "Lieblein and Zelen's bearings, Weibull shape", fit.fits["weibull"]["shape"], 2.1018


def blowholes():
    plate, truth = dict(width=20, height=20, hole_diameter=5), VALUES["blowhole"]
    for case in truth["plate_20x20_hole_5"][1::4]:
        found = jr.BlowHole()(**plate, **{k: v for k, v in case.items() if k[0] != "K"}).outputs
        for key in ("KI", "KII")[: 1 + bool(case["KII"])]:
            yield f"Blow-hole at ({case['x']}, {case['y']}), {key}", found[key], case[key]
    example = ROOT / "jaxrel/examples/calculix-plate"
    hooks, sizes = runpy.run_path(example / "plate.py"), dict(a=0.55, d=0.95, stress=175.0234)
    with tempfile.TemporaryDirectory() as folder:
        solver = jr.External(
            command=["ccx", "plate"],
            templates=[example / "plate.inp"],
            prepare=hooks["prepare"],
            outputs={"KI": {"function": hooks["opening_k"]}},
            folder=folder,
        )
        theirs = solver(**sizes, E=2e5).outputs["KI"]
    yield (
        "The same plate at (3.65, 0), KI against CalculiX",
        jr.BlowHole()(**plate, **sizes, x=3.65, y=0).outputs["KI"],
        theirs,
    )
    random = {
        "a": jr.Uniform(mean=0.55, std=0.0288),
        "d": jr.Uniform(mean=0.95, std=0.0288),
        "stress": jr.Normal(175.0234, 5.458),
    }
    for mean in (950, 1160):
        problem = jr.Problem(
            jr.BlowHole(), plate | random | {"x": 3.65, "KIc": jr.LogNormal(mean=mean, std=1.673)}
        )
        pf = jr.monte_carlo(problem, samples=4096, sampler="sobol").pf
        yield (
            f"Its pf at KIc = {mean}, from 4,096 Sobol points",
            pf,
            truth["pf_by_mean_KIc_void_at_3.65_0"][str(mean)],
        )


def defects():
    sys.path.append(str(ROOT / "tests"))
    import scatter
    from meshes import turned_block

    pores = {"largest": jr.Gumbel(location=80, scale=20), "volume": 100}
    block = jr.Defects(turned_block(), population=pores, law="paris")
    constants = dict(R=0.1, dKth=3.5, fatigue_range=315, C=2e-11, m=3.2, Kc=20)
    for span, cycles, pf in ((150, math.inf, 2.9339e-5), (240, 1e5, 2.5378e-5)):
        ours = block(load=span / 0.9, cycles=cycles, **constants).probability
        life = "infinite life" if math.isinf(cycles) else f"{cycles:,.0f} cycles"
        yield f"Defects in a block of four bricks, {span} MPa and {life}, pf", ours, pf
    for name in scatter.CASES:
        each = [scatter.by_scattering(name, 5_000_000, seed) for seed in range(10)]
        pf, error = np.mean(each, axis=0) / [1, 10**0.5]
        what = f"5e7 defects grown one by one beside a hole (\u00b1{error:.1%}): {name}"
        yield what, scatter.by_model(name).pf, pf


def faa_and_steel():
    import steel_tests

    disk = jr.run_study(ROOT / "jaxrel/examples/faa-disk/faa-disk.toml")
    plain, inspected = (number(pf / 2e4, 3) for pf in (disk.pf, disk.details["more"][0]["pf"]))
    found = steel_tests.predicted(SHARED / "data/defects/steel_316h")
    growth, body = found.growth, []
    for peak, life in found.lives.items():
        measured, low, high = found.others[peak], life.quantiles["0.05"], life.quantiles["0.95"]
        medians = (
            f"{round(value, -3):,.0f}" for value in (life.quantiles["0.5"], np.median(measured))
        )
        counts = len(measured), (measured < low).sum(), (measured > high).sum()
        body.append([f"{peak} MPa", *medians, *map(str, counts)])
    header = [
        "Peak stress",
        "Predicted median",
        "Measured median",
        "Tests",
        "Under the predicted 5%",
        "Over 95%",
    ]
    return DEFECTS.format(
        plain=plain,
        inspected=inspected,
        C=number(growth.parameters["C"], 2),
        m=growth.parameters["m"],
        **growth.details,
        table=table(header, body),
        run_outs=len(found.run_outs),
    )


def constants_checked():
    from pylife.strength.fkm_linear import constants as theirs

    from jaxrel.materials.fkm import ALLOYS

    count, keys = 0, ["fw_s", "a_M", "b_M", "aR_s", "RmNmin", "aG", "bG"]
    for ours, group in zip(ALLOYS.values(), ("GS", "GJS", "GJL", "Al_cast"), strict=True):
        heat = theirs.temp_coeff[group.replace("Al_cast", "Aluminum")]
        right = [*theirs.consts_fkm[group][keys], theirs.fw_t[group]["shear"]]
        right += [*heat[["T_threshold", "a_TD", "T_max"]]]
        assert [*ours[:8], *ours.heat[:2], ours.heat[-1]] == right, group
        count += len(right)
    return count


def service():
    import service_tests as tests

    folder = SHARED / "data/service"
    limits, paths, cast = tests.limits(folder), tests.paths(folder), tests.a357(folder).ratio
    errors = {"Cast iron": limits.error[limits.material == "cast"], "All": limits.error}
    by_metal = [
        [name, str(len(e)), f"{tests.rms(e):.1%}", f"{e.min():+.0%} to {e.max():+.0%}"]
        for name, e in errors.items()
    ]
    lives = {"`non_proportional = 1`": paths.plain, "Fitted without the steel": paths.left_out}
    by_rule = [
        [k, f"{r.median():.2f}", f"{r.between(0.5, 2).mean():.0%}"] for k, r in lives.items()
    ]
    return SERVICE.format(
        limits=table(["Metal", "Tests", "rms error", "Range"], by_metal),
        paths=table(
            ["", "Median of predicted over measured life", "Within a factor of 2"], by_rule
        ),
        least=paths.factor.min(),
        most=paths.factor.max(),
        worst=paths.left_out.max(),
        **{k: tests.rms(tests.keyholes(folder, mean_stress=k)) for k in ("morrow", "swt")},
        fkm=tests.fkm_example(),
        constants=constants_checked(),
        broken=len(cast),
        ratio=cast.median(),
        weakest=cast.min(),
        strongest=cast.max(),
        below=(cast < 1).mean(),
        printed=tests.rms(tests.printed_steel(folder)),
    )


def approximations():
    for name in ("RP31", "RP54"):
        case = peers.cases("problems")[name]
        result = jr.sorm(peers.problem(case))
        assert result.warnings
        yield f"SORM on {name}, pf", result.pf, case["pf"]


def rows(*groups):
    found = (row for group in groups for row in group())
    body = [
        [what, f"{ours:.6g}", f"{theirs:.6g}", f"{ours / theirs:.6g}"]
        for what, ours, theirs in found
    ]
    return table(["", "jaxrel", "Independent", "Ratio"], body) + "\n"


if __name__ == "__main__":
    agree = rows(cracks, castings, defects, blowholes)
    page = "\n".join([HEAD, agree, faa_and_steel(), service(), DISAGREE, rows(approximations)])
    (ROOT / "docs/verification.md").write_text(page, encoding="utf-8")
    print(page)

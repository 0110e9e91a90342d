"""The defects model against quadrature, the FAA's case, and scattered defects."""

import functools
import math
import runpy
import shutil

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as jr
import scatter
from meshes import box, turned_block, uniaxial
from support import ROOT, asks, assert_within_error, needs, shared, slow_after

GUMBEL = {"largest": jr.Gumbel(location=80, scale=20), "volume": 100}
LIMIT = {"R": 0.1, "dKth": 3.5, "fatigue_range": 315}
PARIS = LIMIT | {"C": 2e-11, "m": 3.2, "Kc": 20}
BLOCK = [
    (150, math.inf, 2.9339e-5),
    (170, math.inf, 2.0366e-3),
    (190, math.inf, 0.037960),
    (190, 3e5, 3.7634e-3),
    (240, 1e5, 2.5378e-5),
    (240, 1.3e5, 2.3735e-3),
]
DISK = ROOT / "jaxrel/examples/faa-disk"


def run(model, **inputs):
    return jr.estimate(jr.Problem(model, inputs))


def hazard(model, **inputs):
    return -math.log1p(-model(**inputs).probability)


def limit_model(population=GUMBEL, **options):
    return jr.Defects(turned_block(), population=population, **options)


@functools.cache
def paris_model():
    return limit_model(law="paris")


def gumbel_count(x):
    return np.exp((80 - x) / 20) / 100


def by_quadrature(span, count=gumbel_count, dKth=3.5, limit=315, rough=1.0):
    """The block's hazard for infinite life."""
    inside = 1e6 * (dKth / 0.5) ** 2 / np.pi * (span**-2 - limit**-2)
    surface = 1e6 * (dKth / 0.65) ** 2 / np.pi * (span**-2 - (rough * limit) ** -2)
    per_mm = 800 * np.sqrt(np.pi)

    def layer(h):
        area = 2 * (10 - 2 * h) ** 2 + 4 * (10 - 2 * h) * (40 - 2 * h)
        return area * count(min(inside, max(surface, per_mm * h)))

    return integrate.quad(layer, 0, 5, points=[surface / per_mm, inside / per_mm], epsabs=0)[0]


def warned(result, text):
    return any(text in warning for warning in result.warnings)


@pytest.mark.parametrize(("counts", "kind"), [((1, 1, 4), "hex8"), ((3, 3, 7), "tet4")])
def test_the_blocks_six_answers(counts, kind):
    model = jr.Defects(turned_block(counts, kind), population=GUMBEL, law="paris")
    for span, cycles, pf in BLOCK:
        result = run(model, load=span / 0.9, cycles=cycles, **PARIS)
        assert result.pf == pytest.approx(pf, rel=0.003)
        assert result.details["integration_error"] < 0.01
        assert not result.warnings


def test_the_outputs_follow_from_the_same_integral():
    result = run(limit_model(), load=170 / 0.9, **LIMIT)
    assert by_quadrature(0.9 * result.details["allowable_load"]) == pytest.approx(1e-3, rel=0.003)
    least = 1e6 * (3.5 / 0.65) ** 2 / np.pi * (170**-2 - 315**-2)
    assert result.details["critical_size"] == pytest.approx(least)
    inside, whole = least * (0.65 / 0.5) ** 2, by_quadrature(170)
    buried = 4000 * gumbel_count(inside)  # nearly: it leaves out the thin skin
    assert result.details["surface_share"] == pytest.approx(1 - buried / whole, abs=0.005)
    for level in (0.05, 0.5, 0.95):
        size = result.details["killer_size"][str(level)]
        larger = by_quadrature(170, lambda x, size=size: gumbel_count(max(x, size)))
        assert 1 - larger / whole == pytest.approx(level, abs=0.01)
    # The count is level down to the median depth, under 1,800 mm2 of surface.
    median = whole / 2 / (1800 * gumbel_count(least))
    assert result.details["killer_depth"]["0.5"] == pytest.approx(median, rel=0.03)


@pytest.mark.parametrize(
    ("population", "count"),
    [
        (
            {"threshold": 50, "scale": 25, "count": 40, "volume": 300},
            lambda x: 40 / 300 * np.exp((50 - x) / 25),
        ),
        (
            {"threshold": 50, "scale": 15, "shape": 0.2, "count": 40, "volume": 300},
            lambda x: 40 / 300 * stats.genpareto.sf(x, 0.2, 50, 15),
        ),
        (
            {"threshold": 50, "scale": 50, "shape": -0.2, "count": 40, "volume": 300},
            lambda x: 40 / 300 * stats.genpareto.sf(x, -0.2, 50, 50),
        ),
        (
            {"largest": jr.LogNormal(median=80, sigma=0.3), "volume": 50},
            lambda x: -stats.lognorm.logcdf(x, 0.3, scale=80) / 50,
        ),
        (
            {"sizes": stats.weibull_min(1.5, scale=45), "count": 9, "volume": 2},
            lambda x: 4.5 * np.exp(-((x / 45) ** 1.5)),
        ),
        ({"sqrt_area": [10, 100], "exceedances": [1e4, 1], "volume": 1e3}, lambda x: 1e5 / x**4),
        (
            {"area": [1e-4, 1e-2], "unit": "mm", "exceedances": [1e4, 1], "volume": 1e3},
            lambda x: 1e5 / x**4,
        ),
        ([GUMBEL, GUMBEL | {"volume": 25}], lambda x: 5 * gumbel_count(x)),
    ],
)
def test_each_kind_of_population(population, count):
    found = hazard(limit_model(population), load=170 / 0.9, **LIMIT)
    assert found == pytest.approx(by_quadrature(170, count), rel=0.005)


@pytest.mark.parametrize("name", slow_after(1, scatter.CASES))
def test_against_defects_that_are_scattered_and_grown(name):
    pf, error = scatter.by_scattering(name, 4_000_000)
    assert error < 0.02
    result = scatter.by_model(name)
    assert result.pf == pytest.approx(pf, rel=3 * error + result.details["integration_error"])
    assert not warned(result, "extrapolated")  # no defect was scattered under the threshold


@pytest.mark.slow
def test_the_faas_case_lies_in_both_bands():
    result = jr.run_study(DISK / "faa-disk.toml")
    assert 1.27e-9 < result.pf / 2e4 < 1.93e-9
    assert 8.36e-10 < result.details["more"][0]["pf"] / 2e4 < 1.53e-9
    assert not result.warnings
    assert "2.34e-5" in str(result)


@pytest.mark.slow
def test_the_faas_case_with_its_whole_curves_on_a_halved_mesh(tmp_path):
    needs(shutil.which("ccx"), "CalculiX")
    runpy.run_path(DISK / "make_disk.py")["solve"](tmp_path / "fine.frd", 2)
    folder = shared("data/defects/faa_ring_disk")
    common = dict(law="paris", symmetry=8, except_planes={"x": 0, "y": 0, "z": 0})
    common["population"] = {"file": folder / "anomalies.csv", "volume": 1.0193e11}
    inputs = dict(load=1, R=0, cycles=2e4, C=9.25e-13, m=3.87, Kc=64.5, Y_inside=0.478)
    inspected = {"inspections": [1e4], "pod": {"file": folder / "pod.csv"}}
    for options, plane_stress in (({}, 1.553e-9), (inspected, 1.206e-9)):
        coarse, fine = (
            run(jr.Defects(file, **common, **options), **inputs)
            for file in (DISK / "disk.frd", tmp_path / "fine.frd")
        )
        assert coarse.pf == pytest.approx(fine.pf, rel=0.02)
        assert fine.pf / 2e4 == pytest.approx(plane_stress, rel=0.04)
        assert not fine.warnings


def test_cuts_are_no_surface():
    points, cells = box([5, 5, 20], (1, 1, 2))
    eighth = jr.StressField.from_mesh(
        points, {"hex8": cells}, uniaxial(1 + 0 * points[:, 0]), "node"
    )
    cuts = [{"x": 2.5, "y": -2.5}, {"normal": [0, 0, -3], "point": [7, 7, 20]}]
    model = jr.Defects(eighth, population=GUMBEL, symmetry=8, except_planes=cuts)
    assert hazard(model, load=170 / 0.9, **LIMIT) == pytest.approx(by_quadrature(170), rel=0.002)
    all_free = run(jr.Defects(eighth, population=GUMBEL, symmetry=8), load=170 / 0.9, **LIMIT)
    assert all_free.pf > by_quadrature(170)
    assert "except_planes" in " ".join(all_free.notes)


def test_each_set_has_its_own_population():
    field = turned_block((1, 1, 4), sets={"end": [0, 1]})
    own = [{"set": "end", **GUMBEL, "volume": 25}]
    result = run(jr.Defects(field, population=GUMBEL, populations=own), load=170 / 0.9, **LIMIT)
    assert -math.log1p(-result.pf) == pytest.approx(2.5 * by_quadrature(170), rel=0.003)
    assert [entry["share"] for entry in result.details["populations"]] == pytest.approx(
        [0.8, 0.2], abs=0.002
    )
    half = jr.Defects(field, population=GUMBEL, leave_out="end")
    assert hazard(half, load=170 / 0.9, **LIMIT) == pytest.approx(by_quadrature(170) / 2, rel=0.003)
    with pytest.raises(jr.InputError, match="2 elements are in none of the sets"):
        jr.Defects(field, populations=own)


def test_a_ray_passes_from_one_population_into_another():
    points, cells = box([10, 10, 1], (1, 1, 10))
    stress = np.outer(np.ones(len(points)), [1, 0, 0, 0, 0, 0])
    field = jr.StressField.from_mesh(points, {"hex8": cells}, stress, "node", sets={"skin": [0]})
    cuts = {"x": [-5, 5], "y": [-5, 5], "z": 1}
    clean = [{"set": "skin", **GUMBEL, "volume": 1e12}]
    both, whole = (
        hazard(
            jr.Defects(field, population=GUMBEL, populations=own, except_planes=cuts, symmetry=1),
            load=170 / 0.9,
            **LIMIT,
        )
        for own in (clean, ())
    )
    least = 1e6 * (3.5 / 0.65) ** 2 / np.pi * (170**-2 - 315**-2)
    # The count is level over this 0.1 mm. The layer at its foot goes whole to one of the two.
    assert whole - both == pytest.approx(100 * 0.1 * gumbel_count(least), rel=0.07)


def test_mean_stress_and_roughness_by_the_fkm_guideline():
    M, limit = 0.35 * 0.5 + 0.08, 2 * 0.34 * 500
    rough = 1 - 0.16 * math.log10(100) * math.log10(2 * 500 / 400)
    model = limit_model(material="sg-iron")
    # At R = 0.2 the mean is 1.5 amplitudes, on the line of slope M / 3 from R = 0.
    at_ratio = limit / (1 + M) * (1 + M / 3) / (1 + 1.5 * M / 3)
    found = hazard(model, load=150 / 0.8, R=0.2, dKth=3.5, Rm=500, Rz=100)
    assert found == pytest.approx(by_quadrature(150, limit=at_ratio, rough=rough), rel=0.003)


def test_a_residual_stress_moves_the_ratio_along_the_tables():
    tables = {
        "threshold": {"R": [-1, 0, 0.6], "dKth": [8, 5, 3]},
        "fatigue_limit": {"R": [-1, 0.6], "fatigue_range": [450, 290]},
    }
    model = limit_model(residual={"file": turned_block()}, **tables)
    found = hazard(model, load=100, R=-1, residual=200)  # from 100 to 300 MPa
    expected = by_quadrature(200, dKth=5 - 2 / 1.8, limit=450 - 400 / 3)
    assert found == pytest.approx(expected, rel=0.003)
    assert hazard(model, load=100, R=-1, residual=-150) < 1e-15
    with asks("only up to R = 0.6"):
        run(model, load=50, R=-1, residual=400)
    with asks("the local R reaches 0.57"):
        run(limit_model(residual={"file": turned_block()}), load=180, residual=200, **LIMIT)


def test_a_residual_stress_across_the_load_hides_nothing():
    across = turned_block(angles=(0, 0, 0))
    locked = jr.StressField.from_mesh(
        across.mesh.points,
        {"hex8": across.mesh.blocks[0].nodes},
        np.roll(across.values, -2, 1),
        "node",
    )
    model = jr.Defects(across, population=GUMBEL, residual={"file": locked, "factor": 400})
    assert hazard(model, load=170 / 0.9, **LIMIT) == pytest.approx(by_quadrature(170), rel=0.003)


def test_a_rotating_load_reaches_every_side():
    points, cells = box([10, 10, 40], (1, 1, 1))
    one, other = (
        jr.StressField.from_mesh(points, {"hex8": cells}, uniaxial(f + 0 * points[:, 0]), "node")
        for f in (0.6, 0.8)
    )
    model = jr.Defects(population=GUMBEL, cases=[{"file": one}, {"file": other}], rotating=True)
    found = hazard(model, load=85, dKth=3.5, fatigue_range=315)
    assert found == pytest.approx(by_quadrature(170), rel=0.003)


def test_a_spectrum_is_its_equivalent_range():
    levels = [{"range": 1, "R": 0.1, "cycles": 1}, {"range": 0.5, "R": 0.1, "cycles": 3}]
    slower = (1 + 3 * 0.5**3.2) / 4
    found = limit_model(law="paris", spectrum=levels)(load=240, cycles=1.3e5 / slower, **PARIS)
    assert found.probability == pytest.approx(2.3735e-3, rel=0.003)


@pytest.mark.parametrize(
    "law", [lambda dK, C, m: C * dK**m, {"dK": [1, 10], "rate": [2e-11, 2e-11 * 10**3.2]}]
)
def test_any_law_can_be_pariss(law):
    inputs = PARIS if callable(law) else LIMIT | {"Kc": 20}
    found = limit_model(law=law)(load=240 / 0.9, cycles=1.3e5, **inputs)
    assert found.probability == pytest.approx(2.3735e-3, rel=0.003)


@pytest.mark.parametrize("law", [None, "paris"])
def test_an_inspection_of_the_new_part_removes_what_it_finds(law):
    pod = stats.lognorm(0.3, scale=220)

    def missed(x):
        return integrate.quad(lambda s: pod.sf(s) * gumbel_count(s) / 20, x, x + 600, epsabs=0)[0]

    model = limit_model(law=law, inspections=[0], pod=pod)
    inputs = PARIS | {"cycles": math.inf} if law else LIMIT
    assert hazard(model, load=170 / 0.9, **inputs) == pytest.approx(
        by_quadrature(170, missed), rel=0.02
    )


def test_a_late_inspection_gets_no_credit():
    model = limit_model(
        law="paris", inspections=[1.3e5, 9e9], pod=jr.LogNormal(median=1, sigma=0.1)
    )
    found = model(load=240 / 0.9, cycles=1.3e5, **PARIS).probability
    assert found == pytest.approx(2.3735e-3, rel=0.003)
    # A sure inspection leaves only what fails before it.
    assert model(load=240 / 0.9, cycles=1e6, **PARIS).probability == pytest.approx(found, rel=0.01)


@pytest.mark.parametrize(
    "options",
    slow_after(
        1,
        [
            {"law": "paris"},
            {
                "law": "klesnil-lukas",
                "inspections": [5e4],
                "pod": jr.LogNormal(median=500, sigma=0.5),
            },
        ],
    ),
)
def test_gradients_match_finite_differences(options):
    population = {
        "largest": jr.Conditional(jr.Gumbel, location="location", scale="scale"),
        "volume": "V",
    }
    model = jr.Defects(scatter.fields((4, 4, 1))[0], population=population, symmetry=1, **options)
    x = PARIS | dict(load=110.0, cycles=2e5, location=80.0, scale=40.0, V=100.0, Y_surface=0.65)
    x = {name: float(value) for name, value in x.items()}
    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(lambda x: jax.numpy.log(model(**x).probability)))
        slopes = both(x)[1]
        for name, value in x.items():
            more, less = (both(x | {name: value * (1 + h)})[0] for h in (1e-6, -1e-6))
            assert float(slopes[name] * value) == pytest.approx(
                float(more - less) / 2e-6, rel=1e-3, abs=1e-6
            )
        assert slopes["load"] > 0 > slopes["V"]


@pytest.mark.slow
def test_random_inputs_are_averaged():
    inputs = LIMIT | {"load": jr.Normal(170, 10)}
    problem = jr.Problem(limit_model(), inputs)
    scores, weights = np.polynomial.hermite_e.hermegauss(40)
    each = [-math.expm1(-by_quadrature(0.9 * (170 + 10 * u))) for u in scores[abs(scores) < 8]]
    true = weights[abs(scores) < 8] @ each / weights.sum()
    assert_within_error(jr.estimate(problem, seed=1), true, 1e-3)
    assert jr.form(problem).pf == pytest.approx(true, rel=0.1)


@pytest.mark.slow
def test_sweeps_and_design():
    problem = jr.Problem(limit_model(), LIMIT | {"load": 180})
    swept = jr.sweep(problem, {"load": [150 / 0.9, 190 / 0.9]})
    assert [row["pf"] for row in swept.sweep] == pytest.approx([2.9339e-5, 0.037960], rel=0.003)

    def problem_of(area):
        return jr.Problem(problem.function, LIMIT | {"load": jr.Normal(1e4 / area, 1e-3)})

    best = jr.optimize_design(lambda area: area, problem_of, {"area": (40, 80)}, pf=2.0366e-3)
    assert best.design["area"] == pytest.approx(1e4 * 0.9 / 170, rel=1e-3)


def test_the_doubt_of_a_fit_is_that_of_its_parameters():
    tail = {"threshold": 50, "scale": 25, "count": 40, "volume": 300}
    result = run(limit_model(tail | {"measured": {"count": 40}}), load=170 / 0.9, **LIMIT)
    turns = np.linspace(0, 2 * np.pi, 90)
    each = [
        by_quadrature(170, lambda x, a=a, b=b: 40 / 300 * np.exp(a + (50 - x) / 25 / np.exp(b)))
        for a, b in 1.96 / 40**0.5 * np.c_[np.cos(turns), np.sin(turns)]
    ]
    assert result.details["pf_fit_ci95"] == pytest.approx(
        -np.expm1([-min(each), -max(each)]), rel=0.02
    )


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"dKth": 110}, "dKth = 110 is unlikely"),
        ({"Kc": 632}, "Kc = 632 is unlikely"),
        ({"C": 2e-8}, "Give C in m a cycle"),
        ({"C": 3.2e-13}, "Give C in m a cycle"),
        ({"final_size": 0.003}, "Give it in micrometres"),
        ({"load": 2e8}, "the stress reaches 2e8 MPa"),
        ({"fatigue_range": None}, "fatigue_range = "),
    ],
)
def test_unlikely_inputs_are_asked_about(changes, text):
    inputs = PARIS | {"load": 200, "cycles": 3e5} | changes
    with asks(text):
        run(paris_model(), **{k: v for k, v in inputs.items() if v is not None})


def test_a_population_in_other_units_is_asked_about():
    with asks("in micrometres"):
        run(
            limit_model(GUMBEL | {"largest": jr.Gumbel(location=0.08, scale=0.02)}),
            load=190,
            **LIMIT,
        )
    with asks("Give it in mm3"):
        run(limit_model(GUMBEL | {"volume": 1e-7}), load=190, **LIMIT)


def test_sound_metal_counts_in_pf_and_caps_the_allowable_load():
    clean = limit_model({"largest": jr.Gumbel(location=4, scale=1), "volume": 1e9})
    assert run(clean, load=190, **LIMIT).details["allowable_load"] == pytest.approx(350, rel=1e-3)
    assert run(clean, load=351, **LIMIT).pf == 1
    assert run(clean, load=301, Rm=300, **LIMIT).pf == 1
    assert_within_error(run(clean, load=jr.Normal(290, 20), **LIMIT), stats.norm.sf(3))


@pytest.mark.parametrize(
    ("population", "load", "text"),
    [
        (GUMBEL | {"measured": {"count": 12, "largest": 100}}, 180, "times the largest measured"),
        (GUMBEL | {"measured": {"count": 12}}, 180, "Within the uncertainty"),
        ({"threshold": 400, "scale": 90, "count": 1, "volume": 1e6}, 190, "only extrapolated"),
        (
            {"threshold": 50, "scale": 30, "shape": -0.3, "count": 9, "volume": 9},
            190,
            "no defect over 150",
        ),
        (
            {"largest": jr.Gumbel(location=900, scale=300), "volume": 4000},
            55,
            "compared with the wall",
        ),
    ],
)
def test_leaving_the_populations_range_is_warned_of(population, load, text):
    assert warned(run(limit_model(population), load=load, **LIMIT), text)


@pytest.mark.parametrize(
    ("options", "inputs", "text"),
    [
        ({"population": None}, {}, "give a `population`"),
        ({"population": {"largest": 80, "volume": 1}}, {}, "one continuous distribution"),
        ({"population": {"largest": GUMBEL["largest"]}}, {}, "`volume` is missing, in mm3"),
        ({"population": {"mean": 80}}, {}, "give the largest defect in a volume"),
        ({"population": GUMBEL | {"volume": "V"}}, {}, "the model needs V"),
        (
            {"population": {"sqrt_area": [1, 2], "exceedances": [1, 2], "volume": 1}},
            {},
            "never rise",
        ),
        ({"inspections": [5]}, {}, "go together"),
        ({"inspections": [5], "pod": jr.Normal(1, 1)}, {}, "needs a growth `law`"),
        ({"inspections": list(range(21))}, {}, "at most 20"),
        ({"law": "paris"}, {"C": 1e-11, "m": 3, "cycles": 1e5}, "a life needs an end"),
        ({}, {"Y_inside": 0.7}, "must be at least Y_inside"),
        ({}, {"dKth": -1}, "dKth must be above 0"),
        ({"material": "brass"}, {}, "cast-steel"),
        ({"file": jr.StressField.from_points([1.0], [1.0])}, {}, "needs a mesh"),
    ],
)
def test_bad_input_is_refused(options, inputs, text):
    with pytest.raises(jr.InputError, match=text):
        run(
            jr.Defects(**{"file": turned_block(), "population": GUMBEL} | options),
            **LIMIT | {"load": 190} | inputs,
        )


def test_pf_never_falls_with_load_life_or_weakness():
    random, model = np.random.default_rng(0), paris_model()
    with jax.enable_x64():
        pf = jax.jit(lambda x: model(**x).probability)
        for _ in range(40):
            x = {k: v * random.lognormal(0, 0.2) for k, v in (PARIS | {"load": 200}).items()}
            x |= {"R": random.uniform(-2, 0.7), "cycles": 10 ** random.uniform(2, 8)}
            for name, factor in dict(
                load=1.1, cycles=2, C=2, dKth=0.9, Kc=0.9, fatigue_range=0.9
            ).items():
                assert 0 <= pf(x) * (1 - 1e-9) <= pf(x | {name: x[name] * factor}) <= 1


def test_a_coarse_mesh_is_warned_of_and_compared():
    coarse, fine = (scatter.fields(counts, "hex8")[0] for counts in ((2, 3, 1), (6, 8, 2)))
    cuts = {"population": GUMBEL, "symmetry": 4, "except_planes": {"x": 0, "y": 0}}
    result = run(jr.Defects(fine, coarse=coarse, **cuts), load=80, **LIMIT)
    assert "coarse" in result.to_dict()["checks"]["mesh"]
    assert result.details["mesh_error"] > 0
    assert [result.details["regions"][0][axis] for axis in "xy"] == pytest.approx([0, 2], abs=0.3)


@pytest.mark.slow
def test_a_scattered_load_keeps_the_warnings_of_its_mean():
    study = ROOT / "jaxrel/examples/ct-to-life/ct-to-life.toml"
    for load in ("6.4", '{ dist = "normal", mean = 6.4, cov = 0.05 }'):
        result = jr.run_study(study, [f"variables.load={load}"])
        assert sum("the stress changes by over" in text for text in result.warnings) == 1

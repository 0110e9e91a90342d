import json
import math

import jax
import meshlane
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as jr
from iron_tests import simulated_tests
from jaxrel.part import scatter
from jaxrel.part.hazard import region
from jaxrel.report import folder
from meshes import bent_bar, box, calculix, mesh_lines, uniaxial
from support import assert_within_error, shared_json

INF = math.inf


def reference(key):
    return shared_json("reference/values.json")["weakest_link"][key]


def run(model, load, R=0.1, cycles=INF, **more):
    return jr.estimate(jr.Problem(model, {"load": load, "R": R, "cycles": float(cycles), **more}))


def iron(field, **options):
    return jr.WeakestLink(field, material="sg-iron", **options)


def point(stress=1.0, volume=340.0):
    return jr.StressField.from_points([volume], [stress])


def endurance_hazard(stress, alpha=2.3):
    return -stats.beta.logcdf((105 / max(stress, 1)) ** 2, alpha + 1, 19)


def test_elements_to_six_digits_down_to_1e_18():
    points, cells = box([10, 10, 3.4], (2, 2, 1), "tet10")
    cube = jr.StressField.from_mesh(
        points, {"tet10": cells}, uniaxial(np.ones(len(points))), "node"
    )
    for model in (iron(point()), iron(cube)):
        for case in reference("element"):
            assert run(
                model, case["stress"], case["R"], case["cycles"], Sth=105
            ).pf == pytest.approx(case["pf"], rel=1e-6)


def test_the_allowable_load_is_the_reference_strength():
    for case in reference("element_strength_R0.1")[1:]:
        model = iron(point(), target_pf=case["pf"])
        for cycles, key in ((1e7, "at_1e7"), (INF, "at_inf")):
            assert run(model, 200, 0.1, cycles).details["allowable_load"] == pytest.approx(
                case[key], rel=1e-6
            )


@pytest.mark.parametrize(
    "kind", ["hex8", *(pytest.param(k, marks=pytest.mark.slow) for k in ("tet4", "wedge15"))]
)
def test_a_bar_two_elements_deep(kind):
    model = iron(bent_bar(kind=kind), mesh_correction=False)
    for case in reference("bar_10x10x40_pure_bending"):
        result = run(model, case["peak_stress"], case["R"], case["cycles"], Sth=105)
        assert abs(result.pf / case["pf"] - 1) < result.details["integration_error"] + 1e-6 < 0.005


def test_close_to_the_threshold_and_against_the_solvers_rule():
    exact = (
        2000 / 340 * integrate.quad(lambda y: endurance_hazard(110 * y), 105 / 110, 1, epsabs=0)[0]
    )
    assert run(iron(bent_bar()), 110).pf == pytest.approx(exact, rel=0.003)
    coarse = run(iron(bent_bar(), integration="solver"), 150)
    assert coarse.pf == pytest.approx(1000 / 340 * endurance_hazard(75 + 75 / 3**0.5), rel=1e-6)
    assert "too low" in coarse.warnings[0]


def test_a_cylinder_in_rotary_bending_from_calculix(tmp_path):
    points, cells = box([2, 2, 40], (14, 14, 2), "hex20")
    x, y, z = points.T.copy()
    points[:, :2] = 5 * np.c_[x * np.sqrt(1 - 0.49 * y * y), y * np.sqrt(1 - 0.49 * x * x)]
    rim = np.maximum(abs(x), abs(y)) == 1
    points[rim, :2] *= 5 / np.hypot(*points[rim, :2].T)[:, None]
    lines = [
        *mesh_lines(points, cells),
        "*MATERIAL, NAME=M",
        "*ELASTIC",
        "170000, 0.3",
        "*SOLID SECTION, ELSET=EALL, MATERIAL=M",
    ]
    for axis in (0, 1):
        # Plane ends, turned so as to give 1 MPa at the surface.
        lines += ["*STEP", "*STATIC", "*BOUNDARY, OP=NEW"]
        lines += [
            f"{k + 1}, 3, 3, {(z[k] - 20) * points[k, axis] / 5 / 170000:.8e}"
            for k in np.flatnonzero(z % 40 == 0)
        ]
        ends = (
            np.flatnonzero((x == 0) & (y == 0) & (z == 20)),
            np.flatnonzero((x == 1) & (y == 0) & (z == 20)),
        )
        lines += [f"{ends[0][0] + 1}, 1, 2", f"{ends[1][0] + 1}, 2, 2"]
        lines[-1] = (
            lines[-1]
            if axis == 0
            else f"{np.flatnonzero((x == 0) & (y == 1) & (z == 20))[0] + 1}, 1, 1"
        )
        lines += ["*EL FILE", "S", "*END STEP"]
    (tmp_path / "rod.inp").write_text("\n".join(lines) + "\n")
    model = iron(calculix(tmp_path / "rod.inp"), cases=[{"step": 1}, {"step": 2}], rotating=True)
    for case in reference("cylinder_d10_l40_rotary_bending"):
        result = run(model, case["peak_stress"], -1, case["cycles"], Sth=105)
        assert result.pf == pytest.approx(case["pf"], rel=0.03)
        # H* is relative to the mesh's own peak, which is a little over the exact one.
        excess = (result.details["peak_stress"] - 105) / (case["peak_stress"] - 105)
        assert result.details["H_star"] * excess**19 == pytest.approx(case["H_star"], rel=0.03)


@pytest.mark.parametrize("R", [0.1, -0.5, -1, -2])
@pytest.mark.slow
def test_a_spectrum_equals_the_sum_over_its_points(R):
    rng = np.random.default_rng(0)
    stress, volume = rng.normal(0, 40, (2000, 6)), rng.uniform(0, 1, 2000)
    whole = run(iron(jr.StressField.from_points(volume, stress)), -1, R, 1e6).pf
    parts = [
        iron(jr.StressField.from_points(v, s))
        for v, s in zip(np.split(volume, 8), np.split(stress, 8), strict=True)
    ]
    assert 1 - whole == pytest.approx(
        np.prod([1 - run(p, -1, R, 1e6).pf for p in parts]), abs=2e-3 * whole
    )


def test_load_cases_add_and_symmetry_multiplies():
    model = jr.WeakestLink(
        material="sg-iron",
        symmetry=2,
        cases=[{"file": point(50.0, 170), "factor": f} for f in (1, 3)],
    )
    assert run(model, 1).pf == pytest.approx(-math.expm1(-endurance_hazard(200)))


@pytest.mark.slow
def test_other_laws_and_constants():
    weibull = jr.WeakestLink(bent_bar(), law="weibull")
    result = jr.estimate(
        jr.Problem(weibull, {"load": 200, "modulus": 12, "scale": 300, "V0": 1, "threshold": 50})
    )
    assert -math.log1p(-result.pf) == pytest.approx(2000 * 0.75 / 13 * 0.5**12, rel=1e-3)
    sizes = stats.gumbel_r(0.05, 0.02)
    assert run(iron(point(), flaws=sizes), 150).pf == pytest.approx(sizes.sf(0.4 * 0.7**2))
    direct = run(iron(point()), 150, -1, Kth=140, Kc=420).pf
    assert direct == pytest.approx(
        run(iron(point()), 150, -1, Sth=140 / (2 * 2 / 1.59 * 0.4**0.5)).pf
    )


@pytest.mark.slow
def test_populations_for_a_set_and_for_the_surface():
    bar = bent_bar((1, 2, 2), sets={"Gate": [0, 2]})
    half = (
        1000
        / 340
        * np.array(
            [integrate.quad(lambda y, a=a: endurance_hazard(160 * y, a), 0, 1)[0] for a in (2.3, 4)]
        )
    )
    result = run(iron(bar, populations=[{"set": "gate", "alpha": "rich"}]), 160, rich=4.0)
    assert -math.log1p(-result.pf) == pytest.approx(half.sum(), rel=1e-3)
    assert result.details["hot_spots"][0]["element"] == 2
    skin = {"surface": True, "A0": 50, "except_planes": {"z": 0}}
    area = (400 * endurance_hazard(160) + (400 + 50) * half[0] * 0.34) / 50
    assert -math.log1p(-run(iron(bar, populations=[skin]), 160).pf) == pytest.approx(
        area + 2 * half[0], rel=1e-3
    )


@pytest.mark.parametrize("across", [150, 210, 900])
def test_a_residual_stress_across_the_load_hides_nothing(across):
    locked = jr.StressField.from_points(
        [340.0], [[0, 0.6 * across, 0.4 * across, 0, 0.49 * across, 0]]
    )
    field = jr.StressField.from_points([340.0], [[1.0, 0, 0, 0, 0, 0]])
    found = run(iron(field, residual={"file": locked}), 200, 0.1, 1e7)
    # The highest of these breaks the larger flaws by itself, with no cycles at all.
    static = run(iron(locked), 1, 0.1, 1e-9).pf
    assert found.pf == pytest.approx(max(run(iron(field), 200, 0.1, 1e7).pf, static), rel=1e-6)


@pytest.mark.slow
def test_a_residual_stress_shifts_the_cycle():
    def g(R):
        return (1 - R) / (1 - 0.59 * R)

    for residual in (-40.0, 0.0, 60.0):
        local = (18 + residual) / (180 + residual)
        same = run(iron(point()), 180 + residual, local, 1e6, Sth=105 * g(0.1) / g(local))
        assert run(
            iron(point(), residual={"file": point(residual)}), 180, 0.1, 1e6
        ).pf == pytest.approx(same.pf, rel=1e-6)
    bar = bent_bar((1, 4, 1))
    model = iron(bar, residual={"file": bar, "factor": -30})
    shifted = run(iron(bar), 170, -30 / 170, 1e6, Sth=105 * g(0.1) / g(-30 / 170)).pf
    assert run(model, 200, 0, 1e6).pf == pytest.approx(shifted, rel=2e-3)
    assert run(model, jr.Normal(200, 0.01), 0, 1e6).pf == pytest.approx(shifted, rel=0.01)


@pytest.mark.parametrize("method", [jr.estimate, jr.importance_sampling])
@pytest.mark.slow
def test_a_random_load_is_averaged(method):
    exact = integrate.quad(
        lambda s: -math.expm1(-endurance_hazard(s)) * stats.norm.pdf(s, 110, 8), 105, 200, epsabs=0
    )[0]
    assert_within_error(
        method(jr.Problem(iron(point()), {"load": jr.Normal(110, 8), "R": 0.1, "cycles": INF})),
        exact,
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_gradients_in_the_load_the_constants_and_the_field():
    bar = bent_bar()
    model = iron(bar)

    def pf(x):
        return jr.estimate(jr.Problem(model, x)).pf

    x = {
        "load": 180.0,
        "R": -0.3,
        "cycles": 1e6,
        "alpha": 2.3,
        "beta": 18.0,
        "Sth": 105.0,
        "n": 2.0,
    }
    slopes, quick = jax.jit(jax.grad(pf))(x), jax.jit(pf)
    for name, value in x.items():
        change = quick(x | {name: value * 1.0001}) - quick(x | {name: value * 0.9999})
        assert slopes[name] == pytest.approx(float(change) / (2e-4 * value), rel=1e-4), name
    field = jax.jit(jax.grad(lambda stress: pf(x | {"stress": stress})))(bar.values)
    assert (field * bar.values).sum() == pytest.approx(180 * float(slopes["load"]), rel=1e-3)


@pytest.mark.slow
def test_the_map_gives_the_tolerable_flaw(tmp_path):
    result = run(iron(bent_bar()), 210)
    pictures = folder.write_exhibits(result, tmp_path)
    assert {"risk_map", "load_life", "gigacycle", "endurance_map", "volume_effect"} <= set(pictures)
    saved = meshlane.read(tmp_path / "risk_map.vtu")
    np.testing.assert_allclose(saved.point_data["tolerable_flaw"][saved.points[:, 1] == 5], 0.1)
    assert sum(saved.cell_data["risk"][0]) == pytest.approx(-math.log1p(-result.pf), rel=1e-3)


def test_the_weibull_form_is_as_high_as_models_md_says():
    result = run(iron(point()), 1.01 * 105)
    assert result.details["weibull_pf"] / result.pf == pytest.approx(1.39, abs=0.01)


@pytest.mark.parametrize(
    ("options", "inputs", "words"),
    [
        ({}, {"R": 0.85}, "under 0.832"),
        ({}, {"cycles": 0}, "cycles must be above 0"),
        ({}, {"Kth": 130, "Sth": 100}, "not both"),
        ({}, {"alfa": 1}, "Did you mean 'alpha'"),
        ({"rotating": True}, {}, "exactly two"),
        ({"populations": [{"surface": True}]}, {}, "A0"),
        ({"cases": [{"facter": 2}]}, {}, "case 1: unknown key 'facter'"),
    ],
)
def test_refusals(options, inputs, words):
    with pytest.raises(jr.InputError, match=words):
        run(iron(point(), **options), 150, **inputs)


@pytest.mark.slow
def test_calibration_recovers_the_constants_and_names_those_it_cannot():
    tests = simulated_tests(3000, [220.0, 260, 300, 350])
    start = {"alpha": 1.0, "Sth": 130, "C_over_aM": 2e-4}
    fit = jr.fit_weakest_link(*tests, R=0.1, volume=340, free=list(start), constants=start)
    for name, truth in {"alpha": 2.3, "Sth": 105, "C_over_aM": 5.9e-5}.items():
        low, high = fit.ci95[name]
        assert abs(fit.parameters[name] - truth) < high - low < 0.5 * truth
    assert not fit.warnings
    fit = jr.fit_weakest_link(*tests, R=0.1, volume=340, free=["Sth", "aM", "m", "Kth_over_Kc"])
    assert "aM" in fit.unidentified
    assert "Sth" not in fit.unidentified
    assert str(fit).count("(not identified)") == len(fit.unidentified)


def test_volume_under_the_lowest_stress_level_is_not_lost_in_silence():
    field = jr.StressField.from_points(np.r_[1e-3, np.full(1000, 10)], np.r_[1000, [10] * 1000])
    inputs = {"load": 1, "modulus": 3, "scale": 1000, "V0": 1000}
    result = jr.estimate(jr.Problem(jr.WeakestLink(field, law="weibull"), inputs))
    assert result.details["integration_error"] == pytest.approx(1 - result.pf / 1.1e-5, rel=1e-3)
    assert "may be off" in result.warnings[0]


@pytest.mark.slow
def test_the_points_that_stand_for_a_part_are_checked_where_it_fails(monkeypatch):
    """At the mean load no flaw grows, so only the tail can show the error."""
    rng = np.random.default_rng(0)
    field, residual = (jr.StressField.from_points(1.0, rng.normal(0, s, 20_000)) for s in (1, 8))

    monkeypatch.setattr(scatter, "allowable", lambda *_: 1.0)  # it takes half of the time

    def sampled():
        inputs = {"load": jr.Normal(15, 5), "R": 0.1, "cycles": INF}
        model = iron(field, residual={"file": residual})
        return jr.monte_carlo(jr.Problem(model, inputs), samples=1000)

    many = sampled()
    assert many.details["integration_error"] < 0.05
    monkeypatch.setattr(region, "_SELECTED", 8)
    few = sampled()
    assert few.details["integration_error"] > abs(few.pf / many.pf - 1) / 2 > 0.01
    assert any("may be off" in text for text in few.warnings)


def test_the_presets_threshold_follows_r():
    result = run(iron(point()), 100, -1)
    assert result.details["threshold_stress"] == pytest.approx(79.84, abs=0.005)
    assert result.pf == pytest.approx(
        -math.expm1(-endurance_hazard(100 * (2 / 1.59) / (0.9 / 0.941)))
    )
    assert run(iron(point()), 100, -1, Sth=105).pf == 0


def test_an_old_result_repeats_with_the_threshold_of_its_release(tmp_path):
    (tmp_path / "s.csv").write_text("volume,stress\n340,100\n")
    model = {"kind": "weakest-link", "file": "s.csv", "material": "sg-iron"}
    study = {"model": model, "variables": {"load": 1, "R": -1, "cycles": "inf"}}
    saved = {"format": 1, "study": study, "folder": ".", "files": {}}
    for more, is_told in (({}, True), ({"corrections": ["Sth follows R"]}, False)):
        (tmp_path / "result.json").write_text(json.dumps(saved | more))
        assert ("Sth=105" in " ".join(jr.run_study(tmp_path / "result.json").notes)) == is_told


def test_the_weibull_law_refuses_flaw_sizes_in_a_population():
    skin = {"surface": True, "A0": 50, "flaws": jr.Gumbel(mean=0.1, std=0.03)}
    with pytest.raises(jr.InputError, match="no flaw sizes"):
        jr.WeakestLink(point(), law="weibull", populations=[skin])

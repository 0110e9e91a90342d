import runpy
import shutil

import jax
import numpy as np
import pytest

import jaxrel as jr
from jaxrel.models.blowhole import plate
from jaxrel.models.crack_growth.geometries import GEOMETRIES
from jaxrel_kernels.mechanics.cracked_plate import Order
from support import ROOT, assert_within_error, needs, shared_json

PLATE = {"width": 20.0, "height": 20.0, "hole_diameter": 5.0, "stress": 175.0234}
MEAN = PLATE | {"a": 0.55, "d": 0.95, "x": 3.65, "y": 0.0}
RANDOM = MEAN | {
    "a": jr.Uniform(mean=0.55, std=0.0288),
    "d": jr.Uniform(mean=0.95, std=0.0288),
    "stress": jr.Normal(175.0234, 5.458),
}
pytestmark = pytest.mark.usefixtures("x64")


def test_the_reference_intensities():
    values = shared_json("reference/values.json")["blowhole"]
    for case in values["plate_20x20_hole_5"]:
        KI, KII = case.pop("KI"), case.pop("KII")
        found = jr.BlowHole()(**PLATE | case).outputs
        assert (found["KI"], found["KII"]) == pytest.approx((KI, KII), abs=0.002 * KI)
    wide = jax.jit(
        lambda a: (
            plate.tip_of(
                dict(MEAN, width=2e3, height=2e3, hole_diameter=2.0, a=a, d=0.0, stress=1.0),
                Order(20, 0, 8, 0),
            ).KI
        )
    )
    for key, Y in values["one_crack_at_hole_in_wide_plate_K_over_stress_sqrt_pi_a"].items():
        a = float(key[4:])
        assert wide(a) / (np.pi * a) ** 0.5 == pytest.approx(Y, rel=1e-3)
    for a in (
        0.04,
        0.33,
        3.0,
        20.0,
    ):  # between the points that the crack-growth factor was fitted to
        assert wide(a) / (np.pi * a) ** 0.5 == pytest.approx(
            float(GEOMETRIES["hole-one-crack"].factor({"hole_diameter": 2}, a)), rel=1e-3
        )


@pytest.mark.parametrize(
    "changes",
    [{"x": 3.5725}, {"a": 1.5, "x": 3.3, "y": 0.5225}, {"x": 9.4775, "a": 6.0}],
    ids=["tip", "flank", "edge"],
)
@pytest.mark.slow
def test_a_twentieth_of_the_diameter_is_converged(changes):
    usual, fine = (jr.BlowHole(resolution=r)(**MEAN | changes) for r in (1, 2))
    for key in ("KI", "KII"):
        assert usual.outputs[key] == pytest.approx(
            fine.outputs[key], abs=0.002 * fine.outputs["KI"]
        )
    assert not any(usual.cautions.values())


def test_the_corrected_criterion_serves_both_signs():
    for sign in (1, -1):
        angle, equivalent = plate.mixed_mode(1.0, 0.3 * sign)
        assert equivalent == pytest.approx(1.119, abs=5e-4)
        assert angle * sign < 0


@pytest.mark.slow
def test_gradients_match_differences():
    x = MEAN | {"x": 3.6, "y": 0.4}
    both = jax.jit(jax.value_and_grad(lambda x: jr.BlowHole()(**x).outputs["Keq"]))
    for name, slope in both(x)[1].items():
        change = float(both(x | {name: x[name] + 1e-3})[0] - both(x | {name: x[name] - 1e-3})[0])
        assert slope == pytest.approx(change / 2e-3, rel=1e-3), name


@pytest.mark.slow
def test_direct_sampling():
    truths = shared_json("reference/values.json")["blowhole"]["pf_by_mean_KIc_void_at_3.65_0"]
    for mean in (950, 1050, 1160):
        problem = jr.Problem(jr.BlowHole(), RANDOM | {"KIc": jr.LogNormal(mean=mean, std=1.673)})
        result = jr.monte_carlo(problem, samples=2048, sampler="sobol")
        assert_within_error(result, truths[str(mean)])
        assert not result.warnings


@pytest.mark.slow
def test_overlaps_are_refused_or_counted():
    for changes, what in (
        ({"x": 3.5}, "the crack"),
        ({"x": -2.9}, "the hole"),
        ({"y": 9.6}, "an edge"),
    ):
        with pytest.raises(jr.InputError, match=f"overlaps {what}"):
            jr.estimate(jr.Problem(jr.BlowHole(), MEAN | changes))
    problem = jr.Problem(jr.BlowHole(), MEAN | {"x": jr.Uniform(low=3.425, high=3.825), "KIc": 1e5})
    result = jr.monte_carlo(problem, samples=1000)
    assert_within_error(result, 0.25)
    assert result.events["crack_reaches_blowhole"] == result.pf
    assert "reaches the blow-hole" in result.warnings[0]


def test_calculix_agrees(tmp_path):
    needs(shutil.which("ccx"), "CalculiX")
    folder = ROOT / "jaxrel/examples/calculix-plate"
    hooks = runpy.run_path(folder / "plate.py")
    solver = jr.External(
        command=["ccx", "plate"],
        templates=[folder / "plate.inp"],
        prepare=hooks["prepare"],
        outputs={"KI": {"function": hooks["opening_k"]}},
        folder=tmp_path,
    )
    for sizes in ({"a": 0.55, "d": 0.95}, {"a": 0.59, "d": 0.99}, {"a": 0.5, "d": 0.9}):
        theirs = solver(**sizes, stress=175.0234, E=2e5).outputs["KI"]
        print(theirs, jr.BlowHole()(**MEAN | sizes).outputs["KI"])
        assert theirs == pytest.approx(jr.BlowHole()(**MEAN | sizes).outputs["KI"], rel=0.02)

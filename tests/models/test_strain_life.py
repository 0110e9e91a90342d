import jax
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.transform import Rotation

import jaxrel as jr
from jaxrel.materials import steel
from jaxrel.models.strain_life import findings
from jaxrel_kernels.mechanics import local_strain
from meshes import bent_bar, box, calculix, mesh_lines
from support import asks, assert_within_error, jaxrel_json, shared_json

C = steel.preset("a216-wcb")
AXIAL, SHEAR = np.diag([1.0, 0, 0]), np.array([[0, 1.0, 0], [1, 0, 0], [0, 0, 0]])
TURN = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()


def point(tensor):
    return jr.StressField.from_points([1.0], [TURN @ tensor @ TURN.T])


def run(field, inputs, **options):
    return jr.estimate(jr.Problem(jr.StrainLife(field, material="a216-wcb", **options), inputs))


def life(field, load, R=-1, **options):
    return run(field, {"load": load, "R": R}, **options).at_mean["life"]


def test_the_reference_lives():
    values = shared_json("reference/values.json")["steel"]
    for case in values["uniaxial_fully_reversed_life"]:
        assert life(point(AXIAL), case["stress_amplitude"]) == pytest.approx(
            case["neuber"], rel=0.01
        )
        real = life(point(AXIAL), case["stress_amplitude"], stresses="elastic-plastic")
        assert real == pytest.approx(case["stress_is_real"], rel=0.01)
    with jax.enable_x64(True):
        for case in values["brown_miller_life"]:
            demand, mean = case["shear_plus_normal_amplitude"], case["mean_stress"]
            log = local_strain.log_life(demand, mean, 0.0, C, "morrow")
            assert np.exp(log) == pytest.approx(case["life"], rel=1e-9)
    case = values["uniaxial_elastic_peak_400_R0.1"]
    result = run(point(AXIAL), {"load": 400, "R": 0.1})
    spot = result.details["critical"]
    assert spot["life"] == pytest.approx(case["life"], rel=0.01)
    assert (spot["local_amplitude"], spot["local_peak"] - spot["local_amplitude"]) == pytest.approx(
        (case["local_amplitude"], case["local_mean"])
    )
    assert abs(spot["plane_normal"] @ TURN[:, 0]) == pytest.approx(0.5**0.5)


def brute_force(stresses, plane):
    """Zero-mean local stresses, on planes half a degree apart."""
    deviators = stresses - np.trace(stresses, axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3
    top = np.sqrt(1.5 * (deviators**2).sum(axis=(1, 2))).max()
    strains = (stresses + 0.3 * (3 * deviators - 2 * stresses)) / 198000 + 1.5 * (top / 1558) ** (
        1 / 0.295
    ) / top * deviators
    a, b = (v.ravel() for v in np.meshgrid(*[np.radians(np.arange(0, 180, 0.5))] * 2))
    n = np.array([np.sin(a) * np.cos(b), np.sin(a) * np.sin(b), np.cos(a)])
    normal = np.einsum("ip,sip->sp", n, strains @ n)
    tangential = strains @ n - normal[:, None] * n
    shear = np.max(
        [np.linalg.norm(tangential - one, axis=1).max(axis=0) for one in tangential], axis=0
    )
    total = shear + np.ptp(normal, axis=0) / 2
    demand = total.max() if plane == "max-damage" else total[shear > shear.max() * (1 - 1e-5)].max()
    return optimize.brentq(
        lambda N: (
            1.65 * 1015 / 198000 * (2 * N) ** -0.136 + 1.75 * 0.195 * (2 * N) ** -0.435 - demand
        ),
        1,
        1e12,
    )


@pytest.mark.parametrize("plane", ["max-shear", pytest.param("max-damage", marks=pytest.mark.slow)])
def test_planes_against_a_brute_force_search(plane):
    options = {"plane": plane, "stresses": "elastic-plastic"}
    for tensor in (150 * SHEAR, 200 * AXIAL + 80 * SHEAR):
        assert life(point(tensor), 1, **options) == pytest.approx(
            brute_force(np.array([tensor, -tensor]), plane), rel=0.01
        )


@pytest.mark.slow
def test_two_steps_are_a_load_and_a_ratio():
    rng = np.random.default_rng(0)
    for R in (0.1, -0.4, -3):
        tensor = rng.normal(0, 40, (3, 3))
        field = point(tensor + tensor.T)
        steps = run(field, {}, steps=[{"factor": 1}, {"factor": R}]).at_mean["life"]
        assert steps == pytest.approx(life(field, 1, R), rel=1e-6)


def test_plastic_stresses_are_not_scaled():
    with asks("do not scale with the load"):
        life(point(300 * AXIAL), 0.8, stresses="elastic-plastic")


def test_a_history_adds_by_miner():
    real = {"stresses": "elastic-plastic"}  # so that no loop moves another's mean
    result = run(point(AXIAL), {"load": 2}, history=[150, -150, 100, 20], **real)
    damage = 1 / life(point(AXIAL), 300, **real) + 1 / life(point(AXIAL), 200, 0.2, **real)
    assert result.details["repeats"] == pytest.approx(1 / damage)


@pytest.mark.slow
def test_random_inputs_find_the_node_that_matters_for_each():
    """Under a pulsating load of either sign, the face in tension fails first."""
    bar, limit = bent_bar((2, 4, 3)), life(point(AXIAL), 300, 0)
    result = run(bar, {"load": jr.Normal(20, 150), "R": 0, "cycles": limit})
    assert_within_error(result, stats.norm.sf(280 / 150) + stats.norm.sf(320 / 150))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "steps", [[], [{"file": point(t)} for t in (AXIAL, 0.6 * SHEAR, -0.3 * AXIAL)]]
)
@pytest.mark.slow
def test_gradients_match_differences(steps):
    model = jr.StrainLife(point(AXIAL), material="a216-wcb", steps=steps)
    x = {"load": 300.0, "K_prime": 1500.0, "n_prime": 0.3, "b": -0.13} | (
        {} if steps else {"R": 0.1}
    )
    value = jax.jit(lambda x: model(**x).life)
    for name, slope in jax.jit(jax.grad(value))(x).items():
        change = float(value(x | {name: x[name] * 1.001}) - value(x | {name: x[name] * 0.999}))
        assert slope == pytest.approx(change / (2e-3 * x[name]), rel=1e-4), name


def test_the_chain_through_calculix(tmp_path):
    """A bar with 10% porosity is stretched by 0.1%."""
    points, cells = box([4, 4, 20], (1, 1, 3), "hex20")
    lines = [
        *mesh_lines(points, cells),
        "*Material, name=Steel",
        "*Elastic",
        "198000., 0.3",
        "*Solid section, elset=EALL, material=Steel",
        "*Step",
        "*Static",
        "*Boundary",
    ]
    for k, (x, y, z) in enumerate(points, 1):
        lines += (
            [f"{k}, 1, 1"] * int(x == 0)
            + [f"{k}, 2, 2"] * int(y == 0)
            + [f"{k}, 3, 3, {z / 1000}"] * int(z % 20 == 0)
        )
    (tmp_path / "bar.inp").write_text("\n".join([*lines, "*El file", "S", "*End step", ""]))
    cloud = np.indices((3, 3, 3)).reshape(3, -1).T * 0.02 - 0.02
    np.savetxt(
        tmp_path / "pores.csv", np.c_[cloud, np.full(27, 10)], header="x y z porosity", comments=""
    )
    mapped = jaxrel_json("porosity", "pores.csv", "bar.inp", "--scale", 1000, cwd=tmp_path)
    assert (mapped["coverage"], mapped["highest"]) == pytest.approx((1, 0.1))
    solved = calculix(tmp_path / "bar-porous.inp")
    stress = jr.read_stress(solved).values[:, 2]
    np.testing.assert_allclose(stress, 198 * 0.8**2.5, rtol=1e-4)
    porous = life(solved, 1, porosity=tmp_path / "bar-porous-nodes.csv")
    assert porous == pytest.approx(life(point(AXIAL), 1.747 * stress.mean()), rel=0.002)


def test_a_run_out_is_true_or_one_and_never_text():
    def flags(*run_outs):
        tests = [{"stress": 200, "cycles": 1e6, "run_out": flag} for flag in run_outs]
        return [test.run_out for test in findings.read_tests(tests)]

    assert flags(True, 1, False, 0) == [True, True, False, False]
    with pytest.raises(jr.InputError, match="true or false"):
        flags("no")

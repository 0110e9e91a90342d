import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as jr
from support import jaxrel_json

ANGLES = dict.fromkeys("abc", jr.Uniform(low=-math.pi, high=math.pi))
PARTS = np.array([(1 + 0.02 * np.pi**4) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225])
FIRST = np.array([PARTS[0], PARTS[1], 0]) / PARTS.sum()
TOTAL = np.array([PARTS[0] + PARTS[2], PARTS[1], PARTS[2]]) / PARTS.sum()


def ishigami(a, b, c):
    return jnp.sin(a) * (1 + 0.1 * c**4) + 7 * jnp.sin(b) ** 2


def scores(found, first, total):
    values = np.array([*found.first.values(), *found.total.values()])
    return (values - np.append(first, total)) / [
        *found.first_error.values(),
        *found.total_error.values(),
    ]


def test_ishigami():
    found = jr.sobol_indices(jr.Problem(ishigami, ANGLES)).sobol
    assert list(found.first.values()) == pytest.approx(FIRST, rel=0.02, abs=0.004)
    assert list(found.total.values()) == pytest.approx(TOTAL, rel=0.02)
    assert (found.mean, found.variance) == pytest.approx((3.5, PARTS.sum()), rel=0.01)


def test_the_errors_are_those_of_the_scatter():
    each = [jr.sobol_indices(jr.Problem(ishigami, ANGLES), samples=4096, seed=k) for k in range(30)]
    rms = np.sqrt(np.mean([scores(result.sobol, FIRST, TOTAL) ** 2 for result in each]))
    assert rms == pytest.approx(1, abs=3 / math.sqrt(2 * 30 * 3))


@pytest.mark.parametrize(("count", "black_box"), [(3, True), (3, False), (12, False)])
def test_a_sum_with_a_large_mean_and_a_vector(count, black_box):
    inputs = {f"x{k}": jr.Normal(0, k + 1) for k in range(count)} | {
        "v": jr.Normal(1e8, 1, count=4)
    }
    problem = jr.Problem(lambda v, **x: v.sum() + sum(x.values()), inputs, black_box=black_box)
    shares = np.append(np.arange(1, count + 1) ** 2, 4)
    found = jr.sobol_indices(problem, samples=2048).sobol
    assert np.abs(scores(found, shares / shares.sum(), shares / shares.sum())).max() < 4


def test_a_life_and_its_logarithm():
    inputs = dict(C=jr.LogNormal(mu=-25, sigma=0.4), stress_range=jr.LogNormal(mu=5, sigma=0.1))
    problem = jr.Problem(jr.CrackGrowth(), inputs | dict(m=3, a0=1e-3, af=1e-2))
    found = jr.sobol_indices(problem, samples=2**16).sobol
    assert found.of == "log10_life"
    assert np.abs(scores(found, [0.64, 0.36], [0.64, 0.36])).max() < 4
    first = np.expm1([0.16, 0.09]) / np.expm1(0.25)
    found = jr.sobol_indices(problem, of="life", samples=2**16).sobol
    assert np.abs(scores(found, first, 1 - first[::-1])).max() < 4


@pytest.mark.slow
def test_a_solver_goes_through_the_surrogate(study, tmp_path):
    angle = '{ dist = "uniform", low = -3.141592654, high = 3.141592654 }'
    program = "BEGIN { print sin({{a}}) * (1 + 0.1 * ({{c}})^4) + 7 * sin({{b}})^2 }"
    path = study(f"""[model]
kind = "external"
command = ["awk", "{program}"]
outputs.y = {{ regex = '(\\S+)' }}
[variables]
a = {angle}
b = {angle}
c = {angle}
[analysis]
method = "sobol-indices"
samples = 65536
""")
    found = jaxrel_json("run", path, "--out", tmp_path / "out")
    for key, true in (("first", FIRST), ("total", TOTAL)):
        values, errors = (np.array([*found["sobol"][k].values()]) for k in (key, f"{key}_error"))
        assert (np.abs(values - true) < 3 * errors).all()
        assert errors.max() < 0.02
    assert found["evaluations"] == found["solver_runs"] <= 200
    assert (tmp_path / "out/sobol_total.png").exists()


def test_a_solvers_mode_that_does_not_govern_is_learned_too(tmp_path):
    program = 'BEGIN { print "p", {{a}} + ({{b}}), "q", (sin(3 * ({{a}})) + 0.3) * ({{b}}) }'
    solver = jr.External(
        command=["awk", program],
        outputs={name: {"regex": rf"{name} (\S+)"} for name in "pq"},
        g={"near": "4 - p", "far": "100 - q"},
        folder=tmp_path,
    )
    problem = jr.Problem(solver, dict.fromkeys("ab", jr.Normal(0, 1)))
    found = jr.sobol_indices(problem, of="far", samples=2**16).sobol
    assert np.abs(scores(found, [0, 0.09 / 0.59], [0.5 / 0.59, 1])).max() < 4
    assert max(found.total_error.values()) < 0.02


def test_what_has_no_indices_is_refused():
    unit = jr.Normal(0, 1)
    with pytest.raises(jr.InputError, match="a, b: Sobol' indices need independent inputs"):
        jr.sobol_indices(jr.Problem(lambda a, b: a + b, {"a": unit, "b": unit}, {("a", "b"): 0.3}))
    follows = jr.Conditional(jr.Normal, mean="a", std=1)
    with pytest.raises(jr.InputError, match="independent"):
        jr.sobol_indices(jr.Problem(lambda a, b: a + b, {"a": unit, "b": follows}))
    for function, text in ((jnp.sqrt, "infinite or NaN"), (lambda a: 0 * a, "does not vary")):
        with pytest.raises(jr.AnalysisError, match=text):
            jr.sobol_indices(jr.Problem(lambda a, f=function: f(a), {"a": unit}), samples=256)
    with pytest.raises(jr.InputError, match="quantity"):
        jr.sobol_indices(jr.Problem(lambda a: a, {"a": unit}), of="life")


def test_too_many_samples_are_refused():
    with pytest.raises(jr.InputError, match="samples"):
        jr.sobol_indices(jr.Problem(lambda x: x, {"x": jr.Normal(0, 1)}), samples=1e15)


def test_the_bars_show_the_95_percent_intervals():
    result = jr.sobol_indices(jr.Problem(ishigami, ANGLES), samples=1024)
    (lines,) = result.plot("sobol_total").axes[0].collections
    (low, _), (high, _) = lines.get_segments()[0]
    share, error = 100 * result.sobol.total["a"], 100 * result.sobol.total_error["a"]
    assert (low, high) == pytest.approx((share - 1.96 * error, share + 1.96 * error), rel=1e-4)

"""The surrogate against closed forms, as a black box and round a solver."""

import json
import math
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as jr
from jaxrel.core.result import exhibits_of
from jaxrel.engine.surrogate import process

UNIT = jr.Normal(0, 1)
FOUR_BRANCHES = 4.4573e-3  # by quadrature
STRESS = ["awk", 'BEGIN { printf "PEAK %.4g", {{F}} / {{area}} }']
ROD = {"F": jr.LogNormal(mu=9.2, sigma=0.1), "strength": jr.LogNormal(mu=5.8, sigma=0.08)}


def four_branches(a, b):
    bowl, along = 3 + 0.1 * (a - b) ** 2, (a + b) / math.sqrt(2)
    return min(bowl - abs(along), 6 / math.sqrt(2) - abs(a - b))


def surrogate(function, inputs, system="series", correlation=None, **options):
    problem = jr.Problem(function, inputs, correlation, system=system, black_box=True)
    return jr.adaptive_surrogate(problem, **options)


def assert_holds(result, pf):
    """Within one and a half of its own 95% interval, which must be useful."""
    assert abs(result.pf - pf) <= 3 * result.cov * result.pf
    assert result.cov < 0.06


def rod(folder, command=STRESS, **options):
    usual = {"outputs": {"s": {"regex": r"PEAK (\S+)"}}, "g": "strength - s", "workers": 1}
    return jr.External(command=command, folder=folder, **usual | options)


def rod_pf(area, mu=5.8):
    return stats.norm.cdf((9.2 - math.log(area) - mu) / math.hypot(0.1, 0.08))


@pytest.mark.parametrize("smoothness", process.SMOOTHNESSES)
def test_the_process_by_its_plain_formulas(x64, smoothness):
    random = np.random.default_rng(0)
    x, points, y = random.normal(size=(12, 3)), random.normal(size=(9, 3)), random.normal(size=14)
    logs = np.array([0.1, 0.7, -0.3, -2, -5])
    steps = 1e-6 * np.eye(5)
    slopes = [
        process._cost(logs + h, smoothness, x, y[:12])[0]
        - process._cost(logs - h, smoothness, x, y[:12])[0]
        for h in steps
    ]
    assert process._cost(logs, smoothness, x, y[:12])[1] == pytest.approx(
        np.array(slopes) / 2e-6, abs=1e-5
    )
    own = process.Covariance(smoothness, logs)
    posterior = process.Posterior(process.Process(x, y[:12], own, 0.0, 0.0, 1.0), points, room=2)
    posterior.learn([4, 7], [posterior.expect(4), posterior.expect(7)], y[12:])
    more = np.vstack([x, points[[4, 7]]])
    weights = np.linalg.solve(own(more, more) + own.noise * np.eye(14), own(more, points))
    assert posterior.values() == pytest.approx(y @ weights)
    stds = posterior.process.std * np.sqrt(
        own.variance(points) - (weights * own(more, points)).sum(0)
    )
    assert posterior.values(1) - posterior.values() == pytest.approx(stds)
    mean = process.Process(more, y, own, 0.0, 0.0, 1.0).mean()
    assert np.asarray(jax.vmap(mean)(points)) == pytest.approx(y @ weights)


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_all_four_branches(seed):
    calls = []
    result = surrogate(
        lambda a, b: calls.append(0) or four_branches(a, b), {"a": UNIT, "b": UNIT}, seed=seed
    )
    assert result.pf == pytest.approx(FOUR_BRANCHES, rel=0.05)
    assert_holds(result, FOUR_BRANCHES)
    assert result.evaluations == len(calls) <= 100
    assert len(result.design_points) >= 4
    assert {"form", "sorm"} <= result.estimates.keys()
    assert not result.warnings
    assert {"learning", "left_out", "runs"} <= {e.name for e in exhibits_of(result)}


@pytest.mark.slow
def test_a_pf_of_one_in_a_billion():
    result = surrogate(
        lambda x, y: 6 - y - 0.02 * x @ x, {"x": jr.Normal(0, 1, count=3), "y": UNIT}
    )
    assert_holds(
        result,
        integrate.quad(
            lambda q: stats.chi2.pdf(q, 3) * stats.norm.sf(6 - 0.02 * q), 0, 200, epsabs=0
        )[0],
    )


def test_a_system_of_correlated_modes():
    result = surrogate(
        lambda a, b: {"one": 2 - a, "two": 2 - b},
        {"a": UNIT, "b": UNIT},
        "parallel",
        {("a", "b"): 0.5},
    )
    assert_holds(result, stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf([-2, -2]))


def test_noise_is_smoothed_away():
    def meshed(a, b):
        return 3 - 0.6 * a - 0.8 * b + 0.03 * math.sin(1e5 * a + 7e4 * b)

    assert_holds(surrogate(meshed, {"a": UNIT, "b": UNIT}), stats.norm.sf(3))


def test_nan_counts_as_failure():
    result = surrogate(lambda x: math.sqrt(x + 2) * (3 - x), {"x": UNIT})
    assert result.pf == pytest.approx(stats.norm.sf(2) + stats.norm.sf(3), rel=0.1)
    assert "NaN" in result.warnings[-1]


def test_a_budget_that_runs_out_is_told():
    result = surrogate(four_branches, {"a": UNIT, "b": UNIT}, max_evaluations=16)
    assert (result.status, result.evaluations) == ("budget", 16)
    assert any("budget ran out" in text for text in result.warnings)
    assert result.ci95[1] > 1.5 * result.ci95[0]
    with pytest.raises(jr.InputError, match="needs at least 5 runs"):
        surrogate(four_branches, {"a": UNIT, "b": UNIT}, max_evaluations=3)


@pytest.mark.slow
def test_a_part_that_cannot_fail_is_told():
    result = surrogate(lambda a: 50 + a, {"a": jr.Uniform(low=0, high=1)})
    assert result.pf == 0
    assert any("No run came near a failure" in text for text in result.warnings)


@pytest.mark.slow
def test_too_many_inputs_are_told():
    few = surrogate(lambda x: 9 - x.sum(), {"x": jr.Normal(0, 1, count=14)})
    assert "14 inputs are too many" in few.warnings[0]
    with pytest.raises(jr.InputError, match="at most 30"):
        surrogate(lambda x: 9 - x.sum(), {"x": jr.Normal(0, 1, count=31)})


def test_auto_takes_it_for_a_solver_and_inputs_of_g_cost_nothing(tmp_path):
    result = jr.estimate(jr.Problem(rod(tmp_path), ROD | {"area": 44}))
    assert (result.method, result.details["surrogate"]["inputs"]) == ("adaptive-surrogate", 1)
    assert result.details["solver_runs"] == result.evaluations < 30
    assert_holds(result, rod_pf(44))
    assert result.design_points[0].beta == pytest.approx(-stats.norm.ppf(rod_pf(44)), abs=0.01)
    again = jr.estimate(jr.Problem(rod(tmp_path), ROD | {"area": 44}))
    assert (again.details["solver_runs"], again.pf) == (0, pytest.approx(result.pf, rel=0.01))
    weaker = ROD | {"area": 44, "strength": jr.LogNormal(mu=5.7, sigma=0.08)}
    other = jr.estimate(jr.Problem(rod(tmp_path), weaker))
    assert other.details["solver_runs"] == 0
    assert_holds(other, rod_pf(44, 5.7))
    # Runs with another fixed input say nothing about this one.
    assert_holds(jr.estimate(jr.Problem(rod(tmp_path), ROD | {"area": 40})), rod_pf(40))


def test_each_batch_fills_the_workers(tmp_path):
    model, sizes = rod(tmp_path, workers=6), []
    run = model.run_together
    model.run_together = lambda samples, *more: sizes.append(len(samples)) or run(samples, *more)
    assert_holds(
        jr.estimate(jr.Problem(model, ROD | {"area": jr.LogNormal(mu=math.log(44), sigma=1e-3)})),
        rod_pf(44),
    )
    assert sizes[1] % 6 == 0
    assert set(sizes[2:]) == {6}


def test_a_solver_that_gives_up_fails_the_part(tmp_path):
    command = ["awk", 'BEGIN { print "PEAK", {{p}}; if ({{p}} > 280) print "no convergence" }']
    options = {"must_not_print": "no convergence", "g": "300 - s"}
    inputs = {"p": jr.Normal(240, 30)}
    with pytest.raises(jr.AnalysisError, match="says 'no convergence'"):
        jr.estimate(jr.Problem(rod(tmp_path, command, **options), inputs))
    result = jr.estimate(jr.Problem(rod(tmp_path, command, on_failure="count", **options), inputs))
    assert result.pf == pytest.approx(stats.norm.sf(4 / 3), rel=0.1)
    assert any("count as failures" in text for text in result.warnings)


def test_scattered_failures_of_the_solver_are_told(tmp_path):
    command = ["awk", 'BEGIN { if (sin(1e5 * ({{p}})) > 0.85) exit 1; print "PEAK", {{p}} }']
    model = rod(tmp_path, command, on_failure="count", g="330 - s")
    result = jr.estimate(jr.Problem(model, {"p": jr.Normal(240, 30)}), max_evaluations=40)
    assert any("scattered failures" in text for text in result.warnings)


@pytest.mark.parametrize("seen", [jr.Normal(0, 1), 0.0])
def test_any_number_of_inputs_may_be_in_g_alone(tmp_path, seen):
    model = rod(tmp_path, ["echo", "PEAK {{a}}"], g="6 - s - sum(v) / sqrt(40)")
    result = jr.estimate(jr.Problem(model, {"a": seen, "v": jr.Normal(0, 1, count=40)}))
    assert_holds(result, stats.norm.sf(6 / math.sqrt(2) if seen else 6))
    assert result.evaluations <= (30 if seen else 1)
    assert not result.warnings


def rod_study(study, more="", command=STRESS):
    return study(f"""[model]
kind = "external"
command = {json.dumps(command)}
outputs.s = {{ regex = 'PEAK (\\S+)' }}
g = "strength - s"
workers = 1
[variables]
F = {{ dist = "lognormal", mu = 9.2, sigma = 0.1 }}
strength = {{ dist = "lognormal", mu = 5.8, sigma = 0.08 }}
{more}""")


@pytest.mark.slow
def test_a_killed_study_goes_on_within_its_budget(study, tmp_path):
    slow = [
        "sh",
        "-c",
        "sleep 0.05; echo {{F}} >> ../../calls; awk 'BEGIN { print \"PEAK\", {{F}} / 44 }'",
    ]
    path, calls = rod_study(study, command=slow), tmp_path / "calls"
    with subprocess.Popen(
        [sys.executable, "-m", "jaxrel", "run", path], stdout=subprocess.DEVNULL
    ) as run:
        while run.poll() is None and not (calls.exists() and calls.read_text().count("\n") > 10):
            time.sleep(0.01)
        run.kill()
    result = jr.run_study(path)
    assert_holds(result, rod_pf(44))
    assert result.details["solver_runs"] <= result.evaluations - 10
    assert calls.read_text().count("\n") <= result.evaluations + 1  # the run in flight


def test_sensitivities_cost_no_further_runs(study, tmp_path):
    more = "area = 44\n[analysis]\nsensitivity = true\nmax_evaluations = 40"
    result = jr.run_study(rod_study(study, more))
    journal = (tmp_path / "jaxrel-runs/journal.jsonl").read_text()
    assert result.evaluations == result.details["solver_runs"] == journal.count("\n")
    slope = stats.norm.pdf(stats.norm.ppf(rod_pf(44))) / math.hypot(0.1, 0.08)
    error = result.derivative_errors["F.mu"].std
    assert result.derivatives["F.mu"] == pytest.approx(slope, abs=4 * error)


def test_when_every_run_fails_the_reason_is_given(tmp_path):
    model = rod(tmp_path, must_print="DONE", on_failure="count")
    with pytest.raises(jr.AnalysisError, match=r"nearly every run failed.*matches 'DONE'"):
        jr.estimate(jr.Problem(model, ROD | {"area": 44}))


def test_sizing_round_a_solver(study):
    design = '[design]\nminimize = "area"\nbeta = 3\nvariables.area = { low = 20, high = 100 }'
    result = jr.run_study(rod_study(study, design))
    assert result.design["area"] == pytest.approx(
        math.exp(3.4 + 3 * math.hypot(0.1, 0.08)), rel=0.005
    )
    assert result.details["confirmed_beta_error"] < 0.01
    assert result.evaluations < 80
    assert not result.warnings


def test_a_design_that_moves_a_mean(tmp_path):
    solver = rod(tmp_path)

    def problem(mu):
        return jr.Problem(solver, ROD | {"area": jr.LogNormal(mu=mu, sigma=0.05)})

    result = jr.optimize_design(lambda mu: mu, problem, {"mu": (3, 4.6)}, beta=3)
    assert result.design["mu"] == pytest.approx(3.4 + 3 * math.hypot(0.1, 0.08, 0.05), abs=0.005)


def test_one_start_is_told(tmp_path):
    problem = jr.Problem(rod(tmp_path), ROD | {"area": 44})
    for method in (jr.form, jr.sorm, jr.response_surface):
        assert "one direction only" in method(problem).warnings[0]
    assert any("one direction only" in text for text in jr.form(problem, starts=1).notes)
    assert "one direction" not in str(jr.form(problem, starts=3))

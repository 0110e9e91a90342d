"""What several test files need."""

import json
import math
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import forking

ROOT = Path(__file__).resolve().parents[1]


def slow_after(count, cases):
    """Parameters of which only the first `count` run with the quick tests."""
    rest = (case if isinstance(case, tuple) else (case,) for case in list(cases)[count:])
    return [*list(cases)[:count], *(pytest.param(*case, marks=pytest.mark.slow) for case in rest)]


def shared(relative):
    """A path among the outside data, which is not part of the project."""
    path = ROOT.parent / "shared" / relative
    needs(path.exists(), f"../shared/{relative}")
    return path


def shared_json(relative):
    return json.loads(shared(relative).read_text())


def needs(present, what):
    """Skip for want of a tool or of data on a user's machine, but never in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is missing")


def jaxrel(*arguments, cwd=None, status=0, fresh=False):
    """Run the command line in a process of its own, and check how it ended.

    A `fresh` process imports JAX itself, and so sees what the test has put in the environment.
    """
    arguments = [*map(str, arguments)]
    if fresh:
        command = [sys.executable, "-m", "jaxrel", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, check=False)
    else:
        done = forking.run(arguments, cwd)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def jaxrel_json(*arguments, **options):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads(jaxrel(*arguments, "--json", **options).stdout, parse_constant=refuse)


def assert_within_error(result, truth, truth_cov=0.0):
    """A sampled pf lies within four standard errors of the truth."""
    error = math.hypot(result.pf * result.cov, truth * truth_cov)
    assert abs(result.pf - truth) <= 4 * error + 1e-12 * truth, (result.pf, truth, result.cov)


def asks(words):
    """The block stops with a question that has these words."""
    import jaxrel as jr

    return pytest.raises(jr.InputError, match=re.escape(words))


def refused_nan(problem, **settings):
    """The probability of NaN, by which Monte Carlo refuses to answer."""
    import jaxrel as jr

    with asks("gives NaN") as refusal:
        jr.monte_carlo(problem, **settings)
    return float(re.search(r"NaN with probability (\S+),", str(refusal.value))[1])


def random2_inputs():
    import jaxrel as jr

    return {
        "m": jr.Normal(2.8, 0.14),
        "a0": jr.LogNormal(mean=300e-6, std=45e-6),
        "C": jr.LogNormal(mean=2.2e-11, std=0.22e-11),
        "stress_range": jr.LogNormal(mean=620, std=62),
        "af": 2e-3,
    }


@contextmanager
def compilations():
    """A list that gains an entry for each kernel that XLA compiles."""
    import jax.monitoring

    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def benchmark_cases(name):
    """Reliability problems by name. Without the outside data there are none, and CI fails."""
    path = ROOT.parent / f"shared/data/reliability/{name}.json"
    if not path.exists() and not os.environ.get("CI"):
        return {}
    return {case["name"]: case for case in json.loads(path.read_text())}


def problem_of(case, **options):
    import jaxrel as jr
    from jaxrel.study.variables import inputs

    given = inputs(case["variables"], {})
    return jr.Problem(jr.Expression(case["g"]), given, case.get("correlation"), **options)


def assert_shows(shown, printed):
    """A page of the manual has the words that were printed, and about the same first pf."""

    def words(text):
        return re.sub(r"-?\d[\d.,]*(e[-+]?\d+)?", "#", text).split()

    shown = shown.partition("\n...\n")[0]
    assert words(printed)[: len(words(shown))] == words(shown), "run python tools/manual.py"
    ours, theirs = (re.search(r"of failure is (\d[\d.]*\d(e-\d+)?)", t) for t in (shown, printed))
    if ours:
        assert float(theirs[1]) == pytest.approx(float(ours[1]), rel=0.1)

"""Memory and start-up.

Each figure is from a fresh process. The small study is the `tie-rod` example by Monte Carlo, with
its kernel already in the command line's cache.
"""

import os
import tempfile

from common import ROOT, Row, peak_megabytes, python, seconds

RUN = "import throughput as t; t.sampler(t.with_life, t.INPUTS)({})"
COMMAND = "from jaxrel.cli.main import main; main()"


def measure():
    few, many = (peak_megabytes(RUN.format(samples))[0] for samples in (10**7, 10**9))
    shown = f"{many:.0f} against {few:.0f} MB"
    yield Row("Peak memory, 1e9 against 1e7 samples", shown, many / few, most=1.05)
    study = ROOT / "jaxrel/examples/tie-rod/tie-rod.toml"
    changes = ["--set", "analysis.method=monte-carlo", "--set", "analysis.samples=1e6"]
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        ours, bare = seconds(
            lambda: python(COMMAND, "run", study, *changes, env=env),
            lambda: python("import jax"),
            rounds=6,
        )
    shown = f"{ours:.2f} against {bare:.2f} s"
    yield Row("A small study run again, against `import jax`", shown, ours / bare, most=3)

"""The examples.

Each is `jaxrel example NAME --run` in a fresh process, with its plots and report: first with no
compiled kernel on disk, then again. The target for the first run is about a minute.
"""

import os
import tempfile
from functools import partial

from common import ROOT, python, seconds
from overhead import COMMAND


def measure():
    rows = []
    for name in sorted({study.parent.name for study in ROOT.glob("jaxrel/examples/*/*.toml")}):
        with tempfile.TemporaryDirectory() as cache:
            env, times = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}, []
            for _ in range(2):
                with tempfile.TemporaryDirectory() as folder:
                    run = partial(python, COMMAND, "example", name, "--run", env=env, cwd=folder)
                    times += seconds(run, rounds=1)
        rows.append([name, *(f"{time:.1f}" for time in times)])
    yield ["", "First run (s)", "Again (s)"], rows

"""The examples.

Each is `jaxrel example NAME --run` in a fresh process, with its plots and report and with nothing
cached, against a process that only imports JAX.
"""

import os
import tempfile
from functools import partial

from common import ROOT, Row, python, seconds
from overhead import COMMAND


def run(name):
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        python(COMMAND, "example", name, "--run", env=env, cwd=folder)


def measure():
    for name in sorted({study.parent.name for study in ROOT.glob("jaxrel/examples/*/*.toml")}):
        ours, bare = seconds(partial(run, name), partial(python, "import jax"))
        yield Row(name, f"{ours:.1f} against {bare:.2f} s", ours / bare, most=10)

"""XLA really compiles each hot kernel for three kinds of card. Nothing runs on one."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import needs

SLOW = pytest.mark.slow


def compiled(*arguments):
    # The plugin lives apart, since with no card it would complain at every start of JAX.
    plugin = os.environ.get("JAXREL_CUDA_COMPILER")
    needs(plugin, "the CUDA compiler (see docs/contributing.md)")
    command = [sys.executable, Path(__file__).with_name("cards.py"), *arguments]
    env = os.environ | {"PYTHONPATH": plugin, "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
    done = subprocess.run(command, capture_output=True, text=True, check=False, env=env)
    assert done.returncode == 0, done.stderr[-2000:]
    kernels = {row["name"]: row for row in map(json.loads, done.stdout.splitlines())}
    for name, kernel in kernels.items():
        assert not kernel["host"], name
        assert kernel["tf32"] == kernel["float atomics"] == kernel["serial scatters"] == 0, name
        assert kernel["scratch"] < 2**30, name  # an eighth of the card that it planned for
        assert kernel["spills"] <= 256, name
    return kernels


@SLOW
@pytest.mark.parametrize(
    ("card", "precision"),
    [
        ("H100", "float64"),
        ("A100", "float32"),
        ("RTX 4090", "float32"),
    ],
)
def test_every_hot_kernel_compiles(card, precision):
    kernels = compiled(card, precision)
    assert len(kernels) == 19
    assert kernels["matrix product"]["products"] > 0
    # One kernel draws the numbers and runs the model. Only its result for a sample is stored: a
    # byte of flags, or a weight. A life is stored with its bin and its logarithm.
    stored = {
        "monte carlo": 1,
        "four cards": 1,
        "small runs under vmap": 1,
        "importance sampling": 8,
    }
    for name, size in (stored | {"life histogram": 30, "centre crack": 30}).items():
        assert kernels[name]["generators"] == 1, name
        assert kernels[name]["long"] == 1, name
        assert kernels[name]["spills"] <= {"float64": 0, "float32": 8}[precision], name
        assert kernels[name]["scratch"] < kernels[name]["samples"] * size * 1.05, name


@SLOW
@pytest.mark.parametrize("card", ["H100", "RTX 4090"])
def test_so_does_every_kernel_of_whole_analyses(card):
    names = " ".join(compiled(card, "float64", "analyses"))
    for part in ("variance", "defects.scan", "defects.view", "weakest_link.loading", "spectrum"):
        assert part in names
    for part in ("Stretched", "CutOff", "under jit"):
        assert part in names

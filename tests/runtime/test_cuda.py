"""XLA really compiles each hot kernel for an A100. Nothing here runs on one."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import needs


@pytest.mark.parametrize("precision", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_every_hot_kernel_compiles_for_an_a100(precision):
    # The plugin lives apart, since with no card it would complain at every start of JAX.
    plugin = os.environ.get("JAXREL_CUDA_COMPILER")
    needs(plugin, "the CUDA compiler (see docs/contributing.md)")
    command = [sys.executable, Path(__file__).with_name("a100.py"), precision]
    env = os.environ | {"PYTHONPATH": plugin, "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
    done = subprocess.run(command, capture_output=True, text=True, check=False, env=env)
    assert done.returncode == 0, done.stderr[-2000:]
    kernels = {row["name"]: row for row in map(json.loads, done.stdout.splitlines())}
    assert len(kernels) == 16
    for name, kernel in kernels.items():
        assert not kernel["host"], name
        assert kernel["scratch"] < 2**30, name  # an eighth of the card that it planned for
        assert kernel["spills"] <= 256, name
    for name in ("monte carlo", "four cards"):
        # One kernel draws the numbers and runs the model; only a byte of flags a sample is kept.
        assert kernels[name]["generators"] == 1
        assert kernels[name]["spills"] <= {"float64": 0, "float32": 8}[precision]
        assert kernels[name]["scratch"] < kernels[name]["samples"] * 1.05

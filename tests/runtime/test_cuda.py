"""XLA really compiles each hot kernel for three kinds of card. Nothing runs on one."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import needs

pytestmark = [pytest.mark.slow, pytest.mark.cpu_only]
# One kernel draws the numbers and runs the model. Only its result for a sample is stored: a byte of
# flags, or a weight. A life is stored with its bin and its logarithm.
STORED = {"monte carlo": 1, "four cards": 1, "importance sampling": 8}
STORED |= {"life histogram": 30, "centre crack": 30}


def compiled(cards, *arguments):
    """Yield the kernels of each card, by name."""
    # The plugin lives apart, since with no card it would complain at every start of JAX.
    plugin = os.environ.get("JAXREL_CUDA_COMPILER")
    needs(plugin, "the CUDA compiler (see docs/contributing.md)")
    command = [sys.executable, Path(__file__).with_name("cards.py"), cards, *arguments]
    env = os.environ | {"PYTHONPATH": plugin, "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
    done = subprocess.run(command, capture_output=True, text=True, check=False, env=env)
    assert done.returncode == 0, done.stderr[-2000:]
    rows = [*map(json.loads, done.stdout.splitlines())]
    for kernel in rows:
        assert not kernel["host"], kernel
        assert kernel["tf32"] == kernel["float atomics"] == kernel["serial scatters"] == 0, kernel
        assert kernel["scratch"] < 2**30, kernel  # an eighth of the card that it planned for
        assert kernel["spills"] <= 256, kernel
    for card in cards.split(","):
        yield {row["name"]: row for row in rows if row["card"] == card}


def assert_are_single_kernels(kernels, most_spilled):
    for name, size in STORED.items():
        kernel = kernels[name]
        assert kernel["generators"] == kernel["long"] == 1, kernel
        assert kernel["spills"] <= most_spilled, kernel
        assert kernel["scratch"] < kernel["samples"] * size * 1.05, kernel


@pytest.mark.parametrize(("cards", "precision"), [("H100", "float64"), ("RTX 4090", "float32")])
def test_every_hot_kernel_compiles(cards, precision):
    for kernels in compiled(cards, precision):
        assert len(kernels) == (19 if precision == "float64" else 17)
        assert kernels["small runs under vmap"]["scratch"] < 2 * 2048 * 4096
        assert kernels["matrix product"]["products"] > 0
        assert_are_single_kernels(kernels, most_spilled=8)


def test_an_a100_spills_nothing_in_float64():
    (kernels,) = compiled("A100", "float64", *STORED.keys() - {"four cards"})
    assert_are_single_kernels(kernels, most_spilled=0)


def test_so_does_every_kernel_of_whole_analyses():
    for kernels in compiled("H100", "float64", "analyses"):
        names = " ".join(kernels)
        for part in (
            "variance",
            "defects.scan",
            "defects.view",
            "hazard.assessment",
            "spectrum",
        ):
            assert part in names
        for part in ("Stretched", "CutOff", "under jit"):
            assert part in names

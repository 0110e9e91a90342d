"""Points tests at a GPU: a real one, or a second CPU device that jaxrel takes for one.

The simulated GPU runs a GPU's kernels, chunks and launches. It shows nothing of a GPU's rounding.
"""

import jax

from jaxrel.runtime import compiler, devices
from jaxrel.runtime.runner import Runner

MEMORY = 2**31


def provide(patch, card):
    """Let jaxrel see one CPU, and a simulated GPU if `card`. Like a GPU, that is JAX's default."""
    first, second = jax.devices("cpu")
    patch.setattr(devices, "cpus", lambda: [second if card else first])
    if not card:
        return
    patch.setattr(devices, "gpus", lambda: [first])
    patch.setattr(devices, "memory", lambda _: MEMORY)
    usual = compiler.Kernel.build_for

    def build_for(self, runs):  # a GPU compiles every kernel
        is_compiled = self._device is first and not self.calls_python
        return compiler.Build.QUICK if is_compiled else usual(self, runs)

    patch.setattr(compiler.Kernel, "build_for", build_for)


def prefer_the_gpu(patch):
    """Make `auto` take the GPU, however small the job."""
    usual = Runner.__init__

    def started(self, device="auto", threads=None):
        usual(self, "gpu" if device == "auto" else device, threads)

    patch.setattr(Runner, "__init__", started)

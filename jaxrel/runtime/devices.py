"""Chooses the device to run on, and describes the available hardware."""

import functools
import os
import platform
import re
import shutil
from pathlib import Path

import jax

from jaxrel.core.errors import InputError

GPU_REMEDY = (
    'For an NVIDIA card, run pip install ".[cuda13]" in the jaxrel folder, or ".[cuda12]" for a '
    "driver older than 580 or a card older than Turing."
)
CALL_COST = 2.5e11  # operations in one call of a GPU: few enough that Ctrl-C acts quickly
# Bytes for each element of a model's widest array. FE models compiled for an H100 need up to 60.
# A model has fewer arrays of a very large size, so the elements beyond `_WIDE` get less.
_BYTES_AN_ELEMENT, _WIDE, _BYTES_BEYOND = 512, 2**16, 128


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def processor() -> str:
    """Return the processor's name and its vector width, which affects the speed of a kernel."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    found = re.search(r"model name\s*: (.*)", text)
    name = found[1] if found else platform.machine()
    if "avx2" not in text:
        return name
    return f"{name} with {'AVX-512' if 'avx512f' in text else 'AVX2'}"


def _local(backend: str) -> list[jax.Device]:
    try:
        return list(jax.local_devices(backend=backend))
    except RuntimeError:
        return []


def gpus() -> list[jax.Device]:
    return _local("cuda")


def cpus() -> list[jax.Device]:
    """Return JAX's CPU devices. There are none under `JAX_PLATFORMS=cuda`."""
    return _local("cpu")


@functools.cache
def has_unused_card() -> bool:
    """Whether there is an NVIDIA driver that JAX was allowed to use, but cannot."""
    driver = Path("/proc/driver/nvidia/version").exists() or shutil.which("nvidia-smi")
    return bool(driver) and not gpus() and _platforms() != "cpu"


def _platforms() -> str:
    return jax.config.values["jax_platforms"] or ""


def keep_off_gpus() -> None:
    """Stop JAX from opening any GPU. It applies to the whole process, before JAX computes."""
    jax.config.update("jax_platforms", "cpu")


def keep_the_cpu() -> None:
    """Let JAX use the CPU beside the platforms that `JAX_PLATFORMS` names, for the small jobs."""
    if _platforms() and "cpu" not in _platforms().split(","):
        jax.config.update("jax_platforms", f"{_platforms()},cpu")


def select(device: str) -> list[jax.Device]:
    """Return the fastest devices of this process that `auto`, `cpu` or `gpu` allows."""
    if device != "cpu" and (found := gpus()):
        return found
    if device == "gpu":
        raise InputError(
            f"a GPU was requested, but JAX cannot find one. {GPU_REMEDY} You can also use the CPU "
            "instead."
        )
    if not (found := cpus()):
        raise InputError(
            f"the CPU was requested, but JAX_PLATFORMS is {_platforms()}. Set it to "
            f"{_platforms()},cpu."
        )
    return found


def host() -> list[jax.Device]:
    """Return the devices for work that does not repay a GPU."""
    return select("cpu" if cpus() else "auto")


def callers_is_gpu() -> bool:
    """Whether the caller's own `jit` runs on a GPU, as it does by default if JAX has one."""
    chosen = jax.default_device.value
    return bool(gpus()) and chosen in (None, "gpu", *gpus())


def room(device: jax.Device, width: int) -> int:
    """Return how many rows fit in a GPU, if the widest array of a row has `width` elements."""
    row = _BYTES_AN_ELEMENT * min(width, _WIDE) + _BYTES_BEYOND * max(width - _WIDE, 0)
    return max(memory(device) // row, 1)


def memory(device: jax.Device) -> int:
    """Return the bytes that JAX may use on a GPU. If the GPU does not say, assume a small one."""
    return int((device.memory_stats() or {}).get("bytes_limit", 2**32))

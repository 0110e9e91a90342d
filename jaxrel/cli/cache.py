"""Keeping compiled kernels on disk, so that a second run starts quickly."""

import os
import platform
import warnings
import zlib
from contextlib import suppress
from pathlib import Path

import jax
from platformdirs import user_cache_path

MAX_BYTES = 256 * 2**20  # room for thousands of kernels; the least recently used are removed first


def enable() -> None:
    """Turn the disk cache on. JAX's environment variables, if set, choose its folder and limit."""
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    given = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if given is not None and (not given or "://" in given):
        return  # no cache, or a remote one, which JAX cannot lock and so cannot limit
    folder = Path(given) if given else user_cache_path("jaxrel") / _processor()
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(folder, os.W_OK):
            if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
                jax.config.update("jax_compilation_cache_max_size", MAX_BYTES)
            jax.config.update("jax_compilation_cache_dir", str(folder))


def _processor() -> str:
    """Return an id for this kind of processor.

    Machines that share a home folder must not load each other's machine code.
    """
    flags = ""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        flags = next((line for line in file if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{zlib.crc32(flags.encode()):08x}"

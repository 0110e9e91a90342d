"""What only the command line may do to its process: set JAX up, own its output, and exit."""

import gc
import json
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxrel.core.errors import AnalysisError, InputError

_EXHAUSTED = "RESOURCE_EXHAUSTED|Out of memory|can't start new thread"

Show = Callable[[Any, str], None]


def say(text: str, file: Any = None) -> None:
    """Print, without the control characters by which a user's text could drive a terminal."""
    file = file or sys.stdout
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)
    encoding = file.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), file=file, flush=True)


def start_jax() -> None:
    """Import JAX, and keep compiled kernels on disk so that a second run starts quickly."""
    from platformdirs import user_cache_path

    # Each of our threads solves its own small systems, and OpenBLAS's would only fight them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()  # importing makes many objects and no garbage
    import jax

    gc.freeze()
    gc.enable()
    gc.set_threshold(50_000)
    folder = Path(
        os.environ.get("JAX_COMPILATION_CACHE_DIR") or user_cache_path("jaxrel") / _processor()
    )
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _processor() -> str:
    """Machines that share a home folder must not load each other's machine code."""
    import platform
    import zlib

    flags = ""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        flags = next((line for line in file if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{zlib.crc32(flags.encode()):08x}"


@contextmanager
def command(as_json: bool) -> Iterator[Show]:
    """Run a command's body. It gets a function that prints its JSON object or its text."""
    # A user's function or a native library may print, so keep standard output for the answer.
    sys.stdout.flush()
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it frets about its own cache
    out = open(os.dup(1), "w", encoding=sys.stdout.encoding)  # noqa: SIM115
    os.dup2(2, 1)

    def show(value: Any, text: str) -> None:
        say(json.dumps(value, indent=2, allow_nan=False) if as_json else text, out)

    try:
        yield show
        return
    except InputError as error:
        status, message = 2, str(error)
    except AnalysisError as error:
        status, message = 1, str(error)
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and not re.search(_EXHAUSTED, str(error)):
            raise
        status, message = 1, "there is not enough memory. Use a smaller input or a larger machine."
    except OSError as error:
        place = error.filename or "the output"
        status, message = 2, f"{place}: {error.strerror}. Check its permissions and the free space."
    except KeyboardInterrupt:
        status, message = 130, "interrupted before there was a result."
    say(f"Error: {message}", sys.stderr)
    with suppress(OSError), out:
        if as_json:
            show({"error": message}, "")
    raise SystemExit(status)


@contextmanager
def answer_kept(text: str) -> Iterator[None]:
    """A full disk must not cost the answer."""
    try:
        yield
    except BaseException:
        say(text, sys.stderr)
        raise

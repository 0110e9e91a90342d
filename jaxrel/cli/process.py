"""Process-wide actions that only the command line may take: set up JAX, redirect output, exit."""

import gc
import json
import logging
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from jaxrel.core.errors import AnalysisError, InputError

_EXHAUSTED = "RESOURCE_EXHAUSTED|Out of memory|can't start new thread"
# Allocations between garbage collections; tracing makes many objects but little garbage.
_NEW_OBJECTS = 50_000

Show = Callable[[object, str], None]


def say(text: str, file: TextIO | None = None) -> None:
    """Print text with control characters replaced, so that user input cannot control a terminal."""
    file = file or sys.stdout
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)
    encoding = file.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), file=file, flush=True)


def start_jax(may_use_gpu: bool = True) -> None:
    """Import JAX and apply process-wide settings, which a library must not change."""
    # Each of our threads solves its own small systems, so OpenBLAS threads would only compete.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # JAX would take three quarters of a GPU's memory at once, and leave none for a second process.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    gc.disable()  # importing makes many objects and no garbage
    from jaxrel.cli import cache
    from jaxrel.runtime import devices

    gc.freeze()
    gc.enable()
    gc.set_threshold(_NEW_OBJECTS)
    cache.enable()
    if may_use_gpu:
        devices.keep_the_cpu()
    else:
        devices.keep_off_gpus()


@contextmanager
def command(as_json: bool) -> Iterator[Show]:
    """Run a command's body, and turn its errors into a message and an exit status.

    The body receives a function that prints either its JSON object or its text.
    """
    # A user's function or a native library may print, so keep standard output for the answer.
    sys.stdout.flush()
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # hide its cache warnings
    out = open(os.dup(1), "w", encoding=sys.stdout.encoding)  # noqa: SIM115
    os.dup2(2, 1)

    def show(value: object, text: str) -> None:
        try:
            say(json.dumps(value, indent=2, allow_nan=False) if as_json else text, out)
        except BrokenPipeError:  # the reader wants no more, as with `| head`
            with suppress(OSError):
                out.close()

    questions = []
    try:
        yield show
        return
    except InputError as error:
        status, message = 2, str(error)
        questions = [question._asdict() for question in error.questions]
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
        status, message = 130, "the command was interrupted before it had a result."
    say(f"Error: {message}", sys.stderr)
    with suppress(OSError), out:
        if as_json:
            show({"error": message} | ({"questions": questions} if questions else {}), "")
    raise SystemExit(status)


@contextmanager
def answer_kept(text: str) -> Iterator[None]:
    """Print the answer if saving fails, so that a full disk does not lose it."""
    try:
        yield
    except BaseException:
        say(text, sys.stderr)
        raise

"""What only the command line may do to its process: set JAX up, own its output, and exit."""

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
_NEW_OBJECTS = 50_000  # between collections; tracing makes many, and few are garbage

Show = Callable[[object, str], None]


def say(text: str, file: TextIO | None = None) -> None:
    """Print, without the control characters by which a user's text could drive a terminal."""
    file = file or sys.stdout
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)
    encoding = file.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), file=file, flush=True)


def start_jax() -> None:
    """Import JAX, and set it up as only the owner of the process may."""
    # Each of our threads solves its own small systems, and OpenBLAS's would only fight them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()  # importing makes many objects and no garbage
    from jaxrel.cli import cache

    gc.freeze()
    gc.enable()
    gc.set_threshold(_NEW_OBJECTS)
    cache.enable()


@contextmanager
def command(as_json: bool) -> Iterator[Show]:
    """Run a command's body. It gets a function that prints its JSON object or its text."""
    # A user's function or a native library may print, so keep standard output for the answer.
    sys.stdout.flush()
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it frets about its own cache
    out = open(os.dup(1), "w", encoding=sys.stdout.encoding)  # noqa: SIM115
    os.dup2(2, 1)

    def show(value: object, text: str) -> None:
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

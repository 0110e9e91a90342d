"""Checks that all the processes of a run have the same study, options and versions."""

import functools
import hashlib
import io
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

import jaxrel
import jaxrel_kernels
from jaxrel.core.errors import InputError
from jaxrel.runtime import hosts
from jaxrel.runtime.checkpoint import alike

_VERSION = "the version of jaxrel"


@functools.cache
def _code() -> str:
    """Return the version and a hash of the source, as two checkouts can share a version number."""
    digest = hashlib.sha256()
    for package in (jaxrel, jaxrel_kernels):
        root = Path(str(package.__file__)).parent
        for path in sorted(root.rglob("*.py"), key=Path.as_posix):
            if "examples" not in path.relative_to(root).parts:
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{jaxrel.__version__} {digest.hexdigest()}"


def _read(data: bytes) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(data)) as file:
        return dict(file)


def _first_difference(one: Mapping[str, np.ndarray], other: Mapping[str, np.ndarray]) -> str | None:
    for key in [*one, *other]:
        if key not in one or key not in other or not alike({key: one[key]}, {key: other[key]}):
            return key.partition("#")[0].strip()
    return None


def require_same(facts: Mapping[str, object]) -> None:
    """Raise an error in every process if any two processes differ in these facts.

    Every process must call this. The part of each key before any `#` names the fact in the error
    message. Floats may differ by rounding.
    """
    if hosts.count() == 1:
        return
    ours = {_VERSION: _code(), "the version of JAX": jax.__version__, **facts}
    buffer = io.BytesIO()
    np.savez(buffer, **{key: np.asarray(value) for key, value in ours.items()})  # type: ignore[arg-type]
    first, *others = map(_read, hosts.gathered(buffer.getvalue()))
    for number, other in enumerate(others, 1):
        if what := _first_difference(first, other):
            raise InputError(
                f"processes 0 and {number} differ in {what}, so their samples cannot be combined. "
                "Give every process the same study, files, options and installation."
            )

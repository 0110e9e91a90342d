"""Checks that all the processes of a run have the same study, options and versions."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.runtime import hosts
from jaxrel.runtime.checkpoint import alike, release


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
    ours = {"the version of jaxrel": release(), "the version of JAX": jax.__version__, **facts}
    first, *others = map(hosts.loaded, hosts.gathered(hosts.saved(ours)))
    for number, other in enumerate(others, 1):
        if what := _first_difference(first, other):
            raise InputError(
                f"processes 0 and {number} differ in {what}, so their samples cannot be combined. "
                "Give every process the same study, files, options and installation."
            )

"""Convert the [sweep] table to the arguments of `sweep`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.core.checks import require, whole
from jaxrel.core.errors import at
from jaxrel.core.keys import call
from jaxrel.methods.sweep import MAX_POINTS


def _spaced(first: float, last: float, steps: int, log: bool = False) -> np.ndarray:
    require(not log or min(first, last) > 0, "a logarithmic range must lie above 0.")
    return (np.geomspace if log else np.linspace)(first, last, whole("steps", steps, 2, MAX_POINTS))


def _flat(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten the table to dotted keys. TOML reads `R.mean` as a nested table."""
    out = {}
    for key, value in table.items():
        if not isinstance(value, Mapping):
            out[prefix + key] = value
        elif {"first", "last", "steps"} & set(value):
            with at(prefix + key):
                out[prefix + key] = call(_spaced, value)
        else:
            out |= _flat(value, f"{prefix}{key}.")
    return out


def read(table: Mapping[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    cases = table.get("cases", [])
    valid = isinstance(cases, list) and all(isinstance(case, Mapping) for case in cases)
    require(valid, "cases must be a list of tables, as in [{ area = 300 }, { area = 400 }].")
    return _flat({k: v for k, v in table.items() if k != "cases"}), [_flat(case) for case in cases]

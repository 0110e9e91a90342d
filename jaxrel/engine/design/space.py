"""Design variables as one vector that runs from 0 to 1, which is all the scaling they need."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import at, only

MAX_VARIABLES = 2000
_KEYS = ("low", "high", "start")


class Space:
    def __init__(self, variables: Mapping[str, Any]) -> None:
        require(
            isinstance(variables, Mapping) and len(variables) > 0,
            "give at least one design variable.",
        )
        self.shapes, columns = {}, []
        for name, given in variables.items():
            with at(f"design variable {name}"):
                table = (
                    dict(zip(_KEYS, given, strict=False))
                    if isinstance(given, tuple | list)
                    else given
                )
                require(
                    isinstance(table, Mapping),
                    "give its bounds, as { low = 5, high = 15, start = 10 }.",
                )
                only(table, *_KEYS)
                require({"low", "high"} <= table.keys(), "give both low and high.")
                ends = [numbers(key, table[key]) for key in _KEYS if key in table]
                require(
                    len({np.shape(v) for v in ends} - {()}) <= 1,
                    "low, high and start must be of one length.",
                )
                low, high, start = np.broadcast_arrays(*[*ends, (ends[0] + ends[1]) / 2][:3])
                require(
                    (low < high) & (low <= start) & (start <= high),
                    "low must be under high, with start between.",
                )
            self.shapes[name] = low.shape
            columns.append(np.reshape([low, high - low, (start - low) / (high - low)], (3, -1)))
        self.low, self.span, self.start = np.hstack(columns)
        require(len(self.low) <= MAX_VARIABLES, f"give at most {MAX_VARIABLES:,} design variables.")

    def design(self, z: Any) -> dict[str, Any]:
        values, out, first = self.low + self.span * z, {}, 0
        for name, shape in self.shapes.items():
            size = int(np.prod(shape))
            out[name], first = values[first : first + size].reshape(shape)[()], first + size
        return out

    def at_bounds(self, z: np.ndarray) -> list[str]:
        """The variables that have an element at one of its bounds."""
        names = np.repeat(list(self.shapes), [int(np.prod(s)) for s in self.shapes.values()])
        return list(dict.fromkeys(names[(z <= 1e-6) | (z >= 1 - 1e-6)]))

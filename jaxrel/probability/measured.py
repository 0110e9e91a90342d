"""An input that is known only from measurements."""

import copy
import os
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Parameter, numbers, require, whole
from jaxrel.core.errors import at
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.model import Model
from jaxrel.core.questions import ask
from jaxrel.core.summary import number
from jaxrel.probability.distribution import MAX_COUNT, Distribution
from jaxrel_kernels.random.tails import Tails

MAX_VALUES = 10**6
_TELLING = 10  # a tail probability is unreliable with fewer measurements than this in the tail
# A formula is most likely written in the units of the manual, so these are taken as they stand.
_USUAL_UNITS = {"MPa", "N/mm2", "N/mm^2", "N/mm\u00b2", "N", "-"}
_TINY = 1e-37  # within float32's range


def _factor(stated: str, wanted: str) -> float:
    from jaxrel.tables import units

    factor = units.factor(units.normal(stated), units.normal(wanted))
    require(factor is not None, f"the table is in {stated}, which is no unit of {wanted}.")
    return float(factor or 0)


class Samples(Distribution):
    """The empirical distribution of measured values.

    The values are sorted, and the distribution function is interpolated linearly between them. The
    variable never lies outside the range of the measurements. Give either `values` or `file`.

    Args:
        values: The measurements: a list of 2 to 1,000,000 numbers.
        file: The path of a table that holds the measurements.
        column: The name of the column of measurements, if the table has several columns.
        columns: A dict from role to column name, as for any table. The role of the measurements is
            `value`.
        sheet: The sheet to read, if the file is a workbook.
        decimal: The decimal separator of the table, `.` or `,`. By default it is detected.
        unit: The unit in which the model takes this input, such as `"MPa"`. A table that states
            another unit is converted to it. The built-in models know their own units.
        count: Make a vector of this many independent variables, up to 10,000. By default the input
            is a single variable.

    Examples:
        >>> import jaxrel as jr
        >>> print(f"{jr.Samples([310, 290, 300, 330, 320]).quantile(0.375):.1f}")
        305.0
    """

    prefers_uniforms = is_table = True
    _read = Findings()
    stated_unit = ""  # the unit of the table, until the values are in the unit of the model

    def __init__(
        self,
        values: Parameter = None,
        *,
        file: str | os.PathLike[str] | None = None,
        column: str | None = None,
        columns: Mapping[str, str] | None = None,
        sheet: str | int | None = None,
        decimal: str | None = None,
        unit: str | None = None,
        count: int | None = None,
    ) -> None:
        require((values is None) != (file is None), "give the measurements as `file` or `values`.")
        if file is not None:
            from jaxrel.tables import measurements

            chosen = {**(columns or {}), **({"value": column} if column else {})}
            values, stated, self._read = measurements.read(file, chosen, sheet, decimal, MAX_VALUES)
            if stated and unit:
                values, stated = values * _factor(stated, unit), ""
            self.stated_unit = stated
        x = numbers("values", values)
        is_list = np.ndim(x) == 1 and 2 <= len(x) <= MAX_VALUES
        require(is_list, f"give a list of 2 to {MAX_VALUES:,} measurements.")
        require(x.min() < x.max(), "the measurements are all equal. Give a plain number instead.")
        self.parameters = {"values": x[x.argsort()]}
        self.count = None if count is None else whole("count", count, 1, MAX_COUNT)

    def at_tails(self, p: Tails) -> Array:
        x = jnp.asarray(self.parameters["values"])
        place = p.below * (len(x) - 1)
        row = jnp.minimum(jnp.floor(place), len(x) - 2)
        low, high = (x.at[row.astype(jnp.int32) + k].get(mode="clip") for k in (0, 1))
        return low + (place - row) * (high - low)

    def _cell(self, x: Array) -> tuple[Array, Array, Array]:
        """The index of the interval that contains x, and the values at its two ends."""
        values = jnp.asarray(self.parameters["values"])
        row = jnp.clip(jnp.searchsorted(values, x, side="right") - 1, 0, len(values) - 2)
        return row, values[row], values[row + 1]

    def tails_at(self, x: Array) -> Tails:
        (row, low, high), cells = self._cell(x), len(self.parameters["values"]) - 1
        share = jnp.where(x >= high, 1.0, jnp.maximum(x - low, 0) / jnp.maximum(high - low, _TINY))
        return Tails((row + share) / cells, (cells - row - share) / cells)

    def log_density(self, x: Array) -> Array:
        (_, low, high), cells = self._cell(x), len(self.parameters["values"]) - 1
        return jnp.where((x < low) | (x > high), -jnp.inf, -jnp.log(cells * (high - low)))

    def _moments(self) -> tuple[Array, Array]:
        x = jnp.asarray(self.parameters["values"])
        middles = (x[1:] + x[:-1]) / 2
        return middles.mean(), jnp.sqrt(middles.var() + jnp.mean(jnp.diff(x) ** 2) / 12)

    def in_unit(self, unit: str | None) -> "Samples":
        if not self.stated_unit or (unit is None and self.stated_unit in _USUAL_UNITS):
            return self
        if unit is None:
            ask(
                f"the table is in {self.stated_unit}. In which unit does the model take it? "
                f'Give it beside `file`, as in unit = "{self.stated_unit}".'
            )
            return self
        converted, factor = copy.copy(self), _factor(self.stated_unit, unit)
        converted.parameters = {"values": self.parameters["values"] * factor}
        converted.stated_unit = ""
        return converted

    def remarks(self, name: str, pf: float | None) -> Findings:
        x = self.parameters["values"]
        text = f"{name} never leaves the range of its {len(x):,} measurements"
        text += f", {number(x[0])} to {number(x[-1])}."
        if pf is None or pf * len(x) >= _TELLING:
            return self._read + note(text)
        return self._read + warning(
            f"{text} There are too few measurements to describe a tail as rare as this pf, so pf "
            "may be too low. Compare the result with a fitted distribution from `jaxrel fit`."
        )


def in_model_units(inputs: Mapping[str, Any], model: Model | None) -> dict[str, Any]:
    """Convert each input whose table states a unit."""
    converted = dict(inputs)
    for name, given in inputs.items():
        if isinstance(given, Distribution):
            with at(name):
                converted[name] = given.in_unit(model.unit_of(name) if model else None)
    return converted

"""Undo the logarithm, the multiplier or the count of reversals that a heading states."""

import math

import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.questions import ask
from jaxrel.tables import roles
from jaxrel.tables.matching import Column
from jaxrel.tables.roles import Kind

_BASES = {"ten": 10.0, "unsaid": 10.0, "e": math.e, "two": 2.0}
_LARGEST_LOG = 40  # a larger value cannot be the logarithm of a size, stress or life


def _multiple(column: Column) -> float:
    multiple, kind = column.heading.multiple, column.role.kind
    if kind is Kind.CYCLES:  # 'N x 10^-3' and 'N [10^3]' both mean thousands
        return max(multiple, 1 / multiple)
    require(
        not column.heading.is_multiple_loose,
        f"it is unclear whether the cells of '{column.name}' must be multiplied or divided by "
        "the factor in the heading. Put the factor in the unit, as in [10^-6 m/cycle].",
    )
    return multiple


def unscaled(column: Column, values: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the plain values, and a description of the conversion."""
    heading, said = column.heading, ""
    if heading.base:
        is_small = ~(np.abs(values) > _LARGEST_LOG)
        require(is_small, f"'{column.name}' is too large to be a logarithm. Rename it.")
        if heading.base == "unsaid":
            ask(f"which logarithm is in '{column.name}'? Write log10 or ln in the heading.")
        values, said = _BASES[heading.base] ** values, ", from its logarithm"
    if (multiple := _multiple(column)) != 1:
        values, said = values * multiple, f"{said}, times {multiple:g}"
    is_halved = {*heading.words, heading.unit.lower()} & {*roles.REVERSALS.split()}
    if is_halved and column.role.kind is Kind.CYCLES:
        values, said = values / 2, f"{said}, halved from reversals"
    return values, said

"""Choosing the field, the step and the order of components, or asking the user to."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError, choose
from jaxrel.fe import components as names
from jaxrel.fe.field import ONE_COLUMN
from jaxrel.fe.formats.source import Source, Stored

Order = str | Sequence[str] | None

_PLAINLY_STRESS = re.compile(r"s|sig|sigma|(nodal|cauchy)?stress(es|cauchy|tensor)?")
_LIKE_STRESS = re.compile(r"stress|sigma|cauchy")
_ANOTHER_MEASURE = re.compile(
    r"strain|green|piola|kirchhoff|pk[12]|dev|back|resid|init|mises|vm|eq|tresca|error|rate|yield"
    r"|hydro|invar|shear|min|mid|intens"
)


def choose_field(source: Source, field: str | None) -> str:
    if not source.fields:
        raise InputError(
            "there is no stress in this file. Give the solver's result file, and ask the solver "
            "to write stress to it (in CalculiX: *EL FILE with S)."
        )
    if field is not None:
        return field if field in source.fields else choose("field", field, source.fields)
    if source.default_field in source.fields:
        return str(source.default_field)
    bare = {name: re.sub(r"[\W_]", "", name.lower()) for name in source.fields}
    found = [name for name, word in bare.items() if _PLAINLY_STRESS.fullmatch(word)] or [
        name
        for name, word in bare.items()
        if _LIKE_STRESS.search(word) and not _ANOTHER_MEASURE.search(word)
    ]
    if len(found) != 1:
        raise InputError(
            f"{'several fields look' if found else 'no field looks'} like the stress tensor. "
            f"Set `field` to one of: {', '.join((found or [*source.fields])[:30])}."
        )
    return found[0]


def choose_step(step: Any, count: int) -> int:
    if step is None:
        return count
    is_number = isinstance(step, int | float | np.integer) and not isinstance(step, bool)
    if not (is_number and 1 <= abs(step) <= count and step % 1 == 0):
        raise InputError(
            f"there is no step {step!r}: the file has {count}. Count from 1, or from -1 for the "
            "last."
        )
    return int(step if step > 0 else count + 1 + step)


def choose_order(stored: Stored, width: int, components: Order) -> tuple[Sequence[str], str]:
    """The order of the components, and a sentence that says where it comes from."""
    given = None if components is None else names.parse_order(components)
    if width not in (1, 6, 9) or (given and len(given) != width):
        raise InputError(
            f"this field has {width} component(s), not {len(given) if given else 6}. Check "
            "`field` and `components`."
        )
    if width == 1:
        return ["xx"], ONE_COLUMN
    if stored.order:
        if given and given != stored.order:
            raise InputError(
                f"the file gives its components as {' '.join(stored.order)}. Remove `components`."
            )
        return stored.order, f"The file gives its components as {' '.join(stored.order)}."
    if given:
        return given, f"Components are in the order given: {' '.join(given)}."
    usual = names.FULL_ORDER if width == 9 else stored.usual_order or names.ORDER
    return usual, (
        f"The components are not labelled, and are taken as {' '.join(usual)}. Set `components` "
        "if they are in another order."
    )


def choose_scalar(source: Source, field: str | None) -> tuple[str, Stored]:
    listed = [name for name in source.fields if "poros" in name.lower()] or [*source.fields]
    if field is not None and source.fields:
        listed = [choose_field(source, field)]
    scalars = {}
    for name in listed:
        stored = source.fields[name][-1].load()
        shapes = {piece.values.shape[1:] for piece in stored.pieces}
        if shapes == {(1, 1)} and stored.location in ("node", "cell"):
            scalars[name] = stored
    if len(scalars) > 1:
        raise InputError(f"it holds several scalars. Set `field` to one of: {', '.join(scalars)}.")
    if not scalars:
        what = f"'{field}' is not a" if field else "it holds no"
        raise InputError(f"{what} scalar by node or cell. Export the field as one, with its mesh.")
    return scalars.popitem()

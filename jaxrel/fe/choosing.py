"""Choosing the field, the step and the order of components, or asking the user to."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError, choose
from jaxrel.core.questions import ask
from jaxrel.core.summary import percent
from jaxrel.fe import components as names
from jaxrel.fe import equilibrium
from jaxrel.fe.arrays import ONE_COLUMN
from jaxrel.fe.field import StressField
from jaxrel.fe.formats.source import Source, Stored

Order = str | Sequence[str] | None

_NOTABLE_CHANGE = 0.02  # of the stress, which about doubles a pf
_PLAINLY_STRESS = re.compile(r"(solid\d*)?s|sig|sigma|(nodal|cauchy)?stress(es|cauchy|tensor)?")
_PLACES = ("nodal", "elementnodal", "centroid")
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
    # odb2vtk names a field by its location. The centroid misses the peak, so it is tried last.
    for place in _PLACES if not found else ():
        found = found or [name for name, word in bare.items() if word == f"s{place}"]
    if len(found) != 1:
        raise InputError(
            f"{'several fields look' if found else 'no field looks'} like the stress tensor. "
            f"Set `field` to one of: {', '.join((found or [*source.fields])[:30])}."
        )
    return found[0]


def choose_step(step: Any, count: int) -> int:
    is_number = isinstance(step, int | float | np.integer) and not isinstance(step, bool)
    if not (is_number and 1 <= abs(step) <= count and step % 1 == 0):
        raise InputError(
            f"there is no step {step!r}: the file has {count}. Count from 1, or from -1 for the "
            "last."
        )
    return int(step if step > 0 else count + 1 + step)


def choose_order(
    stored: Stored, raw: StressField | np.ndarray, components: Order
) -> tuple[Sequence[str], str]:
    """Return the component order, and a sentence that explains it.

    `raw` has the columns in their stored order, with their mesh if there is one.
    """
    width = (raw if isinstance(raw, np.ndarray) else raw.values).shape[1]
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
    order = given or (names.FULL_ORDER if width == 9 else stored.usual_order or names.ORDER)
    said = f"The components are not labelled, and are taken as {' '.join(order)}."
    if given:
        said = f"Components are in the order given: {' '.join(given)}."
    if width == 9 or isinstance(raw, np.ndarray):
        return order, said
    return _tested_order(raw, order, said, is_given=bool(given))


def _tested_order(
    raw: StressField, order: tuple[str, ...], said: str, is_given: bool
) -> tuple[Sequence[str], str]:
    likely = [order, names.ORDER, names.ABAQUS_ORDER]
    known = list(
        dict.fromkeys([*likely, names.VOIGT_ORDER, names.TENSOR6_ORDER, names.LOWER_ORDER])
    )
    possible, is_tested = equilibrium.verdict(raw, known)
    if order not in possible:
        order, best = possible[0], " ".join(possible[0])
        if is_given:
            ask(
                "the stresses are not in equilibrium in the order that `components` gives.",
                f'components = "{best}"',
            )
        said, likely = f"The components are not labelled, and are taken as {best}.", possible
    if is_given:
        return order, said
    changes = {o: equilibrium.change(raw.values, order, o) for o in possible if o in likely}
    if changes[other := max(changes, key=changes.__getitem__)] > _NOTABLE_CHANGE:
        ask(
            f"in which order are the components? They are not labelled, and equilibrium cannot "
            f"tell {' '.join(order)} from {' '.join(other)}, which changes the highest principal "
            f"stresses by {percent(changes[other])}.",
            f'components = "{" ".join(order)}"',
        )
    reason = (
        "They are in equilibrium in that order."
        if is_tested
        else "Set `components` if that is wrong."
    )
    return order, f"{said} {reason}"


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

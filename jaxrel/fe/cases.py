"""Load cases: several results, or steps of one, on the same mesh."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from jaxrel.core.errors import InputError, only
from jaxrel.core.questions import ask
from jaxrel.fe.components import largest_von_mises
from jaxrel.fe.field import StressField
from jaxrel.fe.reading import stress_in

Source = str | os.PathLike[str] | StressField
KEYS = ("file", "field", "step", "components", "units", "mesh", "sheet", "decimal", "factor")
PLASTIC = (
    "the stresses are plastic, so they do not scale with the load. Solve the FE model at the real "
    "load and set load = 1, with no factor. Or solve it as elastic."
)
_YIELDED = 0.99  # of the yield stress


def has_yielded(field: StressField) -> bool:
    """Whether the job's material is plastic, and the stress reaches its yield stress."""
    if not (field.origin and (strength := field.origin.job.yield_stress)):
        return False
    least = _YIELDED * strength * field.origin.units.mpa
    return largest_von_mises(field.values) > least


def read_case(common: Mapping[str, Any], case: Mapping[str, Any]) -> StressField:
    """Read one unit case, without its factor. Keys missing from `case` come from `common`."""
    only(case, *KEYS)
    # A step or a field belongs to its file; units and the component order belong to the solver.
    shared = {k: v for k, v in common.items() if "file" not in case or k in ("units", "components")}
    options = {key: value for key, value in (shared | dict(case)).items() if value is not None}
    source, factor = options.pop("file", None), options.pop("factor", 1.0)
    if isinstance(source, StressField):
        if options:
            raise InputError(f"{', '.join(options)} applies only to a file. Remove it.")
        field = source
    elif isinstance(source, str | os.PathLike):
        field = stress_in(source, **options)
    else:
        raise InputError("give the FE result as `file`.")
    if abs(factor) != 1 and has_yielded(field):
        ask(PLASTIC)
    return field


def messages(fields: Sequence[StressField]) -> tuple[list[str], list[str]]:
    """The warnings and the notes of all the fields, each once."""
    warnings = list(dict.fromkeys(text for field in fields for text in field.warnings))
    return warnings, list(dict.fromkeys(text for field in fields for text in field.notes))

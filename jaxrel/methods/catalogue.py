"""The methods, by their names in a study file."""

import inspect
from collections.abc import Callable

from jaxrel.core.result import Result
from jaxrel.methods.analysis import Settings
from jaxrel.methods.auto import estimate
from jaxrel.methods.form import form, sorm
from jaxrel.methods.importance import importance_sampling
from jaxrel.methods.monte_carlo import monte_carlo
from jaxrel.methods.response_surface import response_surface
from jaxrel.methods.subset import subset_simulation

METHODS: dict[str, Callable[..., Result]] = {
    "auto": estimate,
    "monte-carlo": monte_carlo,
    "importance-sampling": importance_sampling,
    "subset": subset_simulation,
    "form": form,
    "sorm": sorm,
    "response-surface": response_surface,
}


def options_of(method: Callable[..., Result]) -> list[str]:
    parameters = inspect.signature(method).parameters.values()
    return [p.name for p in parameters if p.kind == p.KEYWORD_ONLY] + list(Settings.__annotations__)

"""The pf of each way to fail: by a defect, in sound metal, and by rupture."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxrel.core.findings import Findings
from jaxrel.core.model import Inputs, ModelContext
from jaxrel.core.outcome import Outcome
from jaxrel.core.result import Result
from jaxrel.core.summary import number, percent
from jaxrel.models.defects import sound_metal
from jaxrel.models.defects.view import PopulationAssessment
from jaxrel.models.defects.volumes import hazards

_MINOR = 0.02  # of pf; if the other modes have less, that of the defects needs no run of its own


def findings(
    view: PopulationAssessment,
    context: ModelContext,
    result: Result,
    completed: Callable[[Inputs], Inputs],
) -> Findings:
    """Modes overlap, so a share is a mode's pf over the sum of them all."""
    names = ["sound metal"] * view.mechanics.strength.has_limit(view.x) + ["rupture"] * (
        "Rm" in view.x
    )
    if not (names and result.pf):
        return Findings()

    def alone(name: str) -> Callable[..., Outcome]:
        def outcome(**inputs: Any) -> Outcome:
            x = completed(inputs)
            if name in names:
                return Outcome(sound_metal.modes(view.mechanics, x, view.extremes)[name].margin)
            hazard = hazards(view.physics, [share.volumes for share in view.shares], x).sum()
            return Outcome(probability=-jnp.expm1(-hazard))

        return outcome

    others = {name: context.pf_of(alone(name)) for name in names}
    is_minor = sum(pf or 0 for pf in others.values()) < _MINOR * result.pf
    each = {"defects": result.pf if is_minor else context.pf_of(alone("defects"))} | others
    known = {name: float(pf) for name, pf in each.items() if pf is not None}
    modes = {k: {"pf": pf, "share": pf / (sum(known.values()) or 1)} for k, pf in known.items()}
    rows = {
        f"Fails by {name}": f"pf {number(own['pf'], 3)} alone, a share of {percent(own['share'])}"
        for name, own in modes.items()
    }
    return Findings(rows=rows if any(others.values()) else {}, details={"failure_modes": modes})

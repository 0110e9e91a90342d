"""The inputs that the model takes, their checks, and notes on what the model assumed."""

import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.errors import at
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import InputNames, Inputs, ModelContext
from jaxrel.core.questions import ask
from jaxrel.core.summary import number
from jaxrel.loads.duty import Duty
from jaxrel.models.defects import sound_metal
from jaxrel.models.defects.mechanics import Y_INSIDE, Y_SURFACE, Mechanics
from jaxrel.models.defects.volumes import Physics
from jaxrel.models.inspections import MISSES

_POSITIVE = "cycles C m n dKth Kc final_size fatigue_range Rm Rz Y_inside Y_surface".split()
_POSITIVE += sound_metal.INPUTS
USUAL_R = 0.1  # of a fatigue test


def names(physics: Physics, duty: Duty) -> InputNames:
    mechanics, strength = physics.mechanics, physics.mechanics.strength
    loads = duty.input_names()
    required = [*loads.required, *strength.law.required]
    optional = [*strength.law.optional, "Kc", "Y_inside", "Y_surface", "mean_sensitivity"]
    replaced = {}
    optional += loads.optional or ()
    (required if mechanics.grows else optional).append("cycles")
    required += [name for population in physics.populations for name in population.inputs]
    if mechanics.grows:
        optional += ["final_size", *sound_metal.INPUTS]
    if strength.limits:
        replaced["fatigue_range"] = "the table `fatigue_limit`"
    else:
        optional.append("fatigue_range")
    if "threshold_factor" in optional and "dKth" not in (*required, *optional):
        replaced["dKth"] = "the table `threshold`"
    if strength.alloy:
        required.append("Rm")
        optional.append("Rz")
    optional.append("Rm")

    required = list(dict.fromkeys(required))
    return InputNames(required, [name for name in optional if name not in required], replaced)


def check(physics: Physics, x: Inputs) -> None:
    mechanics, law = physics.mechanics, physics.mechanics.strength.law
    for name in x.keys() - set(law.own):
        require(np.ndim(x[name]) == 0, f"{name} must be one number, not a vector.")
        require(name not in _POSITIVE or x[name] > 0, f"{name} must be above 0, not {x[name]}.")
    require(
        (abs(x["load"]) < np.inf) & (x["R"] < 1),
        "load must be finite, and R under 1. For a cycle in compression, give the load of "
        "largest magnitude, with a minus sign. R is then the load of smallest magnitude divided "
        "by that load.",
    )
    require(x.get("mean_sensitivity", 0) >= 0, "mean_sensitivity must be 0 or more.")

    require(
        x.get("Y_surface", Y_SURFACE) >= x.get("Y_inside", Y_INSIDE),
        f"Y_surface ({Y_SURFACE} by default) must be at least Y_inside ({Y_INSIDE}).",
    )
    is_finite = mechanics.grows and x["cycles"] < np.inf
    require(
        bool(x.keys() & {"Kc", "final_size"}) or is_finite == 0,
        "a life needs an end of crack growth. Give Kc, or a final_size in micrometres.",
    )
    require(
        not law.has_no_threshold(x) or is_finite,
        "with no threshold, every defect fails eventually. Give dKth, or finite cycles.",
    )
    require(
        "fatigue_range" not in x or not law.has_no_threshold(x),
        "fatigue_range lowers the threshold for small defects. Give dKth too.",
    )
    for population in physics.populations:
        with at("population"):
            population.check(x)


def check_ratio(physics: Physics, duty: Duty, context: ModelContext) -> None:
    block, law, x = physics.mechanics.block, physics.mechanics.strength.law, context.means

    if not block or "R" in x:
        return
    is_moved = physics.mechanics.grows and not (law.has_ratio or law.highest_R)
    if is_moved and block.ratio is not None and not duty.motion.has_mean:
        is_moved = False
    if is_moved or law.has_one_threshold(x) or "fatigue_range" in x:
        text = "at which R were the constants measured? They are moved to each level's own ratio."
        ask(text, f"R = {USUAL_R}", "variables")


def assumptions(mechanics: Mechanics, x: Inputs, material: str | None, unit: str) -> Findings:
    strength, line = mechanics.strength, "Your own constants."
    if material:
        taken = [] if "fatigue_range" in x or strength.limits else ["its value"]
        taken += [] if "mean_sensitivity" in x else ["its fall with mean stress"]
        taken += ["its fall with roughness"] if "Rz" in x else []
        line = (
            f"For the defect-free limit, FKM's {material} gives {', '.join(taken)}."
            if taken
            else line
        )
    findings = Findings(checks={"Material": line})
    if not mechanics.grows and x["cycles"] < np.inf:
        findings += note(
            f"With no growth `law`, the result is for infinite life, not {number(x['cycles'])} "
            f"{unit}."
        )
    counted = ["fatigue"] * strength.has_limit(x) + ["rupture"] * ("Rm" in x)
    sound = f"Its {' and '.join(counted)} count{'s' * (len(counted) == 1)} in pf."
    assumed = [f"{k} = {v:g}" for k, v in sound_metal.INPUTS.items() if k not in x]
    if strength.has_limit(x) and mechanics.grows and x["cycles"] < np.inf and assumed:
        sound += f" Its S-N curve is FKM's, with {', '.join(assumed)}. Give your own if you can."
    findings += Findings(
        checks={"Sound metal": sound if counted else "No strength is given for it."}
    )
    if mechanics.block and mechanics.motion.kind not in ("steps", "events"):
        findings += note(
            "`cycles` counts the individual cycles of the spectrum, not its blocks. The order of "
            "the cycles has no effect."
        )
    if mechanics.detection and len(mechanics.inspections) > 1:
        findings += note(MISSES[mechanics.detection.misses])
    return findings

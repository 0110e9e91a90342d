"""What the defects model asks: wrong units, and constants that it needs at these stresses."""

import math
from dataclasses import replace

import numpy as np

from jaxrel.core.model import Inputs
from jaxrel.core.questions import ask
from jaxrel.core.summary import number
from jaxrel.materials.growth_units import TOO_FAST, TOO_SLOW, log_rate_over_usual
from jaxrel.materials.likely import ask_if_unlikely
from jaxrel.models.defects.mechanics import Mechanics
from jaxrel.models.defects.population import Largest, Population
from jaxrel.models.defects.view import DefectAssessment, PopulationAssessment
from jaxrel.models.inspections import ask_misses

LIKELY = {
    "dKth": (0.3, 30, "MPa sqrt(m)"),
    "Kc": (2, 400, "MPa sqrt(m)"),
    "fatigue_range": (10, 4000, "MPa"),
    "Rm": (50, 4000, "MPa"),
    "Rz": (0.2, 2000, "micrometres"),
    "final_size": (100, 1e6, "micrometres"),
    "mean_sensitivity": (0, 1, "as a plain ratio"),
    "Y_inside": (0.3, 1.2, "Murakami's form, with sqrt(area)"),
    "Y_surface": (0.3, 1.0, "Murakami's form, with sqrt(area)"),
}
_LEAST_SIZE, _MOST_SIZE = 1.5, 2e4  # micrometres
_LEAST_VOLUME = 1e-3  # mm3
_MOST_POROSITY = 0.3
_OTHER_R = 0.1
_NOTABLE_RANGE = 0.5  # of the largest: a place with a smaller range seldom matters
_LEAST_STRENGTH = 1.5  # Rm over the fully reversed limit range, which the FKM guideline puts here
_CONTRADICTED = 0.005  # the chance of the largest measured size, below which a fit is rejected


def _about_constants(mechanics: Mechanics, x: Inputs) -> None:
    strength = mechanics.strength
    ask_if_unlikely({k: v for k, v in x.items() if k not in strength.law.own}, LIKELY)
    is_paris = {"C", "m"} <= x.keys() - strength.law.own and "n" not in x
    if mechanics.grows and is_paris and not TOO_SLOW < log_rate_over_usual(x) < TOO_FAST:
        ask(
            f"C = {number(x['C'])} and m = {number(x['m'])} give a growth rate that is not "
            "realistic for a metal. Give C in m a cycle, for K in MPa sqrt(m)."
        )
    if not (strength.law.has_no_threshold(x) or strength.has_limit(x)):
        ask(
            "what is the fatigue limit of defect-free metal, as a range in MPa? Without it a small "
            "defect gets the threshold of a long crack, which can overstate the strength by 40% or "
            "more. `material` and `Rm` estimate it, and inf leaves it out.",
            "fatigue_range = 200",
            "variables",
        )


def _about_stresses(view: DefectAssessment) -> None:
    x, strength = view.x, view.mechanics.strength
    peaks, ranges, ratios, *_ = view.cycles
    highest = ratios[ranges >= _NOTABLE_RANGE * ranges.max()].max() if x["load"] else x["R"]
    limit = x.get("fatigue_range", math.inf)
    known = strength.limits.x[-1] if strength.limits else x["R"] if limit < math.inf else 1
    if highest > known + _OTHER_R and strength.sensitivity(x) is None:
        ask(
            f"the local R reaches {highest:.2f}, but the defect-free limit is given only up to R = "
            f"{known:g}. How much does a mean stress lower it? The FKM guideline has about 0.25 "
            "for cast steel and SG iron, and 0.5 for cast aluminium and grey iron.",
            "mean_sensitivity = 0.5",
            "variables",
        )
    if "Rm" not in x and peaks.max() > limit * max(_LEAST_STRENGTH, 1 / (1 - x["R"])):
        text = (
            f"the stress reaches {number(peaks.max())} MPa. What is the tensile strength, in MPa?"
        )
        ask(text, f"Rm = {_LEAST_STRENGTH * limit:.0f}", "variables")


def _about_population(population: Population, x: Inputs) -> None:
    for kind in population.kinds:
        size, own = kind.typical(x), kind.at(x)
        if not _LEAST_SIZE < size < _MOST_SIZE:
            ask(f"the defects are about {number(size, 3)} um in size. Give sizes in micrometres.")
        filled = float(own.get("count", 1)) * (size / 1000) ** 3 / own["volume"]
        if own["volume"] < _LEAST_VOLUME or filled > _MOST_POROSITY:
            ask(f"the population's volume of {number(own['volume'])} is unlikely. Give it in mm3.")
        if (largest := kind.measured.largest) and kind.measured.count:
            expected = math.exp(kind.log_count(x, np.log(largest), np.zeros(3)))
            expected *= kind.measured.count if isinstance(kind, Largest) else 1
            if expected < _CONTRADICTED:
                ask(
                    f"the population gives the largest measured defect, of {number(largest, 3)} "
                    f"um, a chance of only {number(expected, 2)}, so its tail is too light. Fit "
                    "the sizes again: as a whole scan if they are one, or with a higher threshold."
                )


def _about_misses(view: PopulationAssessment) -> None:
    mechanics = view.mechanics
    if not (mechanics.detection and mechanics.detection.is_open and mechanics.inspections[1:].size):
        return
    hopeful = replace(mechanics, detection=replace(mechanics.detection, misses="independent"))
    other = replace(view, mechanics=hopeful, physics=view.physics._replace(mechanics=hopeful))
    ask_misses(*(each.hazards(view.x["load"], view.x["cycles"]).sum() for each in (view, other)))


def ask_about(view: DefectAssessment) -> None:
    _about_constants(view.mechanics, view.x)
    _about_stresses(view)
    if isinstance(view, PopulationAssessment):
        for population in view.physics.populations:
            _about_population(population, view.x)
        _about_misses(view)

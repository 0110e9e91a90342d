"""What the stress-life model asks: for a curve, and for constants that matter at these stresses."""

import math
from collections.abc import Collection
from typing import cast

from jaxrel.core.checks import require
from jaxrel.core.questions import ask, gathered
from jaxrel.core.summary import number
from jaxrel.materials.fkm import LIKELY_RZ
from jaxrel.materials.likely import ask_if_unlikely
from jaxrel.models.stress_life.law import SNCurve
from jaxrel.part.life.search import Judge, Search

_LIKELY: dict[str, tuple[float, float, str]]
_LIKELY = {"fatigue_amplitude": (3, 2000, "MPa"), "Rm": (50, 4000, "MPa")}
_LIKELY |= {"Rz": LIKELY_RZ, "damage_sum": (0.01, 10, "as a fraction")}
_LIKELY |= dict.fromkeys(("slope", "k"), (1.5, 60, "as the exponent k of the stress, not as 1/k"))
_MATTERS = 1.05  # in load
_NEAR_RUPTURE = 3.0  # times the fatigue limit, where the FKM guideline puts the tensile strength
_LONG = 1e7  # cycles, at which a curve with a later knee has its limit for that purpose
# The other end of the usual range of each constant, and its question.
_OPEN = {
    "shear_ratio": (
        1.0,
        "the worst point has shear. What is the fatigue limit in torsion over that in tension? It "
        "is about 0.577 for steel, 0.65 for SG iron, 0.75 for cast aluminium and 1 for grey iron.",
    ),
    "mean_sensitivity": (
        0.1,
        "the worst point has a mean stress. How much does that lower the fatigue limit? The FKM "
        "guideline has about 0.25 for cast steel and SG iron, and 0.5 for cast aluminium.",
    ),
}


def about_names(law: SNCurve, given: Collection[str]) -> None:
    for name in () if law.alloy else {"Rz", "temperature", "gradient"}.intersection(given):
        require(False, f"{name} has no effect without a `material`. Give one, or remove {name}.")
    require(not {"limit", "knee"} <= {*given}, "a fitted `limit` gives the knee. Remove `knee`.")
    if law.tested:
        return
    with gathered():
        if {"A", "k", "limit"}.intersection(given):
            text = "what is the stress of the fitted curve, and at which R were its tests?"
            ask(text, 'tested = { stress = "amplitude", R = -1 }')
        elif not law.alloy and (missing := {"fatigue_amplitude", "knee", "slope"} - {*given}):
            ask(
                f"the S-N curve needs {', '.join(sorted(missing))}. Give each as an input, or "
                "give Rm there and let a material estimate the curve.",
                'material = "cast-steel"',
            )


def about_inputs(search: Search, random: Collection[str]) -> None:
    judge = search.judge
    law, x = cast(SNCurve, judge.law), judge.x
    ask_if_unlikely(x, _LIKELY)
    c, sites = law.constants(x), search.estimates.argsort()[:32]
    for name in () if law.alloy else _OPEN.keys() - x.keys():
        value, text = _OPEN[name]
        other = Judge(law, judge.sites, {**x, name: value}, judge.runner)
        lives = [each.estimated(sites)[0].log_life.min() for each in (judge, other)]
        has_mean = name == "mean_sensitivity" and (
            "R" in random or (law.tested and law.tested.R != -1)
        )
        if has_mean or abs(lives[0] - lives[1]) > c["slope"] * math.log(_MATTERS):
            ask(text, f"{name} = {c[name]:g}", "variables")
    usual = _NEAR_RUPTURE * c["fatigue_amplitude"] * max(c["knee"] / _LONG, 1) ** (1 / c["slope"])
    if "Rm" not in x and (peak := search.static.max()) > usual:
        text = (
            f"the stress reaches {number(peak)} MPa. What is the tensile strength, in MPa? The "
            "line below is only a low guess from the S-N curve."
        )
        ask(text, f"Rm = {usual:.0f}", "variables")

"""What the weakest-link model asks about its constants."""

from collections.abc import Sequence

from jaxrel.core.checks import require
from jaxrel.core.questions import ask
from jaxrel.core.summary import number
from jaxrel.materials.likely import ask_if_unlikely
from jaxrel.models.weakest_link.law import R_OF_STH, Flaws
from jaxrel.part.hazard.assessment import HazardAssessment

_LIKELY = {"Sth": (5, 1e5, "MPa"), "scale": (5, 1e5, "MPa"), "Rm": (50, 4000, "MPa")}
_LEAST_THRESHOLD, _MOST_THRESHOLD = 10, 2000  # MPa
_LEAST_FLAW, _MOST_FLAW = 1e-2, 10  # mean flaw size / aM
_NEAR_RUPTURE = 4  # times Sth. The published iron's Rm is 4.7 times its Sth


def ask_about(view: HazardAssessment, flaws: Sequence[Flaws], given: set[str]) -> None:
    """`given` are the names of the user's inputs."""
    first = flaws[0]
    c, sizes = first.constants(view.x), first.law.sizes
    ask_if_unlikely(c, _LIKELY)
    if first.law.weibull:
        return
    require(
        "Y" not in given or any("Kth" in p.constants(view.x) for p in flaws),
        "Y has no effect without Kth. Remove it, or give Kth in place of Sth.",
    )
    is_open = view.loading.duty.ratio is None and "R" not in given
    if is_open and any({"Sth", R_OF_STH} & p.constants(view.x).keys() == {"Sth"} for p in flaws):
        ask("at which R was Sth measured? It is moved to each cycle's own.", "R = 0.1", "variables")
    threshold = float(first.law.threshold(c, view.x["R"]))
    if "Kth" in c and not _LEAST_THRESHOLD < threshold < _MOST_THRESHOLD:
        ask(
            f"Kth and aM give Sth = {number(threshold)} MPa, which is unlikely. Give them in one "
            "length unit."
        )
    if sizes is not None and not _LEAST_FLAW < sizes.mean / c["aM"] < _MOST_FLAW:
        ask(f"the flaws are far from aM = {c['aM']:g} in size. Give their sizes in the unit of aM.")
    if "Rm" not in c and (peak := view.peak_stress) > _NEAR_RUPTURE * threshold:
        text = f"the stress reaches {number(peak)} MPa. What is the tensile strength, in MPa?"
        ask(text, "Rm = 490", "variables")

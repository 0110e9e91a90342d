"""The figures of ASTAR's paper that a weakest-link result adds."""

import numpy as np

from jaxrel.core.exhibits import Sheet
from jaxrel.core.findings import Findings, note
from jaxrel.core.summary import number
from jaxrel.models.weakest_link import curves
from jaxrel.models.weakest_link.law import R_OF_STH, Flaws
from jaxrel.part.hazard.assessment import HazardAssessment


def threshold(view: HazardAssessment, flaws: Flaws) -> Findings:
    c, R = flaws.constants(view.x), float(view.x["R"])
    if flaws.law.weibull:
        return Findings()
    value = float(flaws.law.threshold(c, R))
    findings = Findings(details={"threshold_stress": value})
    if R_OF_STH in c and c[R_OF_STH] != R:
        findings += note(f"The material's Sth follows R, and is {number(value)} MPa at R = {R:g}.")
    return findings


def weibull_form(view: HazardAssessment, flaws: Flaws) -> Findings:
    loads, volume = np.array([view.x["load"]]), view.volume
    star, pf = (float(only) for (only,) in curves.heterogeneity(view, flaws, loads))
    effective = f"{number(star * volume)} of {number(volume)} mm3 (H* = {number(star)})"
    approximation = f"pf {number(pf, 3)} for infinite life; it holds only near the threshold"
    columns = {
        "figure": ["Effective volume", "Weibull approximation"],
        "value": [effective, approximation],
    }
    return Findings(
        details={"H_star": star, "effective_volume": star * volume, "weibull_pf": pf},
        exhibits=[Sheet("weibull_form", "For comparison with ASTAR's paper", columns, shown=True)],
    )

"""The allowable load for a target pf, and each population's share of the risk."""

import math
from collections.abc import Sequence

import numpy as np

from jaxrel.core.findings import Findings
from jaxrel.core.model import ModelContext
from jaxrel.core.summary import number, percent
from jaxrel.part import scatter
from jaxrel.part.assessment import Assessment


def load_findings(view: Assessment, context: ModelContext, target: float) -> Findings:
    at_mean = view.allowable(target)
    load, details = at_mean, {"target_pf": target}
    if context.distributions:
        load = scatter.allowable(view, context, target, at_mean)
        details["allowable_load_at_mean"] = at_mean
    row = f"{number(load)} for pf {number(target)}"
    if math.isnan(load):
        row = f"none found for pf {number(target)}"
    elif context.distributions:
        row += ", with the scatter of the inputs"
    rows = {"Allowable load": row}
    if math.isfinite(at_mean) and view.evaluated(at_mean * 1.001, view.x["cycles"]).margin <= 0:
        rows["Limited by"] = view.beyond
    return Findings(
        rows=rows,
        details=details | {"allowable_load": load},
        answer="" if math.isnan(load) else f"The allowable load is {row}.",
    )


def present_findings(view: Assessment, names: Sequence[str], is_random: bool) -> Findings:
    """How pf moves with the load, and the share of each of the named populations."""
    now = view.evaluated(view.x["load"] * np.array([1, 1.01]), view.x["cycles"])
    pf, raised = -np.expm1(-now.whole)
    findings = Findings(details={"pf_at_1_percent_more_load": float(raised)})
    if now.margin[0] <= 0:
        where = " at the mean inputs" if is_random else ""
        findings += Findings(rows={f"Fails{where} by": view.beyond})
    elif pf:
        findings += Findings(rows={"1% more load": f"raises pf by {percent(raised / pf - 1)}"})
    hazards = now.hazards[0]
    if len(hazards) > 1 and hazards.any():
        shares = list(zip(names, hazards / hazards.sum(), strict=True))
        row = ", ".join(f"{name} {percent(share)}" for name, share in shares)
        listed = [{"name": name, "share": share} for name, share in shares]
        findings += Findings(rows={"Share of the risk": row}, details={"populations": listed})
    return findings

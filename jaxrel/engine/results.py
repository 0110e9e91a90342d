"""Turns the answer of a method into the `Result` that the user receives."""

import functools
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxrel.core.errors import AnalysisError
from jaxrel.core.figures import Figures
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import ModelFunction
from jaxrel.core.result import Result, result_of
from jaxrel.engine import strata, validity
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer, reliability_index
from jaxrel.engine.automatic import chosen_for
from jaxrel.engine.evaluators.outcomes import margins_of
from jaxrel.engine.sampling import remarks
from jaxrel.engine.sampling.goal import Goal

_CHECKPOINTED = ("monte-carlo", "importance-sampling")


def finished(analysis: Analysis, method: str, answer: Answer) -> Result:
    """Return the result, with the cost of the run and the model's own findings added."""
    findings = analysis.findings + answer.findings
    if analysis.checkpoint and method not in _CHECKPOINTED:
        findings += note(
            "This run saved no checkpoint. Only plain Monte Carlo and importance sampling save "
            "checkpoints."
        )
    figures = replace(
        answer.figures,
        method=method,
        status="interrupted" if analysis.budget.interrupted else answer.figures.status,
        at_mean=dict(analysis.at_mean().outputs),
        evaluations=analysis.budget.spent,
        device=analysis.runner.device_name,
        precision=analysis.sampled.precision,
    )
    if not analysis.sampled.names.is_series:
        findings += Findings(rows={"System": analysis.sampled.names.system_in_words()})
    if analysis.is_traced:
        figures = validity.guarded(analysis.subject, figures)
    else:
        remarks.require_defined(analysis, figures.non_finite, figures.pf)
        findings += _cautions(analysis, figures, findings)
        findings += strata.doubts(analysis, figures, findings)
        for name, distribution in analysis.joint.distributions.items():
            findings += distribution.remarks(name, figures.pf)
    if analysis.subject.model and not analysis.is_traced:
        context = replace(analysis.context, pf_of=functools.partial(_pf_of, analysis))
        explained = analysis.subject.model.explain(context, result_of(figures, findings))
        # The model's own plots come first, because they interest the user most.
        exhibits = [*explained.exhibits, *findings.exhibits]
        findings = replace(findings + explained, exhibits=exhibits)
    return result_of(replace(figures, seconds=analysis.runner.seconds()), findings)


def _cautions(analysis: Analysis, figures: Figures, said: Findings) -> Findings:
    """The model's cautions at the mean inputs and the design point, unless samples gave them."""
    found = dict.fromkeys(analysis.at_mean().cautions, "the mean inputs")
    if analysis.evaluator.names.cautions and figures.design_points:
        u = figures.design_points[0].u[None, : analysis.joint.dimension]  # without an added U
        outcome = analysis.evaluator.outcomes_for(1)(u)
        found |= {text: "the design point" for text, holds in outcome.cautions.items() if holds[0]}
    new = (text for text in found if not any(text[1:] in old for old in said.warnings))
    return Findings([f"At {found[text]}, {text}" for text in new])


def _pf_of(analysis: Analysis, function: ModelFunction) -> float | None:
    other = (analysis.origin or analysis).changed(function=function)
    if not other.evaluator.names.can_fail:
        return None
    if not other.joint.distributions:
        return _at_mean(other).figures.pf
    with suppress(AnalysisError):
        return chosen_for(other, Goal.of(None, None)).answer.figures.pf
    return None


def evaluated(analysis: Analysis) -> Result:
    """Return the result of a problem that has no random input."""
    analysis.budget.spend(1)
    cautions = Findings([text[0].upper() + text[1:] for text in analysis.at_mean().cautions])
    return finished(analysis, "evaluation", Answer(findings=cautions) + _at_mean(analysis))


def _at_mean(analysis: Analysis) -> Answer:
    if analysis.evaluator.names.has_probability:
        return _probability_at_mean(analysis)
    return Answer() if analysis.is_traced else _verdict_at_mean(analysis)


def _probability_at_mean(analysis: Analysis) -> Answer:
    pf = analysis.at_mean().outputs["pf"]
    if not analysis.is_traced and not 0 <= pf <= 1:
        raise AnalysisError(
            f"the model gives a probability of {pf}, which is not between 0 and 1. Check the model."
        )
    return Answer(Figures(pf=pf, beta=reliability_index(pf)))


def _verdict_at_mean(analysis: Analysis) -> Answer:
    outputs, modes = analysis.at_mean().outputs, analysis.evaluator.names.modes
    undefined = [name for name, value in outputs.items() if np.isnan(value).any()]
    if undefined:
        raise AnalysisError(
            f"the model gives NaN for {', '.join(undefined)}. Check the values and units of the "
            "inputs."
        )
    if not modes:
        return Answer()
    if analysis.evaluator.names.system_margin(margins_of(analysis.evaluator.mean_outcome())) <= 0:
        return Answer(
            Figures(pf=1.0, beta=-math.inf),
            note("No input is random, so the model was evaluated once: the part fails."),
        )
    return Answer(
        Figures(pf=0.0, beta=math.inf),
        note("No input is random, so the model was evaluated once: the part does not fail."),
    )

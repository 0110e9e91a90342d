"""The warnings, notes and plots that all samplers share."""

from itertools import islice

import numpy as np

from jaxrel.core.exhibits import Axis, Chart, Series, Sheet
from jaxrel.core.figures import Estimate, Figures, Status
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.model import ExternalModel
from jaxrel.core.questions import ask
from jaxrel.core.summary import number, percent
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer
from jaxrel.engine.context import context_of
from jaxrel.engine.sampling.goal import Goal
from jaxrel.engine.sampling.totals import Progress
from jaxrel.probability.discrete import MOST_TRACED_MEAN

_GOOD_ENOUGH = 0.06  # this c.o.v. needs no warning, unless the user asked for a smaller one
_RARE = 1e-3  # below this pf, plain Monte Carlo is slow
MOSTLY = 0.5  # of pf
_SEARCHED = 1024
_REMEDY = "Truncate the input distributions, or extend the model so that it covers those values."
_SUSPECTS = 20  # the most inputs that are examined as the cause of NaN
# An input is a likely cause of NaN if it is negative about as often as NaN occurs, and it is not
# centred on zero.
_FAR_RARER, _FAR_LIKELIER, _CENTRED = 1 / 100, 3, 0.45


def shortfall(
    analysis: Analysis, goal: Goal, samples: int, estimate: Estimate, status: Status
) -> Answer:
    """Return the status of a run, with a warning if it ended before reaching its goal."""
    findings = Findings()
    if analysis.budget.interrupted:
        findings = warning(
            f"Interrupted after {samples:,} samples. The result is the estimate from those samples."
        )
    elif goal.is_reached(estimate) or (goal.cov is None and samples == goal.samples):
        pass
    elif status == "budget" or analysis.budget.left == 0:
        status = "budget"
        findings = warning(
            f"The budget ran out after {samples:,} samples, before the run reached its target. "
            "Raise `max_evaluations` or `max_seconds`."
        )
    elif goal.is_default and estimate.cov <= _GOOD_ENOUGH:
        findings = note(
            f"The run stopped at a coefficient of variation (c.o.v.) of {percent(estimate.cov)}. "
            "Set `cov` to ask for a smaller one."
        )
    elif goal.cov is not None:
        other = ", or use a method for rare events" if estimate.pf < _RARE else ""
        findings = warning(
            f"The coefficient of variation (c.o.v.) did not reach {percent(goal.cov)} in "
            f"{samples:,} samples. Set `samples` or `max_seconds` to allow a longer run{other}."
        )
    return Answer(Figures(status=status), findings)


def _causes(analysis: Analysis, share: float) -> str:
    """Name the inputs that may be the cause of NaN, which has the probability `share`."""
    causes = ""
    for name, distribution in islice(analysis.joint.distributions.items(), _SUSPECTS):
        is_plain = not (distribution.parents or distribution.is_discrete)
        chance = float(np.max(distribution.cdf(0.0))) if is_plain else 0.0
        if _FAR_RARER * share < chance < min(_FAR_LIKELIER * share, _CENTRED):
            causes += f"{name} is negative with probability {number(chance, 3)}. "
    if conditional := [name for name, d in analysis.joint.distributions.items() if d.parents]:
        causes += (
            f"A conditional input ({', '.join(conditional[:_SUSPECTS])}) is NaN where its "
            "parameters are not allowed, such as a negative std or a Poisson mean over "
            f"{MOST_TRACED_MEAN}. "
        )
    return causes or _example(analysis)


def _example(analysis: Analysis) -> str:
    """The inputs of the most likely of some wide samples that gives NaN."""
    if not (analysis.evaluator.names.modes and analysis.is_cheap(_SEARCHED)):
        return ""
    u = np.random.default_rng(0).standard_normal((_SEARCHED, analysis.joint.dimension)) * 2
    u = u[np.isnan(analysis.evaluator.margins(u)).any(axis=1)]
    if not len(u):
        return ""
    found = context_of(analysis.subject).inputs_at(u[[np.linalg.norm(u, axis=1).argmin()]])
    return f"It does so at {number({k: x[0] for k, x in islice(found.items(), _SUSPECTS)})}. "


def undefined(analysis: Analysis, share: float, pf: float = 0.0) -> Findings:
    """Return a warning if the model gave NaN."""
    if not share > 0:
        return Findings()
    part = f", and they make up {percent(min(share / pf, 1))} of pf" if pf > 0 else ""
    return warning(
        f"The model gave NaN with probability {number(share, 3)}. Those samples count as "
        f"failures{part}. {_causes(analysis, share)}{_REMEDY}"
    )


def require_defined(analysis: Analysis, share: float | None, pf: float | None) -> None:
    """Give no answer if NaN at least doubles pf. A solver's `on_failure` says what NaN means."""
    if (
        share
        and pf
        and share >= MOSTLY * pf
        and not isinstance(analysis.subject.model, ExternalModel)
    ):
        ask(
            f"the model gives NaN with probability {number(share, 3)}, which would be "
            f"{percent(min(share / pf, 1))} of pf. {_causes(analysis, share)}{_REMEDY}"
        )


def convergence(history: list[Progress]) -> Findings:
    samples = [point.samples for point in history]
    pf = np.array([point.estimate.pf for point in history])
    low, high = np.array([point.estimate.ci95 for point in history]).T
    layers = [
        Series(samples, pf, "95% interval", "band" if len(pf) > 1 else "errors", low, high, 0),
        Series(samples, pf, "estimate", colour=0),
    ]
    axes = Axis("Samples", "log"), Axis("Probability of failure")
    columns = {"samples": samples, "pf": pf, "low": low, "high": high}
    chart = Chart("convergence", "Convergence", *axes, layers)
    return Findings(exhibits=[chart, Sheet("convergence", "Convergence", columns)])

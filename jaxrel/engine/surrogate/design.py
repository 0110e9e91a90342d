"""Design optimisation with an external solver.

The design is optimised on a surrogate, and runs of the solver improve the surrogate at each
optimum.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from jaxrel.core.checks import require
from jaxrel.core.errors import AnalysisError
from jaxrel.core.findings import Findings, warning
from jaxrel.core.model import ExternalModel, Inputs
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result, findings_of, result_of
from jaxrel.core.summary import number
from jaxrel.engine.analysis import Analysis, start
from jaxrel.engine.design.space import Space
from jaxrel.engine.design_points import search
from jaxrel.engine.surrogate import learning, report
from jaxrel.engine.surrogate.runs import RAN, Runs, StandIn, inputs_at
from jaxrel.probability.joint import Joint

_DESIGNS, _EACH = 24, 256  # designs over which the first runs are spread, and points for each
_TOLERANCE = 0.05  # a relative error in pf, which is about 0.015 in beta
_MOST_ROUNDS = 8
_SETTLED, _CONFIRMED = 0.01, 0.03  # tolerances in beta
# Check the points within this beta of the nearest, with at most this many runs.
_MATTERS, _MOST_CHECKS = 1.0, 8

ProblemOf = Callable[..., Problem]


def _at_design(first: Analysis, problem: Problem) -> Analysis:
    """Return `first` with the inputs of another design.

    Starting a new analysis would cost one solver run at the mean inputs.
    """
    joint = Joint.of(problem.inputs, problem.correlation)
    evaluator = first.evaluator.holding({})
    evaluator.joint = first.runner.host.call(Joint.for_sampling, replace(joint, pearson=None))
    means = first.runner.host.call(Joint.means, replace(joint, pearson=None))
    subject = replace(first.subject, problem=problem, joint=joint, means=means)
    return replace(first, subject=subject, evaluator=evaluator)


def _all_inputs_at(analysis: Analysis, u: np.ndarray) -> Inputs:
    fixed = {k: np.broadcast_to(v, (len(u), *np.shape(v))) for k, v in analysis.joint.fixed.items()}
    return {**inputs_at(analysis, u), **fixed}


def _over_designs(first: Analysis, problem: ProblemOf, space: Space) -> tuple[Inputs, Inputs]:
    """Return a wide sample of the inputs that vary over all the designs.

    The second result is the part of that sample from which the first runs are chosen.
    """
    from scipy.stats import qmc

    places = qmc.LatinHypercube(len(space.start), seed=0).random(_DESIGNS)
    places = np.vstack([places, np.zeros_like(space.start), np.ones_like(space.start)])
    u, parts = learning.wide_sample(first)[0], []
    for k, place in enumerate(places):
        own = _at_design(first, problem(**space.design(place)))
        rows = np.arange(k, k + _EACH * 16, 16) % len(u)
        parts.append((u[rows], _all_inputs_at(own, u[rows])))
    wide = {name: np.concatenate([inputs[name] for _, inputs in parts]) for name in parts[0][1]}
    wide = {name: column for name, column in wide.items() if (column != column[0]).any()}
    return wide, learning.within(np.vstack([points for points, _ in parts]), wide)


def _with(stand_in: StandIn, problem: ProblemOf) -> ProblemOf:
    return lambda **design: replace(problem(**design), function=stand_in, black_box=False)


def _confirmed(analysis: Analysis, runs: Runs, problem: Problem, most: int) -> float:
    """Return the largest error in beta that true runs show at the surrogate's design points."""
    guess = start(problem, seed=analysis.seed).with_margin()
    points = search.find(guess).points
    points = [p for p in points if p.beta < points[0].beta + _MATTERS][
        : min(_MOST_CHECKS, most - runs.spent)
    ]
    if not points:
        return np.nan
    u = np.array([point.u for point in points])
    inputs = _all_inputs_at(analysis, u)
    expected, true = guess.evaluator.margins(u), runs.add(analysis, inputs)
    misses = []
    for k, point in enumerate(points):
        own = {name: column[k] for name, column in inputs.items()}
        margins = runs.margins(own, dict(zip(runs.outputs, true[k], strict=True))).values()
        g = np.concatenate([np.ravel(each) for each in margins])[point.mode]
        misses.append(abs(g - expected[k, point.mode]) / point.slope)
    # If runs that do not finish define the limit state, a run on it may fall on either side.
    return float(np.max(np.nan_to_num(misses, nan=0.0 if RAN in runs.processes() else np.inf)))


def _beta(pf: float) -> float:
    return float(-ndtri(np.clip(pf, learning.LEAST_PF, 1 - learning.LEAST_PF)))


def design_round_solver(
    first: Analysis, problem: ProblemOf, space: Space, optimised: Callable[[ProblemOf], Result]
) -> Result:
    """Optimise a design whose model is an external solver.

    `first` is the analysis of the starting design. `optimised` finds the best design of a JAX
    problem.
    """
    solver, most = first.subject.model, learning.most_runs(first) - 1
    assert isinstance(solver, ExternalModel)
    require(
        bool(first.joint.distributions),
        "no input is random, so there is no pf to compare with the target. Give at least one "
        "input a distribution.",
    )
    wide, candidates = _over_designs(first, problem, space)
    runs = Runs.of(first, wide, f"design from {space.low} over {space.span}")
    findings = learning.begin(first, runs, candidates, most)
    for turn in range(_MOST_ROUNDS):
        surrogate = _with(runs.stand_in(), problem)
        try:
            best = optimised(surrogate)
        except AnalysisError:
            # A surrogate from few runs may hide the feasible designs, so add runs and try again.
            if turn >= 2 or runs.spent >= most:
                raise
            learning.spread(first, runs, candidates, min(len(runs.x), most - runs.spent))
            continue
        assert best.design is not None
        here = _at_design(first, problem(**best.design))
        learned = learning.learn(here, runs, most - 1, _TOLERANCE)
        moved = abs(_beta(learned.band.pf) - _beta(learned.history[0][1].pf))
        if (
            len(learned.history) > 1
            and moved > _SETTLED
            and turn < _MOST_ROUNDS - 1
            and learned.status != "interrupted"
        ):
            continue
        miss = _confirmed(here, runs, surrogate(**best.design), most)
        if not miss > _CONFIRMED or learned.status != "ok":
            break
    findings += report.of_learning(here, runs, learned, _TOLERANCE)
    if not max(miss, moved) <= _CONFIRMED or np.isnan(miss):
        findings += warning(
            "Runs of the true model do not confirm this design: its beta may be off by "
            f"{number(np.fmax(miss, moved), 2)}. Raise max_evaluations, or narrow the bounds of "
            "the design variables."
        )
    else:
        findings += Findings(
            rows={
                "Confirmed": "true runs at the design points agree with the surrogate to "
                f"{number(miss, 2)} in beta"
            }
        )
    findings += Findings(details={"confirmed_beta_error": miss})
    (run,) = solver.run_together([here.subject.means])
    at_mean = {**(run.outputs or {}), **best.at_mean}
    findings += solver.explain(first.context, best)
    figures = replace(
        best,
        evaluations=len(runs.x) + 1,
        status=learned.status,
        at_mean=at_mean,
        seconds=first.runner.seconds(),
    )
    return result_of(figures, findings_of(best) + findings)

"""Minimising an objective while each failure mode meets its target."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

import numpy as np

from jaxrel.core.checks import fraction, numbers, require
from jaxrel.core.errors import AnalysisError, InputError, choose, suggestion
from jaxrel.core.figures import Figures, Seconds
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.model import ExternalModel
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result, findings_of, result_of
from jaxrel.core.summary import number
from jaxrel.engine.analysis import Analysis, start
from jaxrel.engine.answer import Answer, reliability_index
from jaxrel.engine.design import charts, search
from jaxrel.engine.design.constraints import Constraints, Function, listed
from jaxrel.engine.design.solver import Solver
from jaxrel.engine.design.space import Bounds, Space
from jaxrel.engine.design.task import Task
from jaxrel.engine.design.verification import verified
from jaxrel.engine.design_points import fused_search
from jaxrel.engine.results import finished
from jaxrel.engine.settings import Settings
from jaxrel.engine.surrogate.design import design_round_solver
from jaxrel.runtime.precision import float64

if TYPE_CHECKING:
    import optax

Target: TypeAlias = float | Mapping[str, float] | None
_CORRECTIONS, _OVERSHOOT = 6, 1.1  # the true beta usually rises a little slower than FORM's
# A sampled constraint takes about half a second by default.
_COST, _FEWEST, _MOST_FOR_A_MODE = 1e10, 2**12, 2**17


def _targets(names: Sequence[str], beta: Target, pf: Target) -> np.ndarray:
    require((beta is None) != (pf is None), "give the target as either beta or pf.")
    given = beta if pf is None else pf
    table = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for name in table.keys() - set(names):
        raise InputError(f"there is no failure mode '{name}'. {suggestion(name, names)}")
    require(len(table) == len(names), f"give a target for each of {', '.join(names)}.")
    if pf is None:
        return np.array([numbers("beta", table[name]) for name in names])
    return np.array([reliability_index(fraction("pf", table[name])) for name in names])


def _modes(analysis: Analysis, by_form: bool) -> tuple[str, ...]:
    """Check that the problem can be optimised, and return the names of its failure modes.

    A system that is not a series system counts as one mode.
    """
    require(not analysis.is_traced, "an optimisation cannot run inside jit, grad or vmap.")
    is_random = bool(analysis.joint.distributions) or analysis.evaluator.names.has_probability
    require(
        is_random,
        "no input is random, so there is no pf to compare with the target. Give at least one "
        "input a distribution.",
    )
    names = fused_search.differentiable(analysis.with_margin().evaluator).names
    if not names.is_series:
        return ("system",)
    are_counted = len(names.modes) == 1 or bool(names.counted_modes)
    require(
        by_form or are_counted,
        "there are too many modes to sample each one separately. Combine some of them with min.",
    )
    return names.modes


def _optimum(solver: Solver, z: np.ndarray, by_form: bool) -> Answer:
    task = solver.task
    tried = f"{len(task.history)}, with constraints by {'FORM' if by_form else 'sampling'}"
    findings = Findings(rows={"Designs tried": tried})
    if not search.is_stationary(solver.at(z), z):
        findings += warning(
            "The design meets its constraints, but the optimiser stopped before it reached an "
            "optimum."
        )
    if ends := task.space.at_bounds(z):
        findings += note(f"At a lower or upper bound: {', '.join(ends)}.")
    design, objective = dict(task.space.design(z)), float(task.by_form(z).values.objective)
    constraints = {each.name: each.at(design) for each in task.constraints}
    figures = Figures(
        design=design, objective=objective, constraints=constraints or None, seed=task.first.seed
    )
    return Answer(figures, findings)


def _meeting(
    task: Task,
    modes: Sequence[str],
    targets: np.ndarray,
    optimizer: "optax.GradientTransformation | None",
    how: str | None,
    settings: Settings,
) -> tuple[Solver, np.ndarray, Analysis, Answer]:
    """Optimise, and raise each target that sampling shows to be missed, unless FORM was named."""
    aims, z = targets, None
    for _ in range(_CORRECTIONS + 1):
        solver = Solver(task, aims, optimizer)
        z = solver.solve(solver.start if z is None else z)
        betas = np.asarray(task.by_form(z).values.betas)
        if how == "sampling":
            z, betas = solver.by_sampling(z)
        last = start(task.problem(**task.space.design(z)), **settings).with_margin()
        last.budget.spend(task.sampled_designs * task.samples)
        answer, shortfalls, misses = verified(last, modes, betas, targets)
        if not misses or how == "form":
            break
        aims = aims + _OVERSHOOT * shortfalls
    else:
        raise AnalysisError(f"no design was found that meets its target. {misses[0]}")
    answer += Findings([f"{miss} Remove `constraint`, and it is corrected." for miss in misses])
    if aims is not targets:
        answer += note(f"Sampling showed a miss, so the optimiser aimed at beta = {number(aims)}.")
    return solver, z, last, _optimum(solver, z, how != "sampling") + answer


def optimize_design(
    objective: Function,
    problem: Callable[..., Problem],
    variables: Mapping[str, Bounds],
    *,
    beta: Target = None,
    pf: Target = None,
    constraints: Constraints = (),
    equalities: Constraints = (),
    constraint: str | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    samples: int | None = None,
    starts: int | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Find the design that minimises `objective` and meets a target for each failure mode.

    The result is a local optimum. It is always checked by independent sampling. An `External` model
    is optimised on a surrogate, with up to `max_evaluations` runs of the solver. The last of these
    runs confirm the design.

    Args:
        objective: The quantity to minimise. In Python it is a JAX function that takes the design
            variables by name.
        problem: A function that takes the design variables by name, and returns the `Problem` for
            that design.
        variables: The bounds of each design variable, as `(low, high)` or `(low, high, start)`. The
            entries are numbers or arrays.
        beta: The target reliability index. Give one number for all failure modes, or a dict with a
            number for each mode. A system that is not a series system has a single target.
        pf: The target probability of failure, in the same form as `beta`. Give either `beta` or
            `pf`.
        constraints: Further constraints on the design, as a list or as a dict by name. In Python
            each is a function of the design variables that must be 0 or more. The result reports
            the value and the slack of each constraint.
        equalities: Like `constraints`, but each function must equal 0.
        constraint: How the reliability target is evaluated. By default, the first-order reliability
            method guides the optimiser, and any miss that sampling shows is corrected. `form` keeps
            that method's design even then. `sampling` uses samples throughout.
        optimizer: An optax optimiser. It works on variables that are scaled to order 1. The default
            is sequential quadratic programming (SQP).
        samples: The number of samples for each evaluation of a sampled constraint.
        starts: The number of starting points of the design point search, for each failure mode, as
            in `form`.
        **settings: The keywords that every method takes, such as `seed`. `max_seconds` and
            `checkpoint` are not allowed, and `max_evaluations` is allowed only for an `External`
            model. This method always computes in float64.

    Returns:
        A `Result` with the `design`, its `objective` and its `constraints`. Its `modes` give the
            reliability index and the sampled pf of each failure mode.

    Raises:
        AnalysisError: No design was found that meets every target and constraint.

    Examples:
        >>> import jaxrel as jr
        >>> def rod(area):
        ...     return jr.Problem(lambda F: 200 - F / area, {"F": jr.Normal(1e4, 1e3)})
        >>> result = jr.optimize_design(lambda area: area, rod, {"area": (10, 100)}, beta=3)
        >>> print(f"{result.design['area']:.2f}")
        65.00
    """
    how = constraint and choose("constraint", constraint, ("form", "sampling"))
    require(
        callable(objective) and callable(problem),
        "give the objective and the problem as functions of the design.",
    )
    require(
        optimizer is None or hasattr(optimizer, "update"),
        "give an optax optimiser, such as optax.adam(0.05).",
    )
    for name in ("max_seconds", "checkpoint"):
        require(settings.get(name) is None, f"an optimisation takes no {name}. Remove it.")
    space, settings["precision"] = Space(variables), "float64"
    with float64():
        first = start(problem(**space.design(space.start)), **settings)
        if isinstance(first.subject.model, ExternalModel):
            rest: dict[str, Any] = dict(beta=beta, pf=pf, constraint=constraint, starts=starts)
            rest |= dict(constraints=constraints, equalities=equalities, optimizer=optimizer)
            rest |= dict(samples=samples, **settings | {"max_evaluations": None})
            optimised = functools.partial(optimize_design, objective, variables=variables, **rest)
            return design_round_solver(first, problem, space, optimised)
        require(
            settings.get("max_evaluations") is None,
            "an optimisation takes no max_evaluations. Remove it.",
        )
        modes = _modes(first, how != "sampling")
        targets, most = _targets(modes, beta, pf), _MOST_FOR_A_MODE * len(modes)
        task = Task(
            objective,
            problem,
            [*listed(constraints, ">=", "constraint"), *listed(equalities, "==", "equality")],
            space,
            first.with_margin(),
            starts,
            samples=samples or int(np.clip(_COST / first.evaluator.cost, _FEWEST, most)),
        )
        solver, z, last, answer = _meeting(task, modes, targets, optimizer, how, settings)
        optimising = first.runner.seconds()
        result = finished(last, "design", answer)
    checking = result.seconds
    seconds = Seconds(optimising.compile + checking.compile, optimising.run + checking.run)
    region = functools.partial(charts.region, solver, z)
    plots = Findings(exhibits=[region, *charts.history(task, modes, targets)])
    return result_of(replace(result, seconds=seconds), plots + findings_of(result))

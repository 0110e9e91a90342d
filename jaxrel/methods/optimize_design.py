"""Minimising an objective while each failure mode meets its target."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from jaxrel.core.checks import fraction, numbers, require
from jaxrel.core.errors import InputError, choose, suggestion
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result, Seconds
from jaxrel.engine.analysis import Analysis, Settings, analysing, index
from jaxrel.engine.autodiff import implicit
from jaxrel.engine.design import charts, search
from jaxrel.engine.design.solver import Solver
from jaxrel.engine.design.space import Space
from jaxrel.engine.design.task import Function, Task
from jaxrel.engine.design.verification import verified
from jaxrel.runtime.precision import float64


def _targets(names: Sequence[str], beta: Any, pf: Any) -> np.ndarray:
    require((beta is None) != (pf is None), "give the target as either beta or pf.")
    given = beta if pf is None else pf
    table = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for name in table.keys() - set(names):
        raise InputError(f"there is no failure mode '{name}'. {suggestion(name, names)}")
    require(len(table) == len(names), f"give a target for each of {', '.join(names)}.")
    return np.array(
        [
            numbers("beta", table[n]) if pf is None else index(fraction("pf", table[n]))
            for n in names
        ]
    )


def optimize_design(
    objective: Function,
    problem: Callable[..., Problem],
    variables: Mapping[str, Any],
    *,
    beta: float | Mapping[str, float] | None = None,
    pf: float | Mapping[str, float] | None = None,
    constraints: Sequence[Function] = (),
    constraint: str = "form",
    optimizer: Any = None,
    samples: int | None = None,
    starts: int | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """The design with the least `objective` at which each failure mode meets its target.

    The answer is a local optimum, and is always checked by independent sampling. A problem with no
    feasible design raises AnalysisError.

    Args:
        objective: A JAX function of the design variables, by name.
        problem: A function of them too, which returns the `Problem` for that design.
        variables: For each, `(low, high)` or `(low, high, start)`: numbers, or arrays.
        beta: The target, or `pf`: one for all the modes, or a dict with one for each.
        constraints: Further functions of the design, each of which must be 0 or more.
        constraint: `form`, or `sampling` to meet the target by the true pf.
        optimizer: An optax optimiser, which works on variables of order 1. By default, SQP.
        samples: For each sampled constraint.
        starts: As in `form`.

    >>> import jaxrel as jr
    >>> def rod(area):
    ...     return jr.Problem(lambda F: 200 - F / area, {"F": jr.Normal(1e4, 1e3)})
    >>> result = jr.optimize_design(lambda area: area, rod, {"area": (10, 100)}, beta=3)
    >>> print(f"{result.design['area']:.2f}")
    65.00
    """
    by_form = choose("constraint", constraint, ("form", "sampling")) == "form"
    require(
        callable(objective) and callable(problem),
        "give the objective and the problem as functions of the design.",
    )
    require(
        optimizer is None or hasattr(optimizer, "update"),
        "give an optax optimiser, as optax.adam(0.05).",
    )
    for name in ("max_seconds", "max_evaluations", "checkpoint"):
        require(settings.get(name) is None, f"an optimisation takes no {name}. Remove it.")
    space, settings["precision"] = Space(variables), "float64"
    with float64():
        first = Analysis(problem(**space.design(space.start)), **settings)
        require(not first.traced, "an optimisation cannot run inside jit, grad or vmap.")
        require(
            bool(first.joint.laws) or first.model.layout.probability,
            "no input is random, so there is no pf to meet.",
        )
        layout = implicit.limit_state(first).layout
        require(
            len(layout.modes) == 1 or bool(layout.counted_modes),
            "there are too many failure modes. Join some with min.",
        )
        targets = _targets(layout.modes, beta, pf)
        samples = samples or int(np.clip(1e10 / first.model.cost, 2**12, 2**17 * len(targets)))
        task = Task(
            objective,
            problem,
            constraints,
            space,
            first.runner,
            seed=first.seed,
            starts=starts,
            samples=samples,
        )
        solver = Solver(task, targets, optimizer)
        z = solver.solve(space.start)
        z, betas = (z, task.by_form(z)[0][solver.modes]) if by_form else solver.by_sampling(z)
        design, spent = space.design(z), first.runner.seconds()
        with analysing(problem(**design), **settings) as last:
            if not search.stationary(*solver.at(z), z):
                last.warn(
                    "The design meets its constraints, but the optimiser stopped short of an "
                    "optimum."
                )
            modes = verified(last, betas, targets, by_form)
            if ends := space.at_bounds(z):
                last.found.notes.append(f"At a bound: {', '.join(ends)}.")
            last.found.rows["Designs tried"] = (
                f"{len(task.history)}, with constraints by {'FORM' if by_form else 'sampling'}"
            )
            last.evaluations += task.sampled_designs * samples
            result = last.result(
                "design",
                design=design,
                objective=float(task.by_form(z)[0][0]),
                modes=modes,
                seed=last.seed,
            )
    seconds = Seconds(spent.compile + result.seconds.compile, spent.run + result.seconds.run)
    feasible = functools.partial(charts.region, task, solver.at, z)
    exhibits = [feasible, *charts.history(task, layout.modes, targets), *result._exhibits]
    return replace(result, seconds=seconds, _exhibits=exhibits)

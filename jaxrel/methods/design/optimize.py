"""Minimising an objective while each failure mode meets its target."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
from scipy.special import ndtr

from jaxrel.core.checks import fraction, numbers, require
from jaxrel.core.errors import AnalysisError, InputError, choose, suggestion
from jaxrel.core.problem import Problem
from jaxrel.core.result import DesignMode, Result, Seconds
from jaxrel.core.summary import number, percent
from jaxrel.methods import design_points, implicit, importance, monte_carlo, sampling
from jaxrel.methods.analysis import Analysis, Settings, analysing, index
from jaxrel.methods.design import charts, search
from jaxrel.methods.design.space import Space
from jaxrel.methods.design.task import OUT_OF_REACH, Function, Task
from jaxrel.methods.sampling import Goal
from jaxrel.runtime.precision import float64

_ROUNDS = 8
_SETTLED = 0.002  # in beta, which is under 1% of pf


class _Terms(NamedTuple):
    """What the optimiser sees is `(values + shift + tilt @ z) / scale`."""

    shift: np.ndarray
    tilt: np.ndarray
    scale: np.ndarray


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


class _Solver:
    def __init__(self, task: Task, targets: np.ndarray, optimizer: Any) -> None:
        self.task, self.targets, self.modes = task, targets, slice(1, 1 + len(targets))
        values, slopes = task.by_form(task.space.start)
        if not np.isfinite(values).all():
            raise AnalysisError(
                "the objective, a constraint or g is NaN at the start. Start elsewhere."
            )
        # A first step then crosses a third of the box.
        scale = np.linalg.norm(np.nan_to_num(slopes), axis=1)
        scale = np.where(scale > 0, scale, np.maximum(np.abs(values), 1e-12))
        scale[0], scale[self.modes] = 3 * scale[0], 1
        self.terms = _Terms(np.zeros(len(values)), np.zeros(slopes.shape), scale)
        self.terms.shift[self.modes] = -targets
        self._optax = optimizer and search.WithOptax(
            optimizer, lambda z, t: (task.values(z) + t.shift + t.tilt @ z) / t.scale, task.runner
        )

    def at(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values, slopes), (shift, tilt, scale) = self.task.by_form(z), self.terms
        # A design at which something is undefined is as bad as can be.
        values = np.where(
            np.isfinite(values),
            (values + shift + tilt @ z) / scale,
            np.append(1e3, np.full(len(scale) - 1, -OUT_OF_REACH)),
        )
        return values, (np.nan_to_num(slopes, posinf=0, neginf=0) + tilt) / scale[:, None]

    def _descend(self, z: np.ndarray) -> np.ndarray:
        return self._optax(self.at, z, self.terms) if self._optax else search.cautious(self.at, z)

    def solve(self, start: np.ndarray) -> np.ndarray:
        z = self._descend(start)
        if search.violation(self.at(z)[0]) > search.SLACK:
            others = np.random.default_rng(0).uniform(size=(4, len(z)))
            z = search.safest(self.at, [z, start, 0 * z + 0.95, 0 * z + 0.05, *others])
            if search.violation(self.at(z)[0]) > search.SLACK:
                values = self.at(z)[0]
                broken = bool((values[self.modes.stop :] < -search.SLACK).any())
                raise AnalysisError(
                    "the problem seems infeasible. The best design found, "
                    f"{number(self.task.space.design(z))}, has beta "
                    f"{number(values[self.modes] + self.targets)} against "
                    f"{number(self.targets)}{', and breaks a constraint' * broken}. Widen the "
                    "bounds, or ease a target or a constraint."
                )
            again = self._descend(z)
            z = again if search.violation(self.at(again)[0]) <= search.SLACK else z
        return z

    def by_sampling(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """FORM guides each step, corrected to the sampled beta and its slope at the last design."""
        for k in range(_ROUNDS + 1):
            (values, slopes), (betas, true_slopes) = self.task.by_form(z), self.task.by_sampling(z)
            matters = (np.abs(betas - self.targets) < 3) | (values[self.modes] - self.targets < 1)
            matters &= np.abs(betas) < 30
            expected = self.at(z)[0][self.modes] + self.targets
            if k == _ROUNDS or (k and np.abs(betas - expected)[matters].max(initial=0) < _SETTLED):
                break
            # Sampled slopes are noisy, so they are taken once and then kept.
            if k < 2:
                self.terms.tilt[self.modes] = (
                    np.nan_to_num(true_slopes - slopes[self.modes]) * matters[:, None]
                )
            offset = betas - values[self.modes] - self.terms.tilt[self.modes] @ z
            self.terms.shift[self.modes] = offset * matters - self.targets
            z = self.solve(z)
        return z, np.where(matters, betas, values[self.modes])


def _verified(
    analysis: Analysis, betas: np.ndarray, targets: np.ndarray, by_form: bool
) -> dict[str, DesignMode]:
    """Each mode's pf from samples that the optimiser never saw."""
    found, layout, modes = design_points.find(analysis), analysis.model.layout, {}
    goal = Goal(int(np.clip(2e10 / analysis.model.cost, 2000, 2**18)), None)
    for k, name in enumerate(layout.modes):
        own = [p.u for p in found.points if p.mode == k] + [
            u for mode, u in found.loose if mode == k
        ]
        flag = 2 + k if layout.counted_modes else 0
        if own and found.at_origin[k] > 0 and min(map(np.linalg.norm, own)) < 25:
            mixture = importance.mixture_over(own)
            totals = importance.run_mixture(analysis, goal, mixture, 9).totals
            sampled = sampling.weighted(totals, flag, np.exp(mixture.log_scale))
        else:
            totals = monte_carlo.run_plain(analysis, goal).totals
            sampled = sampling.binomial(totals.sums["counts"][flag], totals.samples)
        target = float(ndtr(-targets[k]))
        if sampled.ci95[0] > (1.02 if by_form else 1.03) * target:
            remedy = 'Use constraint = "sampling".' if by_form else "Ask for more samples."
            analysis.warn(
                f"The design misses its target for {name}: sampling gives pf "
                f"{number(sampled.pf, 3)}, {percent(sampled.pf / target - 1)} over "
                f"{number(target, 3)}. {remedy}"
            )
        modes[name] = DesignMode(
            beta=float(betas[k]),
            target_pf=target,
            pf_sampled=sampled.pf,
            cov=sampled.cov,
            ci95=sampled.ci95,
        )
    return modes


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
        solver = _Solver(task, targets, optimizer)
        z = solver.solve(space.start)
        z, betas = (z, task.by_form(z)[0][solver.modes]) if by_form else solver.by_sampling(z)
        design, spent = space.design(z), first.runner.seconds()
        with analysing(problem(**design), **settings) as last:
            if not search.stationary(*solver.at(z), z):
                last.warn(
                    "The design meets its constraints, but the optimiser stopped short of an "
                    "optimum."
                )
            modes = _verified(last, betas, targets, by_form)
            if ends := [
                n
                for n, side in zip(
                    np.repeat(list(space.shapes), [int(np.prod(s)) for s in space.shapes.values()]),
                    z,
                    strict=True,
                )
                if not 1e-6 < side < 1 - 1e-6
            ]:
                last.found.notes.append(f"At a bound: {', '.join(dict.fromkeys(ends))}.")
            last.found.rows["Designs tried"] = (
                f"{len(task.history)}, with constraints by {'FORM' if by_form else 'sampling'}"
            )
            last.found.exhibits += [
                *charts.history(task, layout.modes, targets),
                functools.partial(charts.region, task, solver.at, z),
            ]
            last.evaluations += task.sampled_designs * samples
            result = last.result(
                "design",
                design=design,
                objective=float(task.by_form(z)[0][0]),
                modes=modes,
                seed=last.seed,
            )
    seconds = Seconds(spent.compile + result.seconds.compile, spent.run + result.seconds.run)
    return replace(result, seconds=seconds)

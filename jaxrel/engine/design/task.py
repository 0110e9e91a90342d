"""A design problem as compiled functions of the scaled variables."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import InputError
from jaxrel.core.problem import Problem
from jaxrel.engine.analysis import Analysis, start
from jaxrel.engine.answer import reliability_index
from jaxrel.engine.autodiff import sampled
from jaxrel.engine.design import betas
from jaxrel.engine.design.betas import Margins
from jaxrel.engine.design.constraints import Constraint, Function
from jaxrel.engine.design.space import Space
from jaxrel.engine.design_points import fused_search
from jaxrel.engine.design_points.fused_search import SearchPlan
from jaxrel.engine.evaluators.conditions import Logic
from jaxrel.engine.evaluators.limit_state import MOST_FORWARD
from jaxrel.runtime.runner import ByRows, Runner
from jaxrel_kernels.arrays import AnyArray
from jaxrel_kernels.compiling.program import Derivatives

T = TypeVar("T")
# Forward mode compiles much faster, but each design variable adds work for every sample.
_MOST_FORWARD_SAMPLED = 4
_USUAL_PF = 1e-300, 1 - 1e-12  # pf is clipped to this range, so that beta is finite
_USUAL_STEPS = 12  # the typical number of steps in a design point search


class Measures(NamedTuple):
    """The objective, betas and constraints of a design.

    The same class also holds their slopes or their scales.

    Attributes:
        betas: One beta for each failure mode, or a single beta if the system is not a series.
        constraints: The excess of each deterministic constraint.
    """

    objective: AnyArray
    betas: AnyArray
    constraints: AnyArray


class WithSlopes(NamedTuple, Generic[T]):
    """Values and their slopes. The slopes have an extra last axis for the design variables."""

    values: T
    slopes: T


def _with_slopes(function: Callable[[Array], T], z: Array, forward: bool) -> WithSlopes[T]:
    def twice(y: Array) -> tuple[T, T]:
        values = function(y)
        return values, values

    if not forward:
        try:
            slopes, values = jax.jacrev(twice, has_aux=True)(z)
            return WithSlopes(values, slopes)
        except InputError:
            raise
        except ValueError:  # a while loop in the objective has no reverse derivative
            pass
    slopes, values = jax.jacfwd(twice, has_aux=True)(z)
    return WithSlopes(values, slopes)


@dataclass(eq=False)
class Task:
    """The user's functions, and a record of the designs that were tried.

    Attributes:
        first: The analysis of the starting design, from `with_margin`.
        samples: The number of samples for each design that is sampled.
    """

    objective: Function
    problem: Callable[..., Problem]
    constraints: Sequence[Constraint]
    space: Space
    first: Analysis
    starts: int | None
    samples: int
    history: dict[tuple[float, ...], WithSlopes[Measures]] = field(default_factory=dict)
    sampled_designs: int = 0

    @property
    def runner(self) -> Runner:
        return self.first.runner

    def _analysis(self, z: AnyArray, forward: bool) -> Analysis:
        mode = Derivatives.FORWARD if forward else Derivatives.REVERSE
        return start(self.problem(**self.space.design(z)), mode, seed=self.first.seed).with_margin()

    def _deterministic(self, z: AnyArray) -> Measures:
        """Return the objective and the constraints, without the betas."""
        design = self.space.design(z)
        objective = jnp.asarray(self.objective(**design), float)
        if objective.size != 1:
            raise InputError(
                "the objective must return one number. If it has several parts, return their sum."
            )
        constraints = [constraint.excess(design) for constraint in self.constraints]
        return Measures(
            objective.reshape(()), jnp.zeros(0), jnp.concatenate([jnp.zeros(0), *constraints])
        )

    def measures(self, z: AnyArray) -> Measures:
        """Return all the measures, with the betas by FORM. This is for use inside a kernel."""
        found = betas.in_kernel(self._analysis(z, forward=False), self.starts)
        return self._deterministic(z)._replace(betas=found)

    def _deterministic_kernel(self, z: Array) -> WithSlopes[Measures]:
        return _with_slopes(self._deterministic, z, forward=len(z) <= MOST_FORWARD)

    def _margins_kernel(self, z: Array, points: Array, modes: Array) -> tuple[Margins, Logic]:
        """Return the margins and the logic.

        The logic is returned because the conditions of a traced design may differ from those of the
        starting design.
        """
        found: list[Logic] = []
        forward = len(z) + points.shape[1] <= MOST_FORWARD

        def one(u: Array, mode: Array) -> Margins:
            def margin(u: Array, z: Array) -> tuple[Array, Array]:
                evaluator, logic = self._analysis(z, forward).searchable()
                found.append(logic)
                g = fused_search.differentiable(evaluator).limit.margin(u, mode)
                return g, g

            derivative = jax.jacfwd if forward else jax.grad
            (by_u, by_design), g = derivative(margin, (0, 1), has_aux=True)(u, z)
            return Margins(g, by_u, by_design)

        return jax.vmap(one)(points, modes), found[0]

    def _sampling_kernel(self, z: Array) -> WithSlopes[AnyArray]:
        forward = len(z) <= _MOST_FORWARD_SAMPLED

        def sampled_betas(z: Array) -> AnyArray:
            analysis = self._analysis(z, forward)
            figures = sampled.about_design_points(analysis, self.samples, self.starts).figures
            pf = [mode.pf for mode in figures.modes.values()] if figures.modes else [figures.pf]
            return reliability_index(jnp.clip(jnp.stack(pf), *_USUAL_PF))

        return _with_slopes(sampled_betas, z, forward)

    def _kernel(self, runs: int) -> ByRows[tuple[Margins, Logic]]:
        plan = fused_search.plan_for(self.first.searchable(), self.starts)
        size = min(plan.logic.count * plan.starts, plan.chunk)
        return self.runner.by_rows(
            self._margins_kernel, self.space.start, *self._lane, size=size, runs=runs
        )

    @property
    def _lane(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((1, self.first.joint.dimension)), np.zeros(1, int)

    @functools.cached_property
    def _plan(self) -> SearchPlan:
        _, logic = self._kernel(runs=_USUAL_STEPS)(*self._lane)
        return fused_search.plan_for(self.first.searchable()._replace(logic=logic), self.starts)

    @functools.cached_property
    def is_equality(self) -> np.ndarray:
        """Whether each element of `Measures.constraints` is an equality."""
        design = self.space.design(self.space.start)
        sizes = [jax.eval_shape(each.excess, design).size for each in self.constraints]
        return np.repeat(np.array([each.is_equality for each in self.constraints], bool), sizes)

    def at_each(self, designs: np.ndarray) -> list[WithSlopes[Measures]]:
        """Return the measures and slopes of each design, with the betas by FORM."""
        runner, runs = self.runner, _USUAL_STEPS * len(designs)
        kernel = self._kernel(runs)
        rest = runner.ready(self._deterministic_kernel, self.space.start, runs=len(designs))

        def linearised(z: np.ndarray, points: np.ndarray, modes: np.ndarray) -> Margins:
            return replace(kernel, fixed=z)(points, modes, threads=1)[0]

        found = []
        for z, own, slopes in zip(
            designs,
            *betas.by_steps(linearised, designs, self._plan, self.first.joint.dimension),
            strict=True,
        ):
            others = rest.call(z)
            found.append(
                WithSlopes(others.values._replace(betas=own), others.slopes._replace(betas=slopes))
            )
        return found

    def by_form(self, z: np.ndarray) -> WithSlopes[Measures]:
        if tuple(z) not in self.history:
            (self.history[tuple(z)],) = self.at_each(np.array([z], float))
        return self.history[tuple(z)]

    def by_sampling(self, z: np.ndarray) -> WithSlopes[AnyArray]:
        """Return each mode's beta by importance sampling.

        Every design uses the same random numbers.
        """
        self.sampled_designs += 1
        return self.runner.call(self._sampling_kernel, z)

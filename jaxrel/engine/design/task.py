"""A design problem as compiled functions of the scaled variables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import InputError
from jaxrel.core.problem import Problem
from jaxrel.engine.analysis import Analysis, start
from jaxrel.engine.answer import reliability_index
from jaxrel.engine.autodiff import implicit, sampled
from jaxrel.engine.design.space import Space
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.arrays import AnyArray
from jaxrel_kernels.compiling.program import Derivatives

T = TypeVar("T")
Function: TypeAlias = Callable[..., ArrayLike]
OUT_OF_REACH = 40.0  # the beta of a mode whose pf underflows
_MOST_FORWARD = 4  # variables for forward derivatives, which compile far sooner
_USUAL_PF = 1e-300, 1 - 1e-12  # within these, beta is finite
_USUAL_DESIGNS = 10  # for the choice of a build, before their number is known


class Measures(NamedTuple):
    """What is known of a design: or, in the same shape, the slopes or the scales of that.

    Attributes:
        betas: One for each failure mode.
        constraints: The deterministic ones, each of which must be 0 or more.
    """

    objective: AnyArray
    betas: AnyArray
    constraints: AnyArray


class WithSlopes(NamedTuple, Generic[T]):
    """Slopes have the design variables along a further, last axis."""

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
        samples: For each sampled design.
        is_forward: Whether all derivatives are taken in forward mode.
    """

    objective: Function
    problem: Callable[..., Problem]
    constraints: Sequence[Function]
    space: Space
    runner: Runner
    seed: int
    starts: int | None
    samples: int
    uses_optax: bool
    history: dict[tuple[float, ...], WithSlopes[Measures]] = field(default_factory=dict)
    sampled_designs: int = 0

    @property
    def is_forward(self) -> bool:
        return len(self.space.start) <= _MOST_FORWARD

    def _analysis(self, z: Array) -> Analysis:
        is_forward = self.is_forward and not self.uses_optax
        mode = Derivatives.FORWARD if is_forward else Derivatives.REVERSE
        return start(self.problem(**self.space.design(z)), mode, seed=self.seed).with_margin()

    def measures(self, z: Array) -> Measures:
        """With each beta by FORM. This is for use inside a kernel."""
        design, analysis = self.space.design(z), self._analysis(z)
        limit, points = (
            implicit.differentiable(analysis).limit,
            implicit.find(analysis, self.starts),
        )
        objective = jnp.asarray(self.objective(**design), float)
        if objective.size != 1:
            raise InputError("the objective must be one number. Sum its parts.")
        constraints = [jnp.ravel(constraint(**design)) for constraint in self.constraints]
        return Measures(
            objective.reshape(()),
            analysis.runner.call(implicit.reach, limit, points, OUT_OF_REACH),
            jnp.concatenate([jnp.zeros(0), *constraints]),
        )

    def _sampled_betas(self, z: Array) -> Array:
        figures = sampled.about_design_points(self._analysis(z), self.samples, self.starts).figures
        pf = [mode.pf for mode in figures.modes.values()] if figures.modes else [figures.pf]
        return reliability_index(jnp.clip(jnp.stack(pf), *_USUAL_PF))

    def _form_kernel(self, z: Array) -> WithSlopes[Measures]:
        return _with_slopes(self.measures, z, self.is_forward)

    def _sampling_kernel(self, z: Array) -> WithSlopes[AnyArray]:
        return _with_slopes(self._sampled_betas, z, self.is_forward)

    def look(self, z: np.ndarray) -> WithSlopes[Measures]:
        """As `by_form`, without a record."""
        return self.runner.call(self._form_kernel, np.array(z, float), runs=_USUAL_DESIGNS)

    def by_form(self, z: np.ndarray) -> WithSlopes[Measures]:
        if tuple(z) not in self.history:
            self.history[tuple(z)] = self.look(z)
        return self.history[tuple(z)]

    def by_sampling(self, z: np.ndarray) -> WithSlopes[AnyArray]:
        """Each mode's beta by importance sampling, always on the same random numbers."""
        self.sampled_designs += 1
        return self.runner.call(self._sampling_kernel, z)

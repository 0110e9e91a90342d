"""A design problem as compiled functions of the scaled variables."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import InputError
from jaxrel.core.problem import Problem
from jaxrel.engine.analysis import Analysis, index
from jaxrel.engine.autodiff import implicit, traced
from jaxrel.engine.design.space import Space
from jaxrel.engine.sampling.driver import Goal
from jaxrel.runtime.runner import Runner

Function = Callable[..., Any]
OUT_OF_REACH = 40.0
_FORWARD = 4  # the most variables for forward derivatives, which compile far sooner


def _with_slopes(function: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    def twice(y: Array) -> tuple[Array, Array]:
        return (function(y),) * 2

    if len(z) > _FORWARD:
        try:
            return jax.jacrev(twice, has_aux=True)(z)[::-1]
        except InputError:
            raise
        except ValueError:  # a while loop has no reverse derivative
            pass
    slopes, values = jax.jacfwd(twice, has_aux=True)(z)
    return values, slopes


class Task:
    """Its values are the objective, each mode's beta, and then the deterministic constraints."""

    def __init__(
        self,
        objective: Function,
        problem: Callable[..., Problem],
        constraints: Sequence[Function],
        space: Space,
        runner: Runner,
        **options: Any,
    ) -> None:
        self.objective = objective
        self.problem = problem
        self.constraints = constraints
        self.space = space
        self.runner = runner
        self.options = options
        self.history: dict[tuple[float, ...], np.ndarray] = {}  # the values of each design tried
        self._by_form = functools.partial(_with_slopes, self.values)
        self._by_sampling = functools.partial(_with_slopes, self._sampled)
        for kernel, name in ((self._by_form, "design"), (self._by_sampling, "design_sampled")):
            kernel.__name__ = name  # type: ignore[attr-defined]
        self._last: tuple[bytes, Any] = (b"", None)
        self.sampled_designs = 0

    def _analysis(self, z: Array) -> Analysis:
        return Analysis(self.problem(**self.space.design(z)), seed=self.options["seed"])

    def values(self, z: Array) -> Array:
        design, analysis = self.space.design(z), self._analysis(z)
        betas = implicit.reach(analysis, self.options["starts"], OUT_OF_REACH)
        cost = jnp.asarray(self.objective(**design))
        if cost.size != 1:
            raise InputError("the objective must be one number. Sum its parts.")
        return jnp.concatenate(
            [cost.ravel(), betas, *(jnp.ravel(c(**design)) for c in self.constraints)]
        )

    def _sampled(self, z: Array) -> Array:
        fields = traced.sample(
            self._analysis(z), Goal(self.options["samples"], None), True, self.options["starts"]
        )
        pf = [mode.pf for mode in fields["modes"].values()] if fields["modes"] else [fields["pf"]]
        return index(jnp.clip(jnp.stack(pf), 1e-300, 1 - 1e-12))

    def by_form(self, z: np.ndarray, recorded: bool = True) -> tuple[np.ndarray, np.ndarray]:
        if z.tobytes() != self._last[0]:
            self._last = z.tobytes(), self.runner.call(self._by_form, np.array(z, float), runs=10)
            if recorded:
                self.history[tuple(z)] = self._last[1][0]
        return self._last[1]

    def by_sampling(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each mode's beta by importance sampling, always on the same random numbers."""
        self.sampled_designs += 1
        return self.runner.call(self._by_sampling, z)

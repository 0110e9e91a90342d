"""Scaling a design task, and steering an optimiser to targets by FORM or by sampling."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxrel.core.errors import AnalysisError
from jaxrel.core.summary import number
from jaxrel.engine.design import search
from jaxrel.engine.design.betas import OUT_OF_REACH
from jaxrel.engine.design.lagrangian import AugmentedLagrangian
from jaxrel.engine.design.search import Scaled
from jaxrel.engine.design.task import Measures, Task, WithSlopes
from jaxrel_kernels.arrays import AnyArray, namespace

if TYPE_CHECKING:
    import optax

_ROUNDS = 8  # of sampling
_ROUNDS_WITH_SLOPES = 2  # sampled slopes are noisy, so they are taken early and then kept
_SETTLED = 0.002  # in beta, which is under 1% of pf
# A mode is sampled in earnest if its beta is this near its target, by sampling or by FORM.
_NEAR_BY_SAMPLING, _NEAR_BY_FORM, _MOST_SAMPLED = 3, 1, 30
_STEPS_ACROSS = 3  # a first step crosses a third of the box
_LEAST_SCALE = 1e-12
_WORST_OBJECTIVE = 1e3  # scaled, for a design at which it is undefined
_RANDOM_STARTS, _NEAR_BOUNDS = 4, 0.05  # for a search for any feasible design


class _Scaling(NamedTuple):
    """From `Measures` to what the optimiser sees. `shift + tilt @ z` is added to the betas."""

    objective: float
    constraints: np.ndarray
    shift: np.ndarray
    tilt: np.ndarray

    def values(self, measures: Measures, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The objective, and all the constraints."""
        limits = [
            measures.betas + self.shift + self.tilt @ z,
            measures.constraints / self.constraints,
        ]
        return measures.objective / self.objective, namespace(*limits).concatenate(limits)


def _scale(values: AnyArray, slopes: AnyArray) -> np.ndarray:
    steepness = np.linalg.norm(np.nan_to_num(slopes), axis=-1)
    return np.where(steepness > 0, steepness, np.maximum(np.abs(values), _LEAST_SCALE))


class Solver:
    def __init__(
        self, task: Task, targets: np.ndarray, optimizer: "optax.GradientTransformation | None"
    ) -> None:
        self.task, self.targets = task, targets
        values, slopes = task.by_form(task.space.start)
        if not all(np.isfinite(value).all() for value in values):
            raise AnalysisError(
                "the objective, a constraint or g is NaN at the start. Start elsewhere."
            )
        self._scaling = _Scaling(
            objective=_STEPS_ACROSS * float(_scale(values.objective, slopes.objective)),
            constraints=_scale(values.constraints, slopes.constraints),
            shift=-targets,
            tilt=np.zeros(slopes.betas.shape),
        )
        self._lagrangian = None
        if optimizer is not None:
            self._lagrangian = AugmentedLagrangian[_Scaling](
                optimizer, lambda z, scaling: scaling.values(task.measures(z), z), task.runner
            )

    def scaled(self, found: WithSlopes[Measures], z: np.ndarray) -> Scaled:
        """A design at which something is undefined is as bad as can be."""
        scaling, (objective, constraints) = self._scaling, self._scaling.values(found.values, z)
        slopes = jax.tree.map(lambda a: np.nan_to_num(a, posinf=0, neginf=0), found.slopes)
        return Scaled(
            float(objective) if np.isfinite(objective) else _WORST_OBJECTIVE,
            slopes.objective / scaling.objective,
            np.where(np.isfinite(constraints), constraints, -OUT_OF_REACH),
            np.vstack(
                [slopes.betas + scaling.tilt, slopes.constraints / scaling.constraints[:, None]]
            ),
        )

    def at(self, z: np.ndarray) -> Scaled:
        return self.scaled(self.task.by_form(z), z)

    def _corrected_betas(self, z: np.ndarray) -> np.ndarray:
        return self.at(z).constraints[: len(self.targets)] + self.targets

    def _descend(self, z: np.ndarray) -> np.ndarray:
        if self._lagrangian:
            return self._lagrangian(self.at, z, self._scaling)
        return search.cautious(self.at, z)

    def _infeasible(self, z: np.ndarray) -> AnalysisError:
        others = self.at(z).constraints[len(self.targets) :]
        also = ", and breaks a constraint" if (others < -search.SLACK).any() else ""
        return AnalysisError(
            "the problem seems infeasible. The best design found, "
            f"{number(self.task.space.design(z))}, has beta {number(self._corrected_betas(z))} "
            f"against {number(self.targets)}{also}. Widen the bounds, or ease a target or a "
            "constraint."
        )

    def solve(self, start: np.ndarray) -> np.ndarray:
        z = self._descend(start)
        if self.at(z).is_feasible:
            return z
        corners = [np.full(len(z), 1 - _NEAR_BOUNDS), np.full(len(z), _NEAR_BOUNDS)]
        others = np.random.default_rng(0).uniform(size=(_RANDOM_STARTS, len(z)))
        z = search.safest(self.at, [z, start, *corners, *others])
        if not self.at(z).is_feasible:
            raise self._infeasible(z)
        again = self._descend(z)
        return again if self.at(again).is_feasible else z

    def by_sampling(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The design and its betas. FORM guides each step, corrected by sampling at the last."""
        for k in range(_ROUNDS + 1):
            form, (betas, slopes) = self.task.by_form(z), self.task.by_sampling(z)
            matters = np.abs(betas - self.targets) < _NEAR_BY_SAMPLING
            matters |= form.values.betas - self.targets < _NEAR_BY_FORM
            matters &= np.abs(betas) < _MOST_SAMPLED
            surprise = np.abs(betas - self._corrected_betas(z))[matters].max(initial=0)
            if k == _ROUNDS or (k > 0 and surprise < _SETTLED):
                break
            tilt = self._scaling.tilt
            if k < _ROUNDS_WITH_SLOPES:
                tilt = np.where(matters[:, None], np.nan_to_num(slopes - form.slopes.betas), 0)
            offset = np.where(matters, betas - form.values.betas - tilt @ z, 0)
            self._scaling = self._scaling._replace(shift=offset - self.targets, tilt=tilt)
            z = self.solve(z)
        return z, np.where(matters, betas, form.values.betas)

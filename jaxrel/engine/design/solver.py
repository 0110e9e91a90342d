"""Scales a design task, and drives an optimiser to meet the targets by FORM or by sampling."""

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

_ROUNDS = 8  # the most rounds of correction by sampling
_ROUNDS_WITH_SLOPES = 2  # sampled slopes are noisy, so they are fixed after these first rounds
_SETTLED = 0.002  # a change in beta this small changes pf by less than 1%
# Sampling corrects a mode only if its beta, by sampling or by FORM, is this near its target.
_NEAR_BY_SAMPLING, _NEAR_BY_FORM, _MOST_SAMPLED = 3, 1, 30
_STEPS_ACROSS = 3  # a first step crosses a third of the box
_LEAST_SCALE = 1e-12
_WORST_OBJECTIVE = 1e3  # the scaled objective of a design at which the objective is undefined
# A search for any feasible design starts from the best few of some random designs.
_RANDOM_STARTS, _SCREENED, _NEAR_BOUNDS = 6, 48, 0.05
# The allowed shortfall in a beta, and in any other constraint as a share of its scale.
_BETA_TOLERANCE, _TOLERANCE = 1e-3, 1e-6


class _Scaling(NamedTuple):
    """Converts `Measures` to the optimiser's values. `shift + tilt @ z` is added to the betas."""

    objective: float
    shift: np.ndarray
    tilt: np.ndarray

    def values(self, measures: Measures, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the scaled objective and all the constraints."""
        limits = [measures.betas + self.shift + self.tilt @ z, measures.constraints]
        return measures.objective / self.objective, namespace(*limits).concatenate(limits)


def _scale(values: AnyArray, slopes: AnyArray) -> np.ndarray:
    steepness = np.linalg.norm(np.nan_to_num(slopes), axis=-1)
    return np.where(steepness > 0, steepness, np.maximum(np.abs(values), _LEAST_SCALE))


def _is_defined(found: WithSlopes[Measures]) -> bool:
    return all(np.isfinite(value).all() for value in found.values)


def _other_starts(size: int) -> list[np.ndarray]:
    diagonal = [np.full(size, share) for share in (0.5, 1 - _NEAR_BOUNDS, _NEAR_BOUNDS)]
    return [*diagonal, *np.random.default_rng(0).uniform(size=(_SCREENED, size))]


class Solver:
    """Solves a design task.

    `start` is the user's starting design, or another design if a value is undefined at the user's.
    """

    def __init__(
        self, task: Task, targets: np.ndarray, optimizer: "optax.GradientTransformation | None"
    ) -> None:
        self.task, self.targets = task, targets
        starts = [task.space.start, *_other_starts(len(task.space.start))]
        start = next((z for z in starts if _is_defined(task.by_form(z))), None)
        if start is None:
            raise AnalysisError(
                "the objective, a constraint or g is NaN at every design that was tried. Check "
                "these functions and the bounds of the design variables."
            )
        self.start, (values, slopes) = start, task.by_form(start)
        self._scaling = _Scaling(
            objective=_STEPS_ACROSS * float(_scale(values.objective, slopes.objective)),
            shift=-targets,
            tilt=np.zeros(slopes.betas.shape),
        )
        self._lagrangian = None
        if optimizer is not None:
            self._lagrangian = AugmentedLagrangian[_Scaling](
                optimizer, lambda z, scaling: scaling.values(task.measures(z), z), task.runner
            )

    def scaled(self, found: WithSlopes[Measures], z: np.ndarray) -> Scaled:
        """Return the scaled values. Undefined values are replaced by very bad ones."""
        scaling, (objective, constraints) = self._scaling, self._scaling.values(found.values, z)
        slopes = jax.tree.map(lambda a: np.nan_to_num(a, posinf=0, neginf=0), found.slopes)
        own = np.nan_to_num(found.values.constraints, posinf=1, neginf=1)
        scales = _scale(own, slopes.constraints * self.task.space.sizes(z))
        ones = np.ones(len(self.targets))
        return Scaled(
            float(objective) if np.isfinite(objective) else _WORST_OBJECTIVE,
            slopes.objective / scaling.objective,
            np.where(
                np.isfinite(constraints),
                constraints,
                -OUT_OF_REACH * np.r_[ones, np.maximum(scales, 1)],
            ),
            np.vstack([slopes.betas + scaling.tilt, slopes.constraints]),
            is_equality=np.r_[ones == 0, self.task.is_equality],
            scales=np.r_[ones, scales],
            tolerances=np.r_[_BETA_TOLERANCE * ones, _TOLERANCE * scales],
        )

    def at(self, z: np.ndarray) -> Scaled:
        return self.scaled(self.task.by_form(z), z)

    def _corrected_betas(self, z: np.ndarray) -> np.ndarray:
        return self.at(z).constraints[: len(self.targets)] + self.targets

    def _descend(self, z: np.ndarray) -> np.ndarray:
        if not self._lagrangian:
            return search.cautious(self.at, z)
        z = self._lagrangian(self.at, z, self._scaling)
        return search.restored(self.at, z) if self.at(z).violation < search.NEARLY else z

    def _infeasible(self, z: np.ndarray) -> AnalysisError:
        design, also = self.task.space.design(z), ""
        broken, first = self.at(z).violations[len(self.targets) :] > 1, 0
        for constraint in self.task.constraints:
            own = constraint.at(design)
            if broken[first : (first := first + np.size(own.slack))].any():
                sides = f"{number(own.value)} against {number(own.limit)}, its limit"
                also += f" It breaks {constraint.name}: {sides}."
        return AnalysisError(
            "the problem seems infeasible: no design was found that meets every target and "
            f"constraint. The best design found is {number(design)}. It has beta "
            f"{number(self._corrected_betas(z))} against a target of "
            f"{number(self.targets)}.{also} Widen the bounds, or relax a target or a constraint."
        )

    def _promising_starts(self) -> list[np.ndarray]:
        """Return starts for finding a feasible design.

        They do not depend on the user's start, so that start cannot decide whether the problem is
        called infeasible.
        """
        starts = _other_starts(len(self.start))
        found = map(self.scaled, self.task.at_each(np.array(starts)), starts)
        worst = [(each.violations * each.tolerances / each.scales).max() for each in found]
        return [*starts[:3], *(starts[k] for k in np.argsort(worst)[:_RANDOM_STARTS] if k >= 3)]

    def solve(self, start: np.ndarray) -> np.ndarray:
        z = self._descend(start)
        if self.at(z).is_feasible:
            return z
        z = search.safest(self.at, [z, start])
        if not self.at(z).is_feasible:
            z = search.safest(self.at, [*self._promising_starts(), z])
        if not self.at(z).is_feasible:
            raise self._infeasible(z)
        again = self._descend(z)
        return again if self.at(again).is_feasible else z

    def by_sampling(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the design and its betas, with the targets met by sampling.

        FORM guides each round, with a correction from sampling at the previous design.
        """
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

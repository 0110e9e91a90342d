"""Scaling a design task, and steering an optimiser to targets by FORM or by sampling."""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.errors import AnalysisError
from jaxrel.core.summary import number
from jaxrel.engine.design import search
from jaxrel.engine.design.task import OUT_OF_REACH, Task

_ROUNDS = 8
_SETTLED = 0.002  # in beta, which is under 1% of pf


class _Terms(NamedTuple):
    """What the optimiser sees is `(values + shift + tilt @ z) / scale`."""

    shift: np.ndarray
    tilt: np.ndarray
    scale: np.ndarray


class Solver:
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

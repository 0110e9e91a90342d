"""The lives of many sites: of all of them, or of only those that can be among the shortest."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.models.strain_life import bounds
from jaxrel.models.strain_life.damage import Damage, Lives

# Sites in one call. A history takes more memory, and a list of steps takes more time.
_SIMPLE_PIECE, _HISTORY_PIECE, _STEPS_PIECE = 1024, 256, 128
_FIRST_TRIED = 512  # sites whose exact lives set the first limit for the bounds
_FEW = 8192  # for up to this many sites with one tensor each, a bound saves no time
_FEW_WITH_STEPS = 1024


def lives_kernel(fixed: tuple[Damage, Inputs], tensors: Array) -> Lives:
    damage, x = fixed
    return damage.lives(x, tensors)


def constants_of(x: Inputs) -> Inputs:
    return {name: np.float64(value) for name, value in x.items() if name != "cycles"}


def _piece(damage: Damage, tensors: np.ndarray) -> int:
    if tensors.shape[1] > 1:
        return _STEPS_PIECE
    return _SIMPLE_PIECE if damage.loops is None else _HISTORY_PIECE


def lives(damage: Damage, x: Inputs, tensors: np.ndarray, runner: KernelRunner) -> Lives:
    size = _piece(damage, tensors)
    return runner.rows(lives_kernel, (damage, constants_of(x)), tensors, size=size, fast_math=True)


@dataclass
class LazyLives:
    """Computes each site's life when it is first needed.

    Until then the site has an infinite life and no stress. If any life is below its `bound`, the
    bounds are not trusted, and every site is computed.
    """

    damage: Damage
    x: Inputs
    tensors: np.ndarray
    runner: KernelRunner

    def __post_init__(self) -> None:
        count, steps, _ = self.tensors.shape
        self.known = np.zeros(count, bool)
        empty: list[Any] = [np.full(count, np.inf), *np.zeros((2, count)), np.zeros((count, 3))]
        self._lives, self.bound = Lives(*empty), np.full(count, -np.inf)
        if count <= (_FEW if steps == 1 else _FEW_WITH_STEPS):
            self.of_all()
        else:
            bound_of = bounds.of_one_tensor if steps == 1 else bounds.of_steps
            self.bound = bound_of(self.damage, constants_of(self.x), self.tensors, self.runner)

    def including(self, sites: np.ndarray) -> Lives:
        new = sites[~self.known[sites]]
        if not len(new):
            return self._lives
        found = lives(self.damage, self.x, self.tensors.take(new, axis=0), self.runner)
        for whole, part in zip(self._lives, found, strict=True):
            whole[new] = part
        self.known[new] = True
        is_sound = (found.log_life >= self.bound[new]).all()
        return self._lives if is_sound else self.of_all()

    def of_all(self) -> Lives:
        return self.including(np.flatnonzero(~self.known))

    def least(self) -> np.ndarray:
        """The logarithm of each life where it is known, and otherwise its bound."""
        return np.where(self.known, self._lives.log_life, self.bound)

    def likeliest(self, count: int) -> np.ndarray:
        """The sites that may have the shortest lives, in no order."""
        return np.argpartition(self.least(), min(count, len(self.known)) - 1)[:count]

    def shortest(self, count: int = 1, within: float = 1.0) -> Lives:
        """Lives that are exact for the `count` shortest, and `within` a factor of the shortest."""
        if self.known.sum() < count:
            self.including(self.likeliest(max(count, _FIRST_TRIED)))
        if self.known.all():
            return self._lives
        logs = np.sort(self._lives.log_life[self.known])
        limit = max(logs[count - 1], logs[0] + math.log(within))
        return self.including(np.flatnonzero(~(self.bound > limit)))

    def in_order(self, count: int) -> np.ndarray:
        """The `count` sites of shortest life, the shortest first."""
        logs, known = self.shortest(count).log_life, np.flatnonzero(self.known)
        return known[np.argsort(logs[known])[:count]]

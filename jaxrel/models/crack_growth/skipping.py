"""Which lives are grown cycle by cycle, how many blocks the others skip, and the error of that."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.core.summary import number, percent
from jaxrel.models.crack_growth import merging, ordered
from jaxrel.models.crack_growth.crack import Setting
from jaxrel.models.crack_growth.levels import Levels
from jaxrel.models.crack_growth.ordered import BLENDED, NODES, Order
from jaxrel.models.crack_growth.steps import Steps

FEW, _FEW_RETARDED = 20, 100  # blocks. Without its order, a life may be one block off
_THINNED, _PARTS_A_NODE, _EVERY_CYCLE = 8192, 8, 2**14  # steps of a block, and of a run
_MOST_STEPS, _CHECKED_STEPS = 1e8, 2**19  # of a life, if no block is to be skipped, and in a check
_FINER, _MOST_NODES = 4, 384
_GOOD_ENOUGH, _TOLERABLE = 0.005, 0.01  # relative errors in life
_FAR_TOO_LONG = 30  # times the required life


@dataclass(frozen=True, eq=False)
class Sequence:
    """The `runs` of a block. If it `skips`, a long life is not grown cycle by cycle."""

    setting: Setting
    runs: Steps
    skips: bool
    is_spectrum: bool

    def order(self, nodes: int | None = None, exact_steps: float = 0.0) -> Order:
        """A life of up to `exact_steps` is grown cycle by cycle too."""
        setting = replace(self.setting, nodes=nodes or self.setting.nodes)
        if not self.skips:
            steps, exact_steps = self.runs.split(_EVERY_CYCLE), _MOST_STEPS
        elif setting.retardation:
            steps = self.runs.split(_PARTS_A_NODE * (setting.nodes or NODES))
        else:
            steps = self.runs.thinned(_THINNED)
        few: float = _FEW_RETARDED if setting.retardation else FEW
        # Levels are often listed by size, so the highest may really come at any time.
        if is_doubtful := self.is_spectrum and self.skips and not setting.retardation:
            steps = steps._replace(tops=np.full(len(steps.tops), steps.tops.max()))
        few = max(few, exact_steps / len(steps.counts) / BLENDED)
        return Order(setting, steps, few, is_doubtful)


def _lives(
    levels: Levels, inputs: Inputs, *, sequence: Sequence, nodes: int | None, most: float
) -> Array:
    order = sequence.order(nodes, most)
    return jax.vmap(lambda x: ordered.grown(order, levels, x).growth.life)(inputs)


class _Choice(NamedTuple):
    nodes: int
    error: float


@dataclass(frozen=True)
class Skipping:
    """Chooses the nodes for retardation. `inputs` are scenarios, stacked, with the means first."""

    sequence: Sequence
    levels: Levels
    inputs: Inputs
    runner: KernelRunner

    def _lives(self, nodes: int, most: float = 0.0) -> np.ndarray:
        inputs = {name: values for name, values in self.inputs.items() if name != "cycles"}
        options = {"sequence": self.sequence, "nodes": nodes, "most": most}
        size = len(inputs["a0"])
        lives = self.runner.rows(_lives, self.levels, inputs, size=size, fast_math=True, **options)
        matters = lives < _FAR_TOO_LONG * np.maximum(self.inputs.get("cycles", 0), lives[0])
        return np.where(matters, lives, np.inf)

    @functools.cached_property
    def choice(self) -> _Choice:
        given = self.sequence.setting.nodes
        if not self.sequence.skips:
            return _Choice(given or NODES, 0.0)
        nodes = given or NODES
        while True:
            exact = self._lives(_FINER * nodes, _CHECKED_STEPS)
            error = merging.difference(self._lives(nodes), exact)
            if given or abs(error) <= _GOOD_ENOUGH or nodes >= _MOST_NODES:
                return _Choice(nodes, error)
            nodes *= _FINER

    def _without(self) -> float:
        """The life at the means with no retardation."""
        plain = replace(self.sequence, setting=replace(self.sequence.setting, retardation=None))
        means = {name: values[:1] for name, values in self.inputs.items()}
        lives = self.runner.call(_lives, self.levels, means, sequence=plain, nodes=None, most=0.0)
        return float(lives[0])

    def findings(self) -> Findings:
        without = self._without()
        name, error = str(self.sequence.setting.retardation).title(), self.choice.error
        found = note(
            f"Growth is retarded by {name}'s rule. The life is very sensitive to its constants, "
            "so take them from tests under a similar spectrum."
        )
        if "zone_factor" not in self.inputs:
            found += note("The plastic zone is that of plane strain, which retards the least.")
        found += Findings(
            rows={"Without retardation": f"life = {number(without)} at the mean inputs"},
            details={"life_without_retardation": without},
        )
        found += Findings(details={"skipping_error": error} if self.sequence.skips else {})
        if abs(error) > _TOLERABLE:
            found += warning(
                f"With blocks skipped, a computed life was {percent(abs(error))} too "
                f"{'long' if error > 0 else 'short'}. Raise `nodes`, or set skip_blocks = false."
            )
        return found

"""The errors from merging a history's loops, and from evaluating only a few sites."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxrel.core.findings import Findings, warning
from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.core.summary import percent
from jaxrel.models.strain_life.damage import NO_STRESS, Damage, Lives, von_mises
from jaxrel.models.strain_life.lives import LazyLives, constants_of
from jaxrel.models.strain_life.memory import Memory
from jaxrel.part.sites import Sites

_TOLERABLE = 0.01  # relative error in life
_BUDGET = 4e6  # evaluations of one cycle at one site; this many take a second or two
_COST_OF_A_STEP = 20  # in the unit of _BUDGET
_PIECE = 2**14
Fixed = tuple[Damage, Inputs, Array]


def _reliefs(fixed: Fixed, branches: Array) -> Array:
    damage, x, tensor = fixed
    return damage.relief(abs(x["load"]) * branches * von_mises(tensor), x)


def _log_lives(fixed: Fixed, ranges: Array, means: Array) -> Array:
    damage, x, tensor = fixed
    swings = damage.swings(x, von_mises(tensor), ranges)
    return damage.each_cycle(x, tensor, swings, x["load"] * means[:, None])[0][:, 0]


def _largest(errors: Sequence[float]) -> float:
    """The largest error, with its sign.

    It skips NaN, which inputs such as a negative modulus give.
    """
    return max((float(e) for e in errors if not np.isnan(e)), key=abs, default=0.0)


def _lost_by(kept: np.ndarray, each: Lives) -> float:
    """The relative overestimate of the life if only the sites `kept` are evaluated."""
    return float(np.expm1(each.log_life[kept].min() - each.log_life.min()))


class Trial(NamedTuple):
    sites: Sites
    damage: Damage
    runner: KernelRunner

    def _affordable(self, memory: Memory | None) -> int:
        """How many sets of inputs to try in addition to the means."""
        count, steps, _ = self.sites.tensors.shape
        cost = count if steps == 1 else count * steps * _COST_OF_A_STEP
        if memory and self.damage.loops:
            cost = count * len(self.damage.loops.ranges) + len(memory.origins)
        return max(int(_BUDGET // cost), 1)

    def _merging_error(self, memory: Memory, x: Inputs, each: Lives) -> float:
        """The relative error in life at the worst site, against the sum over every loop."""
        site, (ranges, _, counts) = each.log_life.argmin(), memory.counted.cycles()
        if each.amplitude[site] <= NO_STRESS:
            return 0.0
        alone = Damage(None, self.damage.neuber, self.damage.max_shear)
        fixed = alone, constants_of(x), self.sites.tensors[site].T
        reliefs = self.runner.rows(_reliefs, fixed, memory.branches, size=_PIECE, fast_math=True)
        means = memory.means(np.asarray(reliefs))
        logs = self.runner.rows(_log_lives, fixed, ranges, means, size=_PIECE, fast_math=True)
        return float(np.expm1(each.log_life[site] + logsumexp(-logs, b=counts / counts.sum())))

    def _merging(self, memory: Memory, tried: list[tuple[Inputs, Lives]]) -> Findings:
        error = _largest([self._merging_error(memory, x, each) for x, each in tried])
        findings = Findings(details={"history_error": error})
        every, few = (
            len(memory.counted.counts),
            len(self.damage.loops.ranges if self.damage.loops else ()),
        )
        if abs(error) > 1e-9:
            row = f"{every:,} merged into {few:,}; life is within {percent(abs(error))}"
            findings += Findings(rows={"Loops": row})
        if abs(error) > _TOLERABLE:
            findings += warning(
                "Compared with the sum over every loop of the history, a computed life was "
                f"{percent(abs(error))} too {'long' if error > 0 else 'short'}. Allow for "
                "this error in `cycles`."
            )
        return findings

    def _screening(self, kept: np.ndarray, tried: list[tuple[Inputs, Lives]]) -> Findings:
        error = _largest([_lost_by(kept, each) for _, each in tried])
        findings = Findings(details={"screening_error": error})
        if error > _TOLERABLE:
            findings += warning(
                f"Each sample is evaluated at the {len(set(kept))} worst nodes only. Under some "
                f"inputs another node fails first, and the life was {percent(error)} too long. "
                "So pf may be too low. Run a separate study for each sign of the load, or for "
                "each narrower range of the inputs."
            )
        return findings

    def findings(
        self,
        at_mean: LazyLives,
        others: Sequence[Inputs],
        kept: np.ndarray | None,
        memory: Memory | None,
    ) -> Findings:
        """`kept` are the sites that samples evaluate, if any input is random."""
        findings = Findings()
        if kept is not None and len(set(kept)) == len(self.sites.nodes):
            kept = None
        if kept is None and memory is None:
            return findings
        every = [at_mean]
        for inputs in others[: self._affordable(memory)]:
            every.append(LazyLives(self.damage, inputs, self.sites.tensors, self.runner))
        if kept is not None:
            for lazy in every:
                lazy.including(np.unique(kept))
        tried = [(lazy.x, lazy.shortest()) for lazy in every]
        if memory:
            findings += self._merging(memory, tried)
        return findings if kept is None else findings + self._screening(kept, tried)

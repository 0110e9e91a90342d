"""A spectrum or a counted history, and the load levels that represent it in each analysis."""

import functools
from typing import Any

import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.model import Inputs, ModelContext
from jaxrel.core.scenarios import scenarios, stacked
from jaxrel.core.summary import percent
from jaxrel.loads.counting import Rainflow
from jaxrel.models.crack_growth import merging, skipping
from jaxrel.models.crack_growth.crack import Setting
from jaxrel.models.crack_growth.levels import Levels
from jaxrel.models.crack_growth.merging import Merger
from jaxrel.models.crack_growth.ordered import BLENDED, Order
from jaxrel.models.crack_growth.skipping import Sequence, Skipping
from jaxrel.models.crack_growth.steps import Steps
from jaxrel.models.inspections import DETECTION_SCORE

_SCENARIOS = 16
_TOLERABLE = 0.01  # relative error in life


def _scenarios(context: ModelContext, *unused: str) -> Inputs:
    inputs = stacked(scenarios(context, _SCENARIOS))
    return {name: own for name, own in inputs.items() if name not in (*unused, DETECTION_SCORE)}


class MergedBlock:
    """One load block.

    A `sign` of -1 turns it over, for a negative `load`. Its `fine` levels are used
    if the inputs are unknown in advance, as under `jit`.
    """

    def __init__(
        self, counted: Rainflow, setting: Setting, sign: int, skips: bool, is_spectrum: bool
    ) -> None:
        cycles = counted.cycles()
        cycles = cycles._replace(means=sign * cycles.means)
        is_tensile = (cycles.means + cycles.ranges / 2 > 0).any()
        require(is_tensile, "the stress is never tensile, so no crack grows.")
        self.cycles, self.length, self._setting = cycles, float(cycles.counts.sum()), setting
        self._counted, self._sign, self._skips = counted, sign, skips
        self._is_spectrum, self._few_cycles = is_spectrum, BLENDED * skipping.FEW * self.length
        every = Levels.of(cycles, setting.least_R)
        self._every = every._replace(highest=sign * every.highest)
        self.fine = merging.for_any_law(self._every)
        self._last: dict[tuple[tuple[str, bytes], ...], Merger] = {}

    def _merger(self, context: ModelContext) -> Merger:
        inputs = _scenarios(context, "cycles")
        key = tuple((name, values.tobytes()) for name, values in inputs.items())
        if key not in self._last:
            self._last = {
                key: Merger(self._setting, self._every, self.fine, inputs, context.runner)
            }
        return self._last[key]

    @functools.cached_property
    def _sequence(self) -> Sequence:
        return Sequence(
            self._setting, Steps.of(self._counted, self._sign), self._skips, self._is_spectrum
        )

    @functools.cached_property
    def order(self) -> Order | None:
        """For inputs that are not known in advance. None if all the cycles are equal."""
        return self._sequence.order() if len(self._sequence.runs.counts) > 1 else None

    def _shortest(self, context: ModelContext) -> float:
        """The least of the required lives, and of the lives above 0, in some scenarios."""
        inputs, levels = _scenarios(context), self.levels_for(context)
        options: dict[str, Any] = {"size": len(inputs["a0"]), "setting": self._setting}
        found = context.runner.rows(merging.lives_of, levels, inputs, fast_math=True, **options)
        lives = np.append(found, inputs.get("cycles", np.inf))
        return float(lives[lives > 0].min(initial=np.inf))

    def order_for(self, context: ModelContext) -> Order | None:
        """None if the order of the cycles cannot matter."""
        if context.means and self._setting.retardation and self.order:
            if "skipping" not in context.memo:
                inputs = _scenarios(context)
                context.memo["skipping"] = Skipping(
                    self._sequence, self.fine, inputs, context.runner
                )
            return self._sequence.order(context.memo["skipping"].choice.nodes)
        if context.means and self._skips and len(self.cycles.counts) > 1:
            if "shortest" not in context.memo:
                context.memo["shortest"] = self._shortest(context)
            if context.memo["shortest"] > self._few_cycles:
                return None
        return self.order

    def levels_for(self, context: ModelContext) -> Levels:
        if not context.means or self.fine.size <= merging.FEW or self._setting.retardation:
            return self.fine
        return self._merger(context).choice.levels

    def _is_exact(self, context: ModelContext) -> bool:
        """Whether the sum over the levels is accurate enough to need no check."""
        law = self._setting.law
        is_plain = law.power and law.has_no_threshold(context.means)
        return self.fine.size == 1 or (is_plain and self.fine.size <= merging.FEW)

    def findings(self, context: ModelContext) -> Findings:
        said = f"One block has {self.length:,g} cycles, and the life counts every one of them."
        is_retarded = "skipping" in context.memo
        found = note(said + " There is no retardation after overloads." * (not is_retarded))
        law = self._setting.law
        if "R" in context.means:
            found += note("Closure moves the constants from the input R to each cycle's own ratio.")
        elif not (law.has_ratio or law.highest_R) and self.fine.R.min() < self.fine.R.max():
            found += note(
                "The growth law is used at every R. Give the `R` of its tests to move it."
            )
        if is_retarded:
            return found + context.memo["skipping"].findings()
        if self._is_spectrum and context.memo.get("shortest", np.inf) <= self._few_cycles:
            found += note(
                "Some lives are only a few blocks. The levels then act in the order listed, but "
                "the highest may break the part at any time."
            )
        if self._is_exact(context):
            return found
        merger = self._merger(context)
        error, levels, remedy = merger.error, merger.choice.levels, "Raise `nodes`"
        found += Findings(details={"spectrum_error": error})
        if levels.size < self._every.size:
            merged = f"{self._every.size:,} merged into {levels.size:,}"
            found += Findings(
                rows={"Load levels": f"{merged}; life is within {percent(abs(error))}"}
            )
            remedy += f", or give a spectrum of up to {merging.FINE:,} levels"
        if abs(error) > _TOLERABLE:
            found += warning(
                "Compared with a finer sum over the spectrum, a computed life was "
                f"{percent(abs(error))} too {'long' if error > 0 else 'short'}. {remedy}."
            )
        return found

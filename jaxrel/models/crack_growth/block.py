"""A spectrum or a counted history, and the load levels that represent it in each analysis."""

from jaxrel.core.checks import require
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.model import ModelContext
from jaxrel.core.scenarios import scenarios, stacked
from jaxrel.core.summary import percent
from jaxrel.loads.counting import Cycles
from jaxrel.models.crack_growth import merging
from jaxrel.models.crack_growth.crack import Setting
from jaxrel.models.crack_growth.levels import Levels
from jaxrel.models.crack_growth.merging import Merger
from jaxrel.models.inspections import DETECTION_SCORE

_SCENARIOS = 16
_TOLERABLE = 0.01  # relative error in life


class MergedBlock:
    """One load block.

    A `sign` of -1 turns it over, for a negative `load`. Its `fine` levels are used
    if the inputs are unknown in advance, as under `jit`.
    """

    def __init__(self, cycles: Cycles, setting: Setting, sign: int) -> None:
        cycles = cycles._replace(means=sign * cycles.means)
        is_tensile = (cycles.means + cycles.ranges / 2 > 0).any()
        require(is_tensile, "the stress is never tensile, so no crack grows.")
        self.cycles, self.length, self._setting = cycles, float(cycles.counts.sum()), setting
        every = Levels.of(cycles, setting.least_R)
        self._every = every._replace(highest=sign * every.highest)
        self.fine = merging.for_any_law(self._every)
        self._last: dict[tuple[tuple[str, bytes], ...], Merger] = {}

    def _merger(self, context: ModelContext) -> Merger:
        inputs = stacked(scenarios(context, _SCENARIOS))
        for unused in ("cycles", DETECTION_SCORE):
            inputs.pop(unused, None)
        key = tuple((name, values.tobytes()) for name, values in inputs.items())
        if key not in self._last:
            self._last = {
                key: Merger(self._setting, self._every, self.fine, inputs, context.runner)
            }
        return self._last[key]

    def levels_for(self, context: ModelContext) -> Levels:
        if not context.means or self.fine.size <= merging.FEW:
            return self.fine
        return self._merger(context).choice.levels

    def _is_exact(self, context: ModelContext) -> bool:
        """Whether the sum over the levels is accurate enough to need no check."""
        law = self._setting.law
        is_plain = law.power and law.has_no_threshold(context.means)
        return self.fine.size == 1 or (is_plain and self.fine.size <= merging.FEW)

    def findings(self, context: ModelContext) -> Findings:
        found = note(
            f"One block has {self.length:,g} cycles, and the life counts every one of them. "
            "Growth is averaged over the block, with no retardation after overloads."
        )
        law = self._setting.law
        if "R" in context.means:
            found += note("Closure moves the constants from the input R to each cycle's own ratio.")
        elif not (law.has_ratio or law.highest_R) and self.fine.R.min() < self.fine.R.max():
            found += note(
                "The growth law is used at every R. Give the `R` of its tests to move it."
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

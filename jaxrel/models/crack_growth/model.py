"""The crack-growth model: its inputs, its margin and its inspections."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxrel.core.checks import fraction, numbers, require, whole
from jaxrel.core.errors import InputError, at, choose
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import InputNames, Inputs, Model, ModelContext, ModelFunction
from jaxrel.core.outcome import Outcome
from jaxrel.core.result import Result
from jaxrel.models import histories, load_tables
from jaxrel.models.columns import Tables
from jaxrel.models.crack_growth import findings, load_doubts
from jaxrel.models.crack_growth.block import Block
from jaxrel.models.crack_growth.crack import USUAL_EXPONENT, Crack, Growth, Setting
from jaxrel.models.crack_growth.geometries import geometry_of
from jaxrel.models.crack_growth.inspections import LUCK, MAX_INSPECTIONS, detection_of
from jaxrel.models.crack_growth.laws import THRESHOLD_INPUTS, law_of, with_thresholds
from jaxrel.models.crack_growth.levels import COMPRESSIONS, Levels
from jaxrel.models.crack_growth.units import doubts as unit_doubts
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.families import Normal
from jaxrel.runtime.precision import precise
from jaxrel.tables.units import system_of
from jaxrel_kernels.compiling.selection import larger

_FEW_BLOCKS = 20  # in a life, so that one block is 5% of it
_TINY, _LEAST_CHANCE = 1e-30, 1e-37  # within float32's range
_CERTAIN = 40.0  # the normal score of a miss that is sure
_POSITIVE = (
    "C m n a0 af c0 stress_range cycles Y Kc width thickness hole_diameter depth load".split()
)
_POSITIVE_UNLESS_OWN = "diameter", "yield_strength", "threshold_factor"


class CrackGrowth(Model):
    """Cycles for a crack to grow from `a0` to its end. Failure is life <= `cycles`.

    The inputs are `a0`; `stress_range` (peak to trough) and `R`; the constants of the law and the
    geometry; and an end: `af`, `Kc` or the geometry's own. Any consistent units will do.

    Args:
        law: `paris`, `walker`, `forman`, `klesnil-lukas`, `nasgro`, `astar`, a table
            `{"dK": [...], "rate": [...]}` that may have a curve for each of `"R": [...]`, or a
            function of `dK`, `R`, `a` and any inputs.
        geometry: `constant`, `center-crack`, `edge-crack`, `compact`, `round-bar`,
            `hole-one-crack`, `hole-two-cracks`, `pore-diameter`, `pore-sqrt-area`,
            `surface-crack`, `corner-crack`, `hole-one-corner-crack`, `hole-two-corner-cracks`, a
            table `{"a": [...], "Y": [...]}`, or a function of `a` and any inputs.
        spectrum: A block of levels, as `{"range": 100, "R": 0.1, "cycles": 500}`. The input
            `load` then scales it, in place of `stress_range` and `R`.
        history: Stresses to count by rainflow, likewise. `residue` is as in `count_cycles`.
        threshold: A table `{"R": [...], "dKth": [...]}`, in place of the law's own threshold.
        compression: Whether a cycle that goes below zero counts `whole`, or that part is `ignored`.
        inspections: The cycles at which the part is inspected. A crack that is found does not fail.
        pod: The probability of detecting a crack of each size: a distribution's CDF, or a table
            `{"a": [...], "pod": [...]}`. `pod_ceiling` multiplies it.
        misses: `independent`, or `persistent` for a crack that is equally hard to see each time.
        risk_limit: A pf. The result then gives the longest interval of inspection that meets it.
        units: The length and the stress of the inputs, as `"m MPa"`. Files are converted to them.
        nodes: Quadrature points, or steps for two tips. The default suits the choices above.

    >>> import jaxrel as jr
    >>> plate = jr.CrackGrowth(geometry="center-crack")
    >>> outcome = plate(C=1e-10, m=3, stress_range=48.28, a0=0.009, af=0.0498, width=0.1524)
    >>> print(round(outcome.life))
    162013
    """

    may_hide_modes = False

    def __init__(
        self,
        law: str | Mapping[str, Any] | Callable[..., Any] = "paris",
        geometry: str | Mapping[str, Any] | Callable[..., Any] = "constant",
        *,
        spectrum: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None,
        history: Sequence[float] | Mapping[str, Any] | None = None,
        residue: str = "repeat",
        inspections: Sequence[float] = (),
        pod: object = None,
        nodes: int | None = None,
        threshold: Mapping[str, Any] | None = None,
        compression: str = "whole",
        pod_ceiling: float = 1.0,
        misses: str = "independent",
        risk_limit: float | None = None,
        units: str | None = None,
    ) -> None:
        tables = Tables(None if units is None else system_of(units))
        residue = choose("residue", residue, histories.RESIDUES)
        compression = choose("compression", compression, COMPRESSIONS)
        with at("law"):
            self._law = law_of(law, tables)
        self._has_thresholds = threshold is not None
        if threshold is not None:
            with at("threshold"):
                self._law = with_thresholds(self._law, threshold, tables)
        with at("geometry"):
            self._geometry = geometry_of(geometry, tables)
        nodes = None if nodes is None else whole("nodes", nodes, 4, 2048)
        self._setting = Setting(self._law, self._geometry, compression == "ignored", nodes)

        self._times = np.sort(np.ravel(numbers("inspections", inspections)))
        require(
            len(self._times) <= MAX_INSPECTIONS, f"give at most {MAX_INSPECTIONS:,} inspections."
        )
        require(self._times >= 0, "inspections are at 0 cycles or later.")
        self._limit = None if risk_limit is None else fraction("risk_limit", risk_limit)
        has_options = pod_ceiling != 1 or misses != "independent"
        if bool(len(self._times) or self._limit) != (pod is not None) or (
            has_options and pod is None
        ):
            raise InputError(
                "inspections and pod go together, as in inspections = [1e5, 2e5] and "
                'pod = { dist = "lognormal", mean = 2e-3, cov = 0.5 }. A risk_limit may take the '
                "place of inspections."
            )
        self._detection = None if pod is None else detection_of(pod, pod_ceiling, misses, tables)

        self._block: Block | None = None
        require(spectrum is None or history is None, "give a spectrum or a history, not both.")
        with at("history" if spectrum is None else "spectrum"):
            if spectrum is not None:
                self._block = Block(load_tables.read_spectrum(spectrum, tables), self._setting)
            elif history is not None:
                stresses = load_tables.read_history(history, tables)
                self._block = Block(histories.count_cycles(stresses, residue), self._setting)
                tables.found += note(histories.RESIDUES[residue])
        self._found = tables.found

    def input_names(self) -> InputNames:
        required = [*self._law.required, "a0", *self._geometry.required]
        optional = [*self._law.optional, *self._geometry.optional, "intrinsic_size"]
        replaced: dict[str, str] = {}
        if self._geometry.capacity:
            optional.append("yield_strength")
        if self._has_thresholds:
            unused = [name for name in THRESHOLD_INPUTS if name not in (*required, *optional)]
            replaced |= dict.fromkeys(unused, "a table of thresholds")
        if self._block is None:
            required, optional = [*required, "stress_range"], [*optional, "R"]
        else:
            optional.append("load")
            replaced |= dict.fromkeys(("stress_range", "R"), "a spectrum or history")
        optional = [name for name in (*optional, "af", "Kc", "cycles") if name not in required]
        return InputNames(required, optional, replaced)

    def hidden_inputs(self) -> dict[str, Distribution]:
        return {LUCK: Normal(0.0, 1.0)} if len(self._times) else {}

    def check(self, context: ModelContext) -> None:
        means = context.means
        own = {*self._law.required, *self._geometry.required} - set(_POSITIVE)
        for name in means.keys() - own:
            require(np.ndim(means[name]) == 0, f"{name} must be one number, not a vector.")
        ours = {name: means[name] for name in means.keys() - {*self._law.own, *self._geometry.own}}
        for name in [*means.keys() & _POSITIVE, *ours.keys() & _POSITIVE_UNLESS_OWN]:
            require(means[name] > 0, f"{name} must be above 0, not {means[name]}.")
        require(means.get("R", 0) < 1, "R must be under 1.")
        require(
            0 <= ours.get("bending_share", 0) <= 1,
            "bending_share must lie from 0 to 1. It is the bending stress over the whole stress.",
        )
        require(
            "Cth" in ours or "Cth_negative" not in ours, "Cth_negative needs Cth. Give that too."
        )
        if "intrinsic_size" in ours:
            require(ours["intrinsic_size"] >= 0, "intrinsic_size must be 0 or more.")
            require(
                not self._law.has_no_threshold(means),
                "intrinsic_size lowers a threshold. Give dKth too.",
            )
        limit = self._geometry.limit(means)
        require(
            limit is None or means["a0"] < limit, "a0 is already through the part. Check the units."
        )
        require(
            not self._limit or np.isfinite(context.fixed.get("cycles", np.inf)),
            "risk_limit is the pf within `cycles`. Give that as one finite number.",
        )

    def _has_history(self, x: Inputs) -> bool:
        """Whether the margin or the life needs all that the plots show."""
        return "cycles" in x if len(self._times) else self._geometry.has_two_tips

    def _margin(self, x: Inputs, growth: Growth, missed: Array | None) -> Array:
        margin = jnp.log(jnp.maximum(growth.cycles, _TINY) / jnp.minimum(x["cycles"], 1 / _TINY))
        if growth.arrest is not None:
            # This stays finite and continuous through arrest, so that FORM can find its way back.
            # The slope gives the margin one scale on both sides.
            safe = USUAL_EXPONENT * growth.arrest + _TINY
            margin = larger(margin + jnp.maximum(safe, 0), safe)
        if LUCK not in x or missed is None:
            return margin
        missed = jnp.clip(missed, _LEAST_CHANCE, 1)
        score = jnp.where(missed < 1, ndtri(jnp.where(missed < 1, missed, 0.5)), _CERTAIN)
        return larger(margin, x[LUCK] - score)

    def _outcome(
        self, levels: Levels | None, with_history: bool, /, **inputs: ArrayLike
    ) -> Outcome:
        x = {name: jnp.asarray(value) * 1.0 for name, value in inputs.items()}
        crack = Crack(self._setting, levels, x)
        growth = crack.grow()
        life, cautions, history = growth.life, growth.cautions, {}
        if with_history or self._has_history(x):
            sizes, cycles, _ = crack.path
            history = {"cycles": cycles, "log_sizes": sizes}
            if self._detection and len(self._times):
                history["missed"] = self._detection.missed(
                    self._times, growth.cycles, cycles, sizes[:, 0]
                )
        if self._block is not None:
            few = f"life is under {_FEW_BLOCKS} blocks, so it may be up to one block off."
            cautions[few] = (life > 0) & (life < _FEW_BLOCKS * self._block.length)
        margin = self._margin(x, growth, history.get("missed")) if "cycles" in x else None
        ends = growth.ends if len(growth.ends) > 1 else {}
        return Outcome(margin, life=life, events=ends, cautions=cautions, details=history)

    @precise
    def __call__(self, /, **inputs: ArrayLike) -> Outcome:
        return self._outcome(self._block.fine if self._block else None, False, **inputs)

    def _function(self, context: ModelContext, with_history: bool) -> ModelFunction:
        levels = self._block.levels_for(context) if self._block else None
        return functools.partial(self._outcome, levels, with_history)

    def prepare(self, context: ModelContext) -> ModelFunction:
        return self._function(context, with_history=False)

    def explain(self, context: ModelContext, result: Result) -> Findings:
        means, block, found = context.means, self._block, self._found
        if block:
            stress = means.get("load", 1) * block.cycles.ranges.max()
            found += block.findings(context)
            found += load_doubts.doubts(context, self._setting, block.cycles, block.fine)
        else:
            stress = means["stress_range"]
            found += load_doubts.doubts(context, self._setting, None, None)
        found += Findings(unit_doubts(means, stress), [*filter(None, [self._geometry.note])])
        function = None if self._has_history(means) else self._function(context, with_history=True)
        inspections = findings.Inspections(self._times, self._detection, self._limit)
        return found + findings.explain(context, result, function, inspections)

"""The crack-growth model: its inputs, its margin and its inspections."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxrel.core.checks import fraction, is_traced, numbers, require, whole
from jaxrel.core.errors import InputError, at, choose
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import InputNames, Inputs, KernelRunner, Model, ModelContext, ModelFunction
from jaxrel.core.outcome import Outcome
from jaxrel.core.problem import check_call
from jaxrel.core.questions import ask, asks_later
from jaxrel.core.result import Result
from jaxrel.loads.duty import Duty, DutyKeys
from jaxrel.materials import growth_units as study_units
from jaxrel.materials.growth_laws import THRESHOLD_INPUTS, law_of, with_thresholds
from jaxrel.materials.likely import ask_if_unlikely
from jaxrel.models.crack_growth import findings, questions
from jaxrel.models.crack_growth.block import MergedBlock
from jaxrel.models.crack_growth.crack import USUAL_EXPONENT, Crack, Growth, Setting
from jaxrel.models.crack_growth.geometries import geometry_of
from jaxrel.models.crack_growth.levels import COMPRESSIONS, Levels
from jaxrel.models.inspections import DETECTION_SCORE, MAX_INSPECTIONS, ask_misses, detection_of
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.families import Normal
from jaxrel.runtime.precision import precise
from jaxrel.tables.keyed import Tables
from jaxrel.tables.roles import Kind
from jaxrel.tables.units import UnitSystem, factor, system_of
from jaxrel_kernels.compiling.selection import larger

_FEW_BLOCKS = 20  # blocks in a life, at which one block is 5% of the life
_TINY, _LEAST_CHANCE = 1e-30, 1e-37  # within float32's range
_ONLY_SCATTER = 0.5  # a `load` within this factor of 1 does not turn a force into a stress
_SEEN_BY_NONE = 1e-5  # m; no inspection finds so small a crack
_CERTAIN = 40.0  # the normal score used when a miss is certain
_POSITIVE = "C m n a0 af c0 stress_range cycles Y Kc width thickness hole_diameter  depth".split()
_POSITIVE_UNLESS_OWN = "diameter", "yield_strength", "threshold_factor"


class CrackGrowth(Model):
    """Fatigue crack growth: the number of cycles for a crack to grow from `a0` to failure.

    The part fails if this life is at most `cycles`. Growth ends at the final size `af`, at the
    toughness `Kc`, or at the limit of the geometry.

    Use one length unit and one stress unit throughout, such as m and MPa. The stress intensity
    factor K is then in MPa sqrt(m), and growth rates are in m per cycle. The inputs (the names
    under `[variables]` in a study) are:

    - `a0` (length): The initial crack size.
    - `af` (length, optional): The final crack size.
    - `Kc` (unit of K): The fracture toughness. It is optional unless the law uses it.
    - `cycles` (cycles): The required life. Without it, the model gives only the life.
    - `stress_range` (stress): The range from peak to trough, for a constant amplitude.
    - `R` (no unit, default 0): The stress ratio, minimum over maximum, for a constant amplitude.
      With a `spectrum` or `history`, it is the ratio at which the constants were measured, and
      closure moves them to each cycle's own ratio.
    - `load` (no unit, default 1): A factor on a `spectrum` or `history`. It may be negative.
    - `dKth` (unit of K): The threshold range of K. It is optional unless the law uses it.
    - `intrinsic_size` (length, optional): El Haddad's length, which lowers the threshold of a short
      crack.
    - `threshold_factor` (no unit, default 1): A factor on a `threshold` table.
    - `yield_strength` (stress, optional): Ends growth when the remaining section yields. Not every
      geometry takes it.

    The growth law adds these inputs:

    - `C` (length per cycle, for K in its unit) and `m` (no unit): All named laws.
    - `gamma` (no unit): `walker`.
    - `p`, `q`, and optionally `constraint`, `flow_ratio`, `Cth` and `Cth_negative` (no unit):
      `nasgro`. With `Cth`, it takes `DK1`, the threshold as R tends to 1, in place of `dKth`.
    - `n` (no unit) and `Kth` (unit of K): `astar`.
    - `rate_factor` (no unit, default 1): A factor on a table of rates.

    The geometry adds those of these inputs that it uses:

    - `width`, `thickness`, `diameter`, `hole_diameter` (length): The sizes of the part.
    - `depth` (length): The depth of a pore's centre below the surface.
    - `c0` (length): The initial half length of a surface crack, or the initial length of a corner
      crack on the face.
    - `Y` (no unit): The geometry factor of `constant` and of the two pore geometries.
    - `bending_share` (no unit, default 0): The bending stress divided by the total stress.
    - `surface_factor` (no unit, default 1): A factor on K at the surface.

    Args:
        law: The growth law: `paris`, `walker`, `forman`, `klesnil-lukas`, `nasgro` or `astar`. It
            can also be a table `{"dK": [...], "rate": [...]}`, with one curve for each of `"R":
            [...]` if needed, or a function of `dK`, `R`, `a` and any inputs.
        geometry: The K solution: `constant`, `center-crack`, `edge-crack`, `compact`, `round-bar`,
            `hole-one-crack`, `hole-two-cracks`, `pore-diameter`, `pore-sqrt-area`, `surface-crack`,
            `corner-crack`, `hole-one-corner-crack` or `hole-two-corner-cracks`. It can also be a
            table `{"a": [...], "Y": [...]}`, or a function of `a` and any inputs that returns Y.
        spectrum: A block of stress levels, each like `{"range": 100, "R": 0.1, "cycles": 500}`. It
            replaces the input `stress_range`, and the input `load` scales it.
        history: A sequence of stresses, counted by the rainflow method and then used like a
            `spectrum`.
        residue: How rainflow counting treats the part of `history` that does not close into cycles:
            `repeat` or `half`. See `count_cycles`.
        inspections: The cycle counts at which the part is inspected. A crack that is detected does
            not fail.
        pod: The probability of detection against crack size. Give a distribution, whose cumulative
            distribution function is used, or a table `{"a": [...], "pod": [...]}`.
        nodes: The number of quadrature points, or of steps for a crack with two tips, from 4 to
            2048. The default depends on the other settings.
        threshold: A table `{"R": [...], "dKth": [...]}` that replaces the threshold of the law.
        compression: For a cycle that goes below zero stress, `whole` counts the whole range, and
            `ignored` counts only the tensile part.
        pod_ceiling: A factor on `pod`, above 0 and at most 1, for a method that misses some cracks
            of any size.
        misses: `independent` if the inspections miss a crack independently of each other.
            `persistent` if a crack is equally hard to detect each time, so that only the best
            inspection counts. It is asked for where it matters.
        risk_limit: A failure probability within `cycles`. The result then gives the longest
            inspection interval that meets it.
        units: The length and stress units of the inputs, such as `"m MPa"`. Tables in files are
            converted to these units.
        extrapolate: Allow much of the life to lie outside the range of the geometry factor, or of a
            table of rates.

    Examples:
        >>> import jaxrel as jr
        >>> plate = jr.CrackGrowth(geometry="center-crack")
        >>> outcome = plate(C=1e-10, m=3, stress_range=48.28, a0=0.009, af=0.0498, width=0.1524)
        >>> print(round(outcome.life))
        162013
    """

    may_hide_modes = False

    @asks_later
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
        misses: str | None = None,
        risk_limit: float | None = None,
        units: str | None = None,
        extrapolate: bool = False,
    ) -> None:
        self._tables = tables = Tables(None if units is None else system_of(units))
        self._extrapolates = extrapolate
        compression = choose("compression", compression, COMPRESSIONS)
        with at("law"):
            self._law = law_of(law, tables)
        self._has_thresholds = threshold is not None
        if threshold is not None:
            with at("threshold"):
                self._law = with_thresholds(self._law, threshold, tables)
        self._law = replace(
            self._law,
            follows_closure=spectrum is not None or history is not None,
            metres=factor((tables.system or UnitSystem()).length, "m") or 1.0,
        )
        with at("geometry"):
            self._geometry = geometry_of(geometry, tables)
        nodes = None if nodes is None else whole("nodes", nodes, 4, 2048)
        self._setting = Setting(self._law, self._geometry, compression == "ignored", nodes)

        self._times = np.sort(np.ravel(numbers("inspections", inspections)))
        require(
            len(self._times) <= MAX_INSPECTIONS, f"give at most {MAX_INSPECTIONS:,} inspections."
        )
        require(self._times >= 0, "inspections must be at 0 cycles or later.")
        self._limit = None if risk_limit is None else fraction("risk_limit", risk_limit)
        has_options = pod_ceiling != 1 or misses is not None
        if bool(len(self._times) or self._limit) != (pod is not None) or (
            has_options and pod is None
        ):
            raise InputError(
                "inspections and pod go together, as in inspections = [1e5, 2e5] and "
                'pod = { dist = "lognormal", mean = 2e-3, cov = 0.5 }. A risk_limit may take the '
                "place of inspections."
            )
        self._detection = None if pod is None else detection_of(pod, pod_ceiling, misses, tables)

        loads = DutyKeys(spectrum=spectrum, history=history, residue=residue)
        self._cycles = Duty.read(loads, tables, Kind.STRESS).cycles
        self._blocks: dict[int, MergedBlock] = {}
        if self._limit and misses is None:
            ask_misses()

    def _block(self, x: Mapping[str, Any]) -> MergedBlock | None:
        """The block for the sign of `load`. A traced one is taken to be positive."""
        if self._cycles is None:
            return None
        load = x.get("load", 1.0)
        sign = -1 if not is_traced(load) and np.mean(load) < 0 else 1
        if sign not in self._blocks:
            self._blocks[sign] = MergedBlock(self._cycles, self._setting, sign)
        return self._blocks[sign]

    def input_names(self) -> InputNames:
        required = [*self._law.required, "a0", *self._geometry.required]
        optional = [*self._law.optional, *self._geometry.optional, "intrinsic_size"]
        replaced: dict[str, str] = {}
        if self._geometry.capacity:
            optional.append("yield_strength")
        if self._has_thresholds:
            unused = [name for name in THRESHOLD_INPUTS if name not in (*required, *optional)]
            replaced |= dict.fromkeys(unused, "a table of thresholds")
        if self._cycles is None:
            required, optional = [*required, "stress_range"], [*optional, "R"]
        else:
            optional += ["load", "R"]
            replaced["stress_range"] = "a spectrum or history"
        optional = [name for name in (*optional, "af", "Kc", "cycles") if name not in required]
        return InputNames(required, optional, replaced)

    def hidden_inputs(self) -> dict[str, Distribution]:
        return {DETECTION_SCORE: Normal(0.0, 1.0)} if len(self._times) else {}

    def unit_of(self, name: str) -> str | None:
        return study_units.unit_of(name, self._tables.system) if self._tables.system else None

    def check_values(self, means: Inputs) -> None:
        own = {*self._law.required, *self._geometry.required} - set(_POSITIVE)
        for name in means.keys() - own:
            require(np.ndim(means[name]) == 0, f"{name} must be one number, not a vector.")
        ours = {name: means[name] for name in means.keys() - {*self._law.own, *self._geometry.own}}
        for name in [*means.keys() & _POSITIVE, *ours.keys() & _POSITIVE_UNLESS_OWN]:
            require(means[name] > 0, f"{name} must be above 0, not {means[name]}.")
        require(means.get("load", 1) != 0, "load must not be 0.")
        require(means.get("R", 0) < 1, "R must be under 1.")
        require(
            abs(ours.get("bending_share", 0) - 0.5) <= 0.5,
            "bending_share must lie from 0 to 1. It is the bending stress divided by the total "
            "stress.",
        )
        require(
            "Cth" in ours or "Cth_negative" not in ours, "Cth_negative needs Cth. Give Cth too."
        )
        if "intrinsic_size" in ours:
            require(ours["intrinsic_size"] >= 0, "intrinsic_size must be 0 or more.")
            require(
                not self._law.has_no_threshold(means),
                "intrinsic_size lowers a threshold, but there is no threshold. Give dKth too.",
            )
        limit = self._geometry.limit(means)
        require(
            limit is None or means["a0"] < limit,
            "a crack of size a0 is already through the part. Check the units.",
        )
        require(
            not (self._cycles and self._setting.ignores_compression) or means.get("R", 0) >= 0,
            "with compression ignored, give the constants for the tensile part of a cycle, and "
            "R = 0.",
        )

    def _ask_about_units(self, x: Inputs, runner: KernelRunner) -> None:
        tables, load = self._tables, abs(x.get("load", 1.0))
        for name in tables.other_loads if _ONLY_SCATTER < load < 1 / _ONLY_SCATTER else ():
            ask(
                f"'{name}' is no stress. Which factor turns it into one? Give that beside `file`, "
                "as in factor = 10."
            )
        stress = self._largest_range(x)
        is_metric = study_units.looks_metric(x, stress)
        metres = self._law.metres if tables.system or is_metric else 1e-3
        if self._detection and self._detection.finds(_SEEN_BY_NONE / metres, runner):
            ask("pod finds cracks of 10 um. Give its sizes in the unit of a0.")
        if tables.system:
            ask_if_unlikely(x, study_units.likely(tables.system))
        elif mixed := study_units.doubts(x, stress):
            ask(
                f"{' '.join(mixed)} Convert the inputs. If they are right, confirm it with `units`."
            )
        elif not is_metric and (tables.has_units or ("Cth" in x and "intrinsic_size" not in x)):
            what = "A table's units" if tables.has_units else "NASGRO's intrinsic size"
            ask(f"in which units are the inputs? {what} must be converted.", 'units = "mm MPa"')

    def _largest_range(self, x: Inputs) -> float:
        if self._cycles is None:
            return x["stress_range"]
        return abs(x.get("load", 1)) * self._cycles.ranges.max()

    def check(self, context: ModelContext) -> None:
        block = self._block(context.means or context.fixed)
        setting, levels = self._setting, block.fine if block else None
        self._ask_about_units(context.means, context.runner)
        questions.about_threshold(context, setting, levels)
        if not self._extrapolates:
            questions.about_ranges(context, setting, levels)
        if self._detection and self._detection.is_open and len(self._times) > 1:
            questions.about_misses(context, setting, levels, self._detection, self._times)
        require(
            not self._limit or np.isfinite(context.fixed.get("cycles", np.inf)),
            "risk_limit is the pf within `cycles`. Give `cycles` as one finite number.",
        )

    def _has_history(self, x: Inputs) -> bool:
        """Whether the margin or the life needs the full growth history that the plots show."""
        return "cycles" in x if len(self._times) else self._geometry.has_two_tips

    def _margin(self, x: Inputs, growth: Growth, missed: Array | None) -> Array:
        margin = jnp.log(jnp.maximum(growth.cycles, _TINY) / jnp.minimum(x["cycles"], 1 / _TINY))
        if growth.arrest is not None:
            # The margin stays finite and continuous through arrest, so that FORM can still
            # converge. The slope gives the margin the same scale on both sides.
            safe = USUAL_EXPONENT * growth.arrest + _TINY
            margin = larger(margin + jnp.maximum(safe, 0), safe)
        if DETECTION_SCORE not in x or missed is None:
            return margin
        missed = jnp.clip(missed, _LEAST_CHANCE, 1)
        score = jnp.where(missed < 1, ndtri(jnp.where(missed < 1, missed, 0.5)), _CERTAIN)
        return larger(margin, x[DETECTION_SCORE] - score)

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
        if self._cycles is not None:
            few = f"life is under {_FEW_BLOCKS} blocks, so it may be up to one block off."
            cautions[few] = (life > 0) & (life < _FEW_BLOCKS * self._cycles.counts.sum())
        margin = self._margin(x, growth, history.get("missed")) if "cycles" in x else None
        ends = growth.ends if len(growth.ends) > 1 else {}
        return Outcome(margin, life=life, events=ends, cautions=cautions, details=history)

    @precise
    def __call__(self, /, **inputs: ArrayLike) -> Outcome:
        check_call(self, inputs)
        block = self._block(inputs)
        return self._outcome(block.fine if block else None, False, **inputs)

    def _function(self, context: ModelContext, with_history: bool) -> ModelFunction:
        block = self._block(context.means or context.fixed)
        levels = block.levels_for(context) if block else None
        return functools.partial(self._outcome, levels, with_history)

    def prepare(self, context: ModelContext) -> ModelFunction:
        return self._function(context, with_history=False)

    def explain(self, context: ModelContext, result: Result) -> Findings:
        means, block, found = context.means, self._block(context.means), self._tables.found
        if block:
            found += block.findings(context)
        if (
            (block.cycles.means - block.cycles.ranges / 2).min() < -1e-9
            if block
            else means.get("R", 0) < 0
        ):
            name = "ignored" if self._setting.ignores_compression else "whole"
            found += note(COMPRESSIONS[name]) + Findings(details={"compression": name})
        # With `units` given, a sign of mixed units may only be an unusual metal.
        doubts = study_units.doubts(means, self._largest_range(means))
        found += Findings(doubts, [*filter(None, [self._geometry.note])])
        function = None if self._has_history(means) else self._function(context, with_history=True)
        inspections = self._times, self._detection, self._limit
        return found + findings.explain(context, result, function, *inspections)

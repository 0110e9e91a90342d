"""The crack-growth model: its inputs, its margin and its inspections."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxrel.core.checks import is_traced, require, whole
from jaxrel.core.errors import at, choose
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
from jaxrel.models.crack_growth import findings, ordered, questions
from jaxrel.models.crack_growth.block import MergedBlock
from jaxrel.models.crack_growth.crack import USUAL_EXPONENT, Crack, Growth, Setting
from jaxrel.models.crack_growth.geometries import geometry_of
from jaxrel.models.crack_growth.levels import COMPRESSIONS, Levels
from jaxrel.models.crack_growth.ordered import Grown, Order
from jaxrel.models.crack_growth.plan import MOST_REPAIRS, REPAIRED, History, InspectionKeys, Plan
from jaxrel.models.crack_growth.stepping import RETARDATIONS
from jaxrel.models.inspections import DETECTION_SCORE
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.families import Normal
from jaxrel.runtime.precision import precise
from jaxrel.tables.keyed import Tables
from jaxrel.tables.roles import Kind
from jaxrel.tables.units import UnitSystem, factor, system_of
from jaxrel_kernels.compiling.selection import larger

_TINY, _LEAST_CHANCE = 1e-30, 1e-37  # within float32's range
_ONLY_SCATTER = 0.5  # a `load` within this factor of 1 does not turn a force into a stress
_SEEN_BY_NONE = 1e-5  # m; no inspection finds so small a crack
_LANES, _STEP = 256, 0.01
_CERTAIN = 40.0  # the normal score used when a miss is certain
_POSITIVE = "C m n a0 af c0 stress_range cycles Y Kc width thickness hole_diameter  depth".split()
_POSITIVE_UNLESS_OWN = "diameter", "yield_strength", "threshold_factor"


def _margin(x: Inputs, growth: Growth) -> Array:
    margin = jnp.log(jnp.maximum(growth.cycles, _TINY) / jnp.minimum(x["cycles"], 1 / _TINY))
    if growth.arrest is None:
        return margin
    # The margin stays finite and continuous through arrest, so that FORM can still converge. The
    # slope gives the margin the same scale on both sides.
    safe = USUAL_EXPONENT * growth.arrest + _TINY
    return larger(margin + jnp.maximum(safe, 0), safe)


def _score(chance: Array) -> Array:
    chance = jnp.clip(chance, _LEAST_CHANCE, 1)
    return jnp.where(chance < 1, ndtri(jnp.where(chance < 1, chance, 0.5)), _CERTAIN)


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
    - `a0_repaired`, `c0_repaired` (length, optional): With `inspections`, the size of the crack
      that a repair or a new part starts with. By default `c0_repaired` keeps the first shape.

    `retardation` needs `yield_strength`, and adds these inputs:

    - `shutoff` (no unit): For `willenborg`, the ratio of an overload that stops the growth.
    - `wheeler_exponent` (no unit): For `wheeler`.
    - `zone_factor` (no unit, default 6): The plastic zone is `(Kmax / yield_strength)**2` over pi
      times this. It is 2 in plane stress and 6 in plane strain.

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
        retardation: `willenborg` or `wheeler`, for slower growth after an overload. The levels of a
            `spectrum` then act in their order.
        skip_blocks: If false, every cycle of the life is computed. Otherwise only a life of a few
            blocks is.
        nodes: The number of quadrature points, or of steps for a crack with two tips, from 4 to
            2048. The default depends on the other settings.
        threshold: A table `{"R": [...], "dKth": [...]}` that replaces the threshold of the law.
        compression: For a cycle that goes below zero stress, `whole` counts the whole range, and
            `ignored` counts only the tensile part.
        units: The length and stress units of the inputs, such as `"m MPa"`. Tables in files are
            converted to these units.
        extrapolate: Allow much of the life to lie outside the range of the geometry factor, or of a
            table of rates.
        **plan: The keys of inspections: `inspections`, `pod`, `pod_ceiling`, `misses`,
            `repair_size`, `sizing_error` and `risk_limit`. See `InspectionKeys`.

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
        retardation: str | None = None,
        skip_blocks: bool = True,
        nodes: int | None = None,
        threshold: Mapping[str, Any] | None = None,
        compression: str = "whole",
        units: str | None = None,
        extrapolate: bool = False,
        **plan: Unpack[InspectionKeys],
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
        retardation = retardation and choose("retardation", retardation, RETARDATIONS)
        require(
            self._law.follows_closure or (skip_blocks and not retardation),
            "retardation and skip_blocks need a spectrum or a history. Give one, or remove them.",
        )
        if retardation or not skip_blocks:  # its loops are long, and slow to differentiate
            self.lanes, self.step = _LANES, _STEP
        ignores = compression == "ignored"
        self._setting = Setting(self._law, self._geometry, ignores, nodes, retardation)

        self._plan = Plan.read(plan, tables)
        loads = DutyKeys(spectrum=spectrum, history=history, residue=residue)
        duty = Duty.read(loads, tables, Kind.STRESS)
        self._counted, self._cycles, self._skips = duty.counted, duty.cycles, skip_blocks
        self._is_spectrum = spectrum is not None
        require(
            not (retardation and self._is_spectrum)
            or duty.cycles is None
            or duty.cycles.counts >= 1,
            "with retardation, a level needs 1 cycle or more, since it acts in every block. "
            "Multiply all the counts until the least is 1.",
        )
        self._blocks: dict[int, MergedBlock] = {}

    def _block(self, x: Mapping[str, Any]) -> MergedBlock | None:
        """The block for the sign of `load`. A traced one is taken to be positive."""
        if self._counted is None:
            return None
        load = x.get("load", 1.0)
        sign = -1 if not is_traced(load) and np.mean(load) < 0 else 1
        if sign not in self._blocks:
            self._blocks[sign] = MergedBlock(
                self._counted, self._setting, sign, self._skips, self._is_spectrum
            )
        return self._blocks[sign]

    def input_names(self) -> InputNames:
        required = [*self._law.required, "a0", *self._geometry.required]
        optional = [*self._law.optional, *self._geometry.optional, "intrinsic_size"]
        replaced: dict[str, str] = {}
        if self._geometry.capacity:
            optional.append("yield_strength")
        if len(self._plan.times):
            optional += REPAIRED[: 1 + self._geometry.has_two_tips]
        if retardation := self._setting.retardation:
            required += [RETARDATIONS[retardation], "yield_strength"]
            optional.append("zone_factor")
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
        return {DETECTION_SCORE: Normal(0.0, 1.0)} if len(self._plan.times) else {}

    def unit_of(self, name: str) -> str | None:
        return study_units.unit_of(name, self._tables.system) if self._tables.system else None

    def check_values(self, means: Inputs) -> None:
        own = {*self._law.required, *self._geometry.required} - set(_POSITIVE)
        for name in means.keys() - own:
            require(np.ndim(means[name]) == 0, f"{name} must be one number, not a vector.")
        ours = {name: means[name] for name in means.keys() - {*self._law.own, *self._geometry.own}}
        for name in [*means.keys() & _POSITIVE, *ours.keys() & {*_POSITIVE_UNLESS_OWN, *REPAIRED}]:
            require(means[name] > 0, f"{name} must be above 0, not {means[name]}.")
        if self._setting.retardation:
            require(means.get("shutoff", 2) > 1, "shutoff must be above 1. It is usually 2 to 3.5.")
            require(means.get("wheeler_exponent", 0) >= 0, "wheeler_exponent must be 0 or more.")
            require(means.get("zone_factor", 1) > 0, "zone_factor must be above 0.")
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
        if means.keys() & REPAIRED:
            require(
                {"a0_repaired", "cycles"} <= means.keys(), "a repair needs a0_repaired and cycles."
            )
            require(
                len(self._plan.times) <= MOST_REPAIRS and not self._plan.limit,
                f"a0_repaired takes up to {MOST_REPAIRS} `inspections`, and no risk_limit. Find "
                "the interval without it, and then check those times with it.",
            )
        limit = self._geometry.limit(means)
        for name in means.keys() & {"a0", "a0_repaired"}:
            require(
                limit is None or means[name] < limit,
                f"a crack of size {name} is already through the part. Check the units.",
            )
        require(
            "a0_repaired" not in means or means["a0_repaired"] < means.get("af", np.inf),
            "a0_repaired must be under af. Check the units.",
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
        if self._plan.detection and self._plan.detection.finds(_SEEN_BY_NONE / metres, runner):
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
        if self._plan.detection and self._plan.detection.is_open and len(self._plan.times) > 1:
            questions.about_misses(context, setting, levels, self._plan.detection, self._plan.times)
        require(
            not self._plan.limit or np.isfinite(context.fixed.get("cycles", np.inf)),
            "risk_limit is the pf within `cycles`. Give `cycles` as one finite number.",
        )

    def _has_history(self, x: Inputs) -> bool:
        """Whether the margin or the life needs the full growth history that the plots show."""
        return "cycles" in x if len(self._plan.times) else self._geometry.has_two_tips

    def _grown(self, levels: Levels | None, order: Order | None, x: Inputs) -> Grown:
        if order and levels:
            return ordered.grown(order, levels, x)
        return Grown.of(Crack(self._setting, levels, x))

    def _after_repair(self, first: History, grown: Callable[[Inputs], Grown], x: Inputs) -> Array:
        """The margin of the cracks that repairs leave."""
        new = {"a0": x["a0_repaired"]}
        if "c0" in x:
            new["c0"] = x.get("c0_repaired", x["c0"] * new["a0"] / x["a0"])
        growth, path = grown({**x, **new})
        sizes, cycles, _ = path()
        later = History(growth.life, cycles, sizes[:, 0])
        chance = self._plan.after_repair(first, later, x["cycles"])
        soonest = replace(growth, cycles=growth.cycles + self._plan.times[0])
        # The other tail of the same luck, since a crack that is missed is not repaired.
        return larger(_margin(x, soonest), -x[DETECTION_SCORE] - _score(chance))

    def _outcome(
        self, levels: Levels | None, order: Order | None, with_history: bool, /, **inputs: ArrayLike
    ) -> Outcome:
        x = {name: jnp.asarray(value) * 1.0 for name, value in inputs.items()}
        grown, (times, detection, _) = functools.partial(self._grown, levels, order), self._plan
        growth, path = grown(x)
        margin: Any = _margin(x, growth) if "cycles" in x else None
        history = {}
        if with_history or self._has_history(x):
            sizes, cycles, _ = path()
            history = {"cycles": cycles, "log_sizes": sizes}
            if detection and len(times):
                history["missed"] = detection.missed(times, growth.cycles, cycles, sizes[:, 0])
        if DETECTION_SCORE in x and "cycles" in x:
            margin = larger(margin, x[DETECTION_SCORE] - _score(history["missed"]))
            if "a0_repaired" in x:
                later = self._after_repair(History(growth.life, cycles, sizes[:, 0]), grown, x)
                margin = {"first crack": margin, "after a repair": later}
        ends = growth.ends if len(growth.ends) > 1 else {}
        return Outcome(
            margin, life=growth.life, events=ends, cautions=growth.cautions, details=history
        )

    @precise
    def __call__(self, /, **inputs: ArrayLike) -> Outcome:
        check_call(self, inputs)
        block = self._block(inputs)
        levels, order = (block.fine, block.order) if block else (None, None)
        return self._outcome(levels, order, False, **inputs)

    def _function(self, context: ModelContext, with_history: bool) -> ModelFunction:
        block = self._block(context.means or context.fixed)
        levels = block.levels_for(context) if block else None
        order = block.order_for(context) if block else None
        return functools.partial(self._outcome, levels, order, with_history)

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
        return found + findings.explain(context, result, function, self._plan)

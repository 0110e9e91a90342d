"""The crack-growth model: its inputs, its margin and its inspections."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxrel.core.checks import numbers, require, whole
from jaxrel.core.errors import InputError, at, choose
from jaxrel.core.findings import Findings
from jaxrel.core.model import InputNames, Inputs, Model, ModelContext
from jaxrel.core.outcome import Outcome
from jaxrel.core.result import Result
from jaxrel.models import histories
from jaxrel.models.crack_growth import findings, units
from jaxrel.models.crack_growth.crack import Crack
from jaxrel.models.crack_growth.geometries import SURFACE, geometry_of
from jaxrel.models.crack_growth.laws import law_of
from jaxrel.probability.conversion import as_distribution
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.families import Normal
from jaxrel.runtime.precision import precise
from jaxrel_kernels.compiling.selection import larger
from jaxrel_kernels.mechanics.crack_life import Path

MAX_INSPECTIONS = 1000
_LUCK = "inspection_luck"
_PATH_STEPS = 48
_POWER_LAW_NODES, _USUAL_NODES, _KINKED_NODES = 16, 40, 128
_FEW_BLOCKS = 20  # in a life, so that one block is 5% of it
_ARREST_SLOPE = 3  # about Paris's exponent, so that the margin has one scale on both sides
_TINY, _LEAST_CHANCE = 1e-30, 1e-37  # within float32's range
_CERTAIN = 40.0  # the normal score of a miss that is sure
_POSITIVE = (
    "C m n a0 af c0 stress_range cycles Y Kc width thickness hole_diameter depth load".split()
)


class CrackGrowth(Model):
    """Cycles for a crack to grow from `a0` to its end. Failure is life <= `cycles`.

    The inputs are `a0`; `stress_range` (peak to trough) and `R`; the constants of the law and the
    geometry; and an end: `af`, `Kc` or the geometry's own. Any consistent units will do.

    Args:
        law: `paris`, `walker`, `forman`, `klesnil-lukas`, `nasgro`, `astar`, a table
            `{"dK": [...], "rate": [...]}`, or a function of `dK`, `R`, `a` and any inputs.
        geometry: `constant`, `center-crack`, `edge-crack`, `hole-one-crack`, `hole-two-cracks`,
            `pore-diameter`, `pore-sqrt-area`, `surface-crack`, a table `{"a": [...], "Y": [...]}`,
            or a function of `a` and any inputs.
        spectrum: A block of levels, as `{"range": 100, "R": 0.1, "cycles": 500}`. The input
            `load` then scales it, in place of `stress_range` and `R`.
        history: Stresses to count by rainflow, likewise. `residue` is as in `count_cycles`.
        inspections: The cycles at which the part is inspected. A crack that is found does not fail.
        pod: A distribution whose CDF is the probability of detecting a crack of each size.
        nodes: Quadrature points, or steps for a surface crack. The default suits the choices above.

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
    ) -> None:
        self._block: histories.Cycles | None = None
        self._found, self._highest = Findings(), 0.0
        warnings, residue = self._found.warnings, choose("residue", residue, histories.RESIDUES)
        with at("law"):
            self._law = law_of(law, warnings)
        with at("geometry"):
            self._geometry = geometry_of(geometry, warnings)
        require(spectrum is None or history is None, "give a spectrum or a history, not both.")
        with at("history" if spectrum is None else "spectrum"):
            if spectrum is not None:
                self._take(histories.read_spectrum(spectrum, warnings))
            elif history is not None:
                self._take(
                    histories.count_cycles(
                        histories.read_history(history, warnings, warnings), residue
                    )
                )
                self._found.notes.append(histories.RESIDUES[residue])
        self._times = np.sort(np.ravel(numbers("inspections", inspections)))
        self._pod = as_distribution(pod)
        require(
            len(self._times) <= MAX_INSPECTIONS, f"give at most {MAX_INSPECTIONS:,} inspections."
        )
        require(self._times >= 0, "inspections are at 0 cycles or later.")
        if bool(len(self._times)) != (self._pod is not None) or (
            pod is not None and self._pod is None
        ):
            raise InputError(
                "inspections and pod go together, as in inspections = [1e5, 2e5] and "
                'pod = { dist = "lognormal", mean = 2e-3, cov = 0.5 }.'
            )
        self._nodes = None if nodes is None else whole("nodes", nodes, 4, 2048)

    def _take(self, block: histories.Cycles) -> None:
        self._highest = float((block.means + block.ranges / 2).max())
        require(self._highest > 0, "the stress is never tensile, so no crack grows.")
        self._block = block.binned(32, 4, 3.0)
        self._found.notes.append(
            f"One block has {block.counts.sum():,g} cycles, and life counts them all. Growth is "
            "averaged over the block, with no retardation after overloads."
        )

    def input_names(self) -> InputNames:
        required = [*self._law.required, "a0", *self._geometry.required]
        optional = [*self._law.optional, *self._geometry.optional]
        replaced = {}
        if self._block is None:
            required, optional = [*required, "stress_range"], [*optional, "R"]
        else:
            optional.append("load")
            replaced = dict.fromkeys(("stress_range", "R"), "a spectrum or history")
        optional = [name for name in (*optional, "af", "Kc", "cycles") if name not in required]
        return InputNames(required, optional, replaced)

    def hidden_inputs(self) -> dict[str, Distribution]:
        return {_LUCK: Normal(0.0, 1.0)} if self._pod is not None else {}

    def check(self, context: ModelContext) -> None:
        means = context.means
        own = {*self._law.required, *self._geometry.required} - set(_POSITIVE)
        for name in means.keys() - own:
            require(np.ndim(means[name]) == 0, f"{name} must be one number, not a vector.")
        for name in means.keys() & _POSITIVE:
            require(means[name] > 0, f"{name} must be above 0, not {means[name]}.")
        require(means.get("R", 0) < 1, "R must be under 1.")
        limit = self._geometry.limit(means)
        require(
            limit is None or means["a0"] < limit, "a0 is already through the part. Check the units."
        )

    def _crack(self, x: Inputs) -> Crack:
        if not {"af", "Kc"} & x.keys() and self._geometry.limit(x) is None:
            raise InputError("the model needs an end: a final size af, or a toughness Kc.")
        return Crack(self._law, self._geometry, self._block, self._highest, x)

    def _count(self, crack: Crack) -> int:
        if self._nodes:
            return self._nodes
        if self._law.kinked or self._geometry.kinked or crack.weights is not None:
            return _KINKED_NODES
        return _POWER_LAW_NODES if crack.plain and self._geometry is not SURFACE else _USUAL_NODES

    def _path(self, crack: Crack) -> Path:
        """A surface crack's life has already paid for its path."""
        return crack.path(self._count(crack) if self._geometry is SURFACE else _PATH_STEPS)

    def _missed(self, crack: Crack, life: Array) -> Array:
        """The chance that every inspection before failure misses the crack."""
        assert self._pod is not None
        path = self._path(crack)
        share = path.cycles / jnp.maximum(path.cycles[-1], _TINY)
        sizes = jnp.exp(jnp.interp(self._times / jnp.maximum(life, _TINY), share, path.t[:, 0]))
        return jnp.where(self._times < life, self._pod.tails_at(sizes).above, 1.0).prod()

    def _has_history(self, x: Inputs) -> bool:
        """Whether the margin or the life needs all that the plots show."""
        return "cycles" in x if self._pod is not None else self._geometry is SURFACE

    def _outcome(self, inputs: Inputs, with_history: bool) -> Outcome:
        x = {name: jnp.asarray(value) * 1.0 for name, value in inputs.items()}
        crack = self._crack(x)
        growth = crack.grow(self._count(crack))
        life, margin, cautions, history = growth.life, None, growth.cautions, {}
        if with_history:
            path = self._path(crack)
            history = {"cycles": path.cycles, "log_sizes": path.t}
            if self._pod is not None:
                history["missed"] = self._missed(crack, growth.cycles)
        if "cycles" in x:
            margin = jnp.log(
                jnp.maximum(growth.cycles, _TINY) / jnp.minimum(x["cycles"], 1 / _TINY)
            )
        if growth.arrest is not None and margin is not None:
            # This stays finite and continuous through arrest, so that FORM can find its way back.
            safe = _ARREST_SLOPE * growth.arrest + _TINY
            margin = larger(margin + jnp.maximum(safe, 0), safe)
        if self._block is not None:
            few = f"life is under {_FEW_BLOCKS} blocks, so it may be up to one block off."
            cautions[few] = (life > 0) & (life < _FEW_BLOCKS * self._block.counts.sum())
        if _LUCK in x and margin is not None:
            missed = jnp.clip(history["missed"], _LEAST_CHANCE, 1)
            score = jnp.where(missed < 1, ndtri(jnp.where(missed < 1, missed, 0.5)), _CERTAIN)
            margin = larger(margin, x[_LUCK] - score)
        ends = growth.ends if len(growth.ends) > 1 else {}
        return Outcome(margin, life=life, events=ends, cautions=cautions, details=history)

    @precise
    def __call__(self, /, **inputs: ArrayLike) -> Outcome:
        return self._outcome(inputs, self._has_history(inputs))

    def _with_history(self, /, **inputs: ArrayLike) -> Outcome:
        return self._outcome(inputs, with_history=True)

    def explain(self, context: ModelContext, result: Result) -> Findings:
        means, block = context.means, self._block
        stress = means.get("load", 1) * block.ranges.max() if block else means["stress_range"]
        function = None if self._has_history(means) else self._with_history
        plots = findings.explain(context, result, function, self._times)
        return self._found + Findings(units.doubts(means, stress)) + plots

"""The runs of a slow model, and the surrogate that is fitted to them."""

import hashlib
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.errors import AnalysisError
from jaxrel.core.model import ExternalModel, InputNames, Inputs, Model, SolverRun
from jaxrel.core.outcome import Outcome
from jaxrel.core.problem import Problem
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.evaluators import stages
from jaxrel.engine.evaluators.outcomes import margins_of
from jaxrel.engine.surrogate.process import Mean, Process, fitted
from jaxrel_kernels.arrays import AnyArray, namespace
from jaxrel_kernels.compiling.selection import smaller

MOST_OUTPUTS, MOST_RUNS = 30, 1000
RAN = "ran to its end"  # an extra output: 1 if a run finished, and -1 if it did not
_MOST_TAKEN = 300  # the most runs that are reused from other analyses
_SKEWED = 1.5  # an input's logarithm is used if its upper spread is over this times its lower
_PLACED = 2048


def inputs_at(analysis: Analysis, points: np.ndarray) -> Inputs:
    """Return the random inputs at points in standard normal space, stacked."""
    joint = analysis.evaluator.joint.random_part()
    return analysis.runner.host.rows(stages.at_points, joint, points, size=_PLACED, dtype="float64")


def flattened(inputs: Inputs, names: Sequence[str], count: int) -> np.ndarray:
    columns = [np.reshape(inputs[name], (count, -1)) for name in names]
    return np.hstack([np.zeros((count, 0)), *columns])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scaling:
    """Scales the model's inputs to numbers of order 1.

    The surrogate uses the model's own inputs, because the outputs are smooth functions of them.
    """

    is_log: Any
    centre: Any
    spread: Any

    @classmethod
    def of(cls, wide: np.ndarray) -> "Scaling":
        """Fit the scaling to a sample that has about twice the usual spread of the inputs."""
        if not wide.size:
            return cls(np.zeros(0, bool), np.zeros(0), np.ones(0))
        low, middle, high = np.nanquantile(wide, [0.01, 0.5, 0.99], axis=0)
        is_log = (np.nanmin(wide, axis=0) > 0) & (high - middle > _SKEWED * (middle - low))
        own = cls(is_log, 0.0, 1.0)(wide)
        spread = np.nanstd(own, axis=0) / 2
        return cls(is_log, np.nanmedian(own, axis=0), np.where(spread > 0, spread, 1.0))

    def __call__(self, x: AnyArray) -> AnyArray:
        xp = namespace(x)
        logs = xp.log(xp.where(self.is_log, xp.maximum(x, 1e-300), 1.0))
        return (xp.where(self.is_log, logs, x) - self.centre) / self.spread


@dataclass(frozen=True)
class Margins:
    """Computes the margin of each mode from the inputs and the surrogate's outputs.

    If the model is not an external solver, the outputs are already the margins.
    """

    solver: ExternalModel | None

    def __call__(self, inputs: Inputs, outputs: Inputs) -> dict[str, Any]:
        own = {name: value for name, value in outputs.items() if name != RAN}
        found = self.solver.margins({**inputs, **own}) if self.solver else own
        if RAN not in outputs:
            return dict(found)
        # Scale `RAN` so that it is the smaller margin only close to where runs do not finish.
        return {k: smaller(g, outputs[RAN] * (jnp.abs(g) + 1e-30) * 4) for k, g in found.items()}


class StandIn(Model):
    """The surrogate, as a JAX model with the same inputs as the true model."""

    def __init__(
        self, names: Sequence[str], scaling: Scaling, means: Mapping[str, Mean], margins: Margins
    ) -> None:
        self._names, self._scaling, self._means, self._margins = names, scaling, means, margins

    def input_names(self) -> InputNames:
        return InputNames((), None)

    def outputs(self, inputs: Inputs) -> dict[str, Any]:
        columns = [jnp.ravel(inputs[name]) for name in self._names]
        point = self._scaling(jnp.concatenate([jnp.zeros(0), *columns]))
        return {name: mean(point) for name, mean in self._means.items()}

    def __call__(self, /, **inputs: Any) -> Outcome:
        outputs = self.outputs(inputs)
        shown = {k: v for k, v in outputs.items() if k != RAN} if self._margins.solver else {}
        return Outcome(self._margins(inputs, outputs) or None, outputs=shown)


@dataclass
class Runs:
    """The runs of the true model in one analysis.

    Attributes:
        names: The inputs that vary from run to run and that the slow part of the model receives.
        x: The values of those inputs in each run.
        y: The values of the `outputs` in each run. They are NaN for a run that did not finish.
        spent: The number of runs that count against the budget. Runs of other analyses are free.
        made: The number of runs that were requested here, and not taken from a journal.
        one_signed: The outputs whose logarithm may be fitted.
    """

    names: Sequence[str]
    outputs: Sequence[str]
    scaling: Scaling
    margins: Margins
    purpose: str
    x: np.ndarray
    y: np.ndarray
    spent: int = 0
    made: int = 0
    one_signed: Sequence[str] = ()
    _failures: list[str] = field(default_factory=list)
    _fits: dict[int, dict[str, Process]] = field(default_factory=dict)

    @classmethod
    def of(cls, analysis: Analysis, wide: Inputs, purpose: str, more: Sequence[str] = ()) -> "Runs":
        """Set up the runs of an analysis.

        `wide` is a sample of all the inputs that vary. `more` names outputs to follow besides those
        that g uses.
        """
        model = analysis.subject.model
        solver = model if isinstance(model, ExternalModel) else None
        names = [name for name in wide if not solver or name in solver.solver_inputs]
        outputs: Sequence[str] = analysis.evaluator.names.modes
        if solver:
            used = {*solver.margin_names(), *more}
            outputs = [name for name in solver.output_names if name in used]
        require(
            len(outputs) <= MOST_OUTPUTS, f"a surrogate can handle at most {MOST_OUTPUTS} outputs."
        )
        x = flattened(wide, names, len(next(iter(wide.values()))))
        described = repr(
            (purpose, analysis.seed, dict(analysis.joint.distributions), dict(analysis.joint.fixed))
        )
        label = hashlib.sha256(described.encode()).hexdigest()[:12]
        empty = np.zeros((0, x.shape[1])), np.zeros((0, len(outputs)))
        runs = cls(names, outputs, Scaling.of(x), Margins(solver), label, *empty)
        if solver:
            runs._take(solver.finished_runs(), analysis.joint.fixed)
            runs.one_signed = [
                name for name in outputs if not _fails_at_zero(analysis, solver, name)
            ]
        else:  # the analysis has already run the model at its means
            runs.x = flattened(analysis.subject.means, names, 1)
            runs.y = _usable(margins_of(analysis.evaluator.mean_outcome())[None])
        return runs

    @property
    def dimension(self) -> int:
        return int(self.x.shape[1])

    @property
    def workers(self) -> int:
        return self.margins.solver.workers if self.margins.solver else 1

    @property
    def failed(self) -> np.ndarray:
        return np.asarray(np.isnan(self.y).any(axis=1))

    def _row(self, run: SolverRun) -> list[float]:
        return [run.outputs[name] if run.outputs else np.nan for name in self.outputs]

    def _take(self, finished: list[SolverRun], fixed: Inputs) -> None:
        """Reuse the runs in a journal that were made with the same fixed inputs."""
        assert self.margins.solver
        held = [k for k in fixed if k in self.margins.solver.solver_inputs and k not in self.names]

        def is_alike(inputs: Inputs) -> bool:
            if inputs.keys() != {*held, *self.names}:
                return False
            size = sum(np.size(inputs[name]) for name in self.names)
            same = (
                np.shape(inputs[k]) == np.shape(fixed[k])
                and np.allclose(inputs[k], fixed[k], 1e-10, 0)
                for k in held
            )
            return size == self.dimension and all(same)

        alike = [run for run in finished if is_alike(run.inputs)]
        others = [run for run in alike if run.purpose != self.purpose]
        own = [run for run in alike if run.purpose == self.purpose]
        self.spent = len(own)
        for run in (*others[:: len(others) // (_MOST_TAKEN + 1) + 1], *own):
            self.x = np.vstack([self.x, flattened(run.inputs, self.names, 1)])
            self.y = np.vstack([self.y, [self._row(run)]])

    def add(self, analysis: Analysis, inputs: Inputs) -> np.ndarray:
        """Run the model at stacked `inputs`, and return its outputs."""
        count, solver = len(next(iter(inputs.values()))), self.margins.solver
        if solver:
            rows = ({k: column[row] for k, column in inputs.items()} for row in range(count))
            samples = [{**analysis.joint.fixed, **row} for row in rows]
            made = solver.run_together(samples, self.purpose)
            self._failures += [run.failure for run in made if run.failure]
            y = np.array([self._row(run) for run in made])
        else:
            random = OrderedDict((name, inputs[name]) for name in analysis.joint.distributions)
            y = _usable(margins_of(analysis.evaluator.outcomes(count, 1)(random)))
        self.x = np.vstack([self.x, flattened(inputs, self.names, count)])
        self.y, self.spent = np.vstack([self.y, y]), self.spent + count
        self.made += count
        return y

    def processes(self) -> dict[str, Process]:
        """Return a fitted process for each output, and one for `RAN` if a run did not finish."""
        if len(self.x) not in self._fits:
            x, ran = np.asarray(self.scaling(self.x)), ~self.failed
            if ran.sum() < min(3, len(x)):
                first = f"First, {self._failures[0]}" if self._failures else "Check the model."
                raise AnalysisError(
                    f"nearly every run failed, so there is no data to fit a surrogate to. {first}"
                )
            found = {
                name: fitted(x[ran], _finite(y[ran]), name in self.one_signed)
                for name, y in zip(self.outputs, self.y.T, strict=True)
            }
            self._fits = {len(x): found | ({} if ran.all() else {RAN: fitted(x, 2.0 * ran - 1)})}
        return self._fits[len(self.x)]

    def problem(self, analysis: Analysis) -> Problem:
        """Return the problem of the analysis, with the surrogate in place of the model."""
        given, joint = analysis.subject.problem, analysis.joint
        inputs = {**joint.distributions, **joint.fixed}
        return Problem(self.stand_in(), inputs, given.correlation, system=given.system)

    def stand_in(self) -> StandIn:
        means = {name: process.mean() for name, process in self.processes().items()}
        return StandIn(self.names, self.scaling, means, self.margins)


def _fails_at_zero(analysis: Analysis, solver: ExternalModel, output: str) -> bool:
    """Whether the output is itself a margin. A fit to its logarithm could never show failure."""
    values = {**analysis.subject.means, **dict.fromkeys(solver.output_names, math.e), output: 0.0}
    margins = solver.margins({name: np.asarray(value) for name, value in values.items()})
    return any(np.any(np.asarray(g) == 0) for g in margins.values())


def _usable(margins: AnyArray) -> np.ndarray:
    """Set every margin of a run to NaN if any of them is NaN or -inf."""
    found = np.array(margins, float)
    return np.where((found > -np.inf).all(axis=1, keepdims=True), found, np.nan)


def _finite(values: np.ndarray) -> np.ndarray:
    """Replace each infinite margin by the largest finite magnitude."""
    return np.asarray(np.minimum(values, np.abs(values[np.isfinite(values)]).max(initial=1.0)))

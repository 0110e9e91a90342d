"""What an analysis returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel.core import summary
from jaxrel.core.errors import InputError, choose
from jaxrel.core.exhibits import Chart, Exhibit, Scene, Sheet
from jaxrel.core.figures import Figures
from jaxrel.core.findings import Findings, LazyExhibit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Presented:
    """The base class of results that can be printed, plotted and saved."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict, metadata={"json": False})
    _exhibits: list[LazyExhibit] = field(default_factory=list, metadata={"json": False})
    _checks: tuple[tuple[str, str], ...] = field(default=(), metadata={"json": False})
    _answer: str = field(default="", metadata={"json": False})

    def _words(self) -> tuple[str, list[tuple[str, str]]]:
        """Return the main result as a sentence, and the labelled rows that are printed below it."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values for strict JSON. An infinite number becomes None."""
        checks = {"checks": {topic.lower(): text for topic, text in self._checks}}
        return plain(self) | plain(self.details) | (checks if self._checks else {})

    def plot(self, name: str | None = None) -> "Figure":
        """Return a Matplotlib figure of all the plots, or only of the plot called `name`."""
        from jaxrel.report.plots import figure

        charts = {e.name: e for e in exhibits_of(self) if isinstance(e, Chart | Scene)}
        if not charts:
            raise InputError("this result has nothing to plot.")
        chosen = charts.values() if name is None else [charts[choose("plot", name, charts)]]
        return figure(list(chosen), interactive=True)

    def __getstate__(self) -> dict[str, Any]:
        exhibits_of(self)
        return vars(self)

    def __repr__(self) -> str:
        return summary.text(summary_of(self))

    def _repr_html_(self) -> str:
        return summary.html(summary_of(self))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Figures, Presented):
    """The result of an analysis, with its error, cost and status.

    Print it for a summary, call `plot` for its plots, or call `to_dict` for JSON. An attribute that
    does not apply to the method is None.

    Attributes:
        method: The name of the method that gave `pf`.
        status: `ok`, or the reason why the run stopped early: `interrupted` or `budget`.
        pf: The probability of failure.
        beta: The reliability index. It is negative if pf is above 0.5.
        cov: The coefficient of variation of a sampled `pf`: its standard error divided by `pf`.
        ci95: The 95% confidence interval of a sampled `pf`, as `(low, high)`.
        samples: The number of samples.
        seed: The seed of the random numbers.
        non_finite: The fraction of samples for which the model gave NaN. These samples count as
            failures.
        reason: Inside `jit`, `grad` or `vmap`, the reason why a value is NaN. See `Reason`.
        design: From `optimize_design`, the best value of each design variable.
        objective: From `optimize_design`, the value of the objective at `design`.
        constraints: From `optimize_design`, a `DesignConstraint` for each constraint, with its
            `value`, `limit` and `slack`.
        modes: An `Estimate` for each named failure mode, with its own `pf` and `beta`. From
            `optimize_design`, each entry is a `DesignMode`.
        estimates: The results of other methods that were run as a check, by method name.
        contradicted_by: The name of the entry in `estimates` that shows `pf` to be wrong, if any.
        effective_samples: For weighted samples, the number of equally weighted failures that would
            give the same precision.
        design_points: The design points, starting with the nearest to the origin of standard normal
            space. Each has `beta`, the input values `x`, and `importance` factors.
        beta_derivatives: The derivative of FORM's `beta` with respect to each parameter. The keys
            have the form `"R.mean"`.
        derivatives: The derivative of a sampled `pf` with respect to each parameter.
        derivative_errors: The standard error and the estimated bias of each of the `derivatives`.
        gamma: The Gamma index of each input. Each input in turn is fixed at its mean, which changes
            pf. The index is that input's fraction of the sum of the squared changes.
        sobol: From `sobol_indices`, the fraction of a variance that each input causes.
        sweep: From `sweep`, one dict for each point of the sweep.
        events: The probability of each of the model's events.
        life: The distribution of the sampled life in cycles, with its quantiles and moments.
        at_mean: The model's named outputs at the mean inputs.
        evaluations: The number of model evaluations.
        device: The kind of device that ran the analysis.
        precision: The floating-point type that was used: `float64` or `float32`.
        seconds: The time in seconds, as `seconds.compile` and `seconds.run`.
        warnings: Reasons why the result may be wrong. Always read them.
        notes: Assumptions that the analysis made.
        details: Further results of a built-in model. They appear at the top level of the JSON
            output.

    Examples:
        >>> import jaxrel as jr
        >>> inputs = {"R": jr.Normal(20, 3), "S": jr.Normal(5, 4)}
        >>> problem = jr.Problem(lambda R, S: R - S, inputs)
        >>> result = jr.form(problem)
        >>> print(result.status, f"{result.pf:.2e} {result.design_points[0].x['R']:.1f}")
        ok 1.35e-03 14.6
    """

    _rows: dict[str, str] = field(default_factory=dict, metadata={"json": False})

    def _words(self) -> tuple[str, list[tuple[str, str]]]:
        return summary.headline(self), list(summary.rows(self, self._rows))


def result_of(figures: Figures, findings: Findings) -> Result:
    return Result(
        **{f.name: getattr(figures, f.name) for f in fields(Figures)},
        warnings=list(findings.warnings),
        notes=list(findings.notes),
        details=dict(findings.details),
        _rows=dict(findings.rows),
        _exhibits=list(findings.exhibits),
        _checks=tuple(findings.checks.items()),
        _answer=findings.answer,
    )


def findings_of(result: Result) -> Findings:
    return Findings(
        result.warnings,
        result.notes,
        result._rows,
        result.details,
        result._exhibits,
        dict(result._checks),
        result._answer,
    )


def exhibits_of(presented: Presented) -> list[Exhibit]:
    """Return every plot and table. Deferred ones are created now, and stored for later calls."""
    made: list[Exhibit] = []
    for item in presented._exhibits:
        made += item() if callable(item) else [item]
    presented._exhibits[:] = made
    return made


def summary_of(presented: Presented) -> summary.Summary:
    sentence, rows = presented._words()
    sheets = [e for e in presented._exhibits if isinstance(e, Sheet) and e.shown]
    study = getattr(presented, "study", "")
    checks = list(presented._checks)
    notes = [note for note in presented.notes if not any(note in text for _, text in checks)]
    answer = f"{sentence} {presented._answer}".strip()
    return summary.Summary(answer, presented.warnings, checks, rows, sheets, notes, study)


def plain(value: object) -> Any:
    """Convert `value` to JSON types. Fields that are None are left out."""
    if is_dataclass(value):
        kept = [f.name for f in fields(value) if f.metadata.get("json", True)]
        return {k: plain(getattr(value, k)) for k in kept if getattr(value, k) is not None}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

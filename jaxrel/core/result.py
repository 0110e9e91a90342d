"""What an analysis returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel.core import summary
from jaxrel.core.errors import InputError, choose
from jaxrel.core.exhibits import Chart, Exhibit, Scene, Sheet

# A result that was pickled by the first release looks for these classes here.
from jaxrel.core.figures import (  # noqa: F401
    DerivativeError,
    DesignMode,
    DesignPoint,
    Estimate,
    Figures,
    Seconds,
)
from jaxrel.core.findings import Findings, LazyExhibit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Presented:
    """What can be printed, plotted and saved."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict, metadata={"json": False})
    _exhibits: list[LazyExhibit] = field(default_factory=list, metadata={"json": False})
    # Plain defaults, which a result that was pickled without these fields falls back on.
    _checks: tuple[tuple[str, str], ...] = field(default=(), metadata={"json": False})
    _answer: str = field(default="", metadata={"json": False})

    def _words(self) -> tuple[str, list[tuple[str, str]]]:
        """The answer in a sentence, and the labelled figures under it."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON, in which an infinite number is None."""
        checks = {"checks": {topic.lower(): text for topic, text in self._checks}}
        return plain(self) | plain(self.details) | (checks if self._checks else {})

    def plot(self, name: str | None = None) -> "Figure":
        """A Matplotlib figure of every plot, or of the one named."""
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
    """An answer with its error, cost and status. What does not apply is None.

    Attributes:
        method: The method that gave `pf`.
        status: `ok`, or what cut the run short: `interrupted` or `budget`.
        pf: The probability of failure.
        beta: The reliability index, negative where pf is over a half.
        cov: The standard error of a sampled `pf`, divided by it.
        ci95: A 95% interval for a sampled `pf`.
        non_finite: The share of samples in which the model gave NaN. They count as failures.
        reason: Inside `jit`, `grad` or `vmap`, why a figure is NaN: see `Reason`.
        constraints: For a `design`, a `DesignConstraint` for each.
        modes: An `Estimate` for each named failure mode; for a `design`, a `DesignMode`.
        estimates: What other methods gave, as a check.
        effective_samples: The number of equally weighted failures that are worth as much.
        design_points: Nearest first.
        beta_derivatives: Of FORM's `beta`, by parameter, as `"R.mean"`.
        derivatives: Of a sampled `pf`, by parameter, with `derivative_errors`.
        gamma: Each input's share of the squared changes of pf when one is held at its mean.
        sobol: Each input's share of a variance, from `sobol_indices`.
        sweep: A row for each point of a sweep.
        events: The share of samples in which each of the model's events held.
        at_mean: The model's named outputs at the mean inputs.
        warnings: Reasons to doubt the answer. Read them.
        notes: What was assumed.
        details: Further results of a built-in model. They stand at the top level of the JSON.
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
    """Every plot and table. Those that were put off are made now, and kept."""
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
    """`value` as JSON's types. Fields that are None are left out."""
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

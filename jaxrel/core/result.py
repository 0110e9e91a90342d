"""What an analysis returns."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np

from jaxrel.core import summary
from jaxrel.core.errors import InputError, choose
from jaxrel.core.exhibits import Chart, Exhibit, Scene
from jaxrel.core.life import Life


@dataclass(frozen=True)
class Seconds:
    compile: float
    run: float


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A probability beside the main one: of one failure mode, or by another method."""

    pf: Any
    beta: Any
    cov: Any = None
    ci95: Any = None


@dataclass(frozen=True, kw_only=True)
class DesignPoint:
    """A likeliest way to fail.

    Attributes:
        beta: Its distance from the origin of standard space, negative if the origin fails.
        x: The random inputs there.
        u: Its coordinates in standard space, in the order of the inputs.
        importance: Each input's share of the variance of the linearised margin.
        curvatures: From SORM; positive where the failure region is convex.
        pf_breitung: From SORM, as are the next two; NaN where the formula does not apply.
    """

    beta: Any
    mode: str | None
    x: dict[str, Any]
    u: Any
    importance: dict[str, Any]
    curvatures: Any = None
    pf_breitung: Any = None
    pf_hohenbichler: Any = None
    pf_tvedt: Any = None


@dataclass(frozen=True, kw_only=True)
class DesignMode:
    """One failure mode of an optimised design: its `beta`, and an independent check."""

    beta: float
    target_pf: float
    pf_sampled: float
    cov: float
    ci95: tuple[float, float]


@dataclass(frozen=True)
class DerivativeError:
    """The standard error of a sampled derivative, and an estimate of its bias."""

    std: Any
    bias: Any


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Presented:
    """What can be printed, plotted and saved."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict, metadata={"json": False})
    # Some plots cost model runs, so those are made only when asked for.
    _exhibits: list[Exhibit | Callable[[], Iterable[Exhibit]]] = field(
        default_factory=list, metadata={"json": False}
    )

    def _words(self) -> tuple[str, list[tuple[str, str]]]:
        """The answer in a sentence, and the labelled figures under it."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON, in which an infinite number is None."""
        return plain(self) | plain(self.details)

    def _all_exhibits(self) -> list[Exhibit]:
        made = [e for item in self._exhibits for e in (item() if callable(item) else [item])]
        self._exhibits[:] = made
        return made

    def plot(self, name: str | None = None) -> Any:
        """A Matplotlib figure of every plot, or of the one named."""
        from jaxrel.report.plots import figure

        charts = {e.name: e for e in self._all_exhibits() if isinstance(e, Chart | Scene)}
        if not charts:
            raise InputError("this result has nothing to plot.")
        chosen = charts.values() if name is None else [charts[choose("plot", name, charts)]]
        return figure(list(chosen), interactive=True)

    def __getstate__(self) -> dict[str, Any]:
        self._all_exhibits()
        return vars(self)

    def __repr__(self) -> str:
        return summary.text(self)

    def _repr_html_(self) -> str:
        return summary.html(self)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Presented):
    """An answer with its error, cost and status. What does not apply is None.

    Attributes:
        method: The method that gave `pf`.
        status: `ok`, or what cut the run short: `interrupted` or `budget`.
        pf: The probability of failure.
        beta: The reliability index, negative where pf is over a half.
        cov: The standard error of a sampled `pf`, divided by it.
        ci95: A 95% interval for a sampled `pf`.
        non_finite: The share of samples in which the model gave NaN. They count as failures.
        modes: An `Estimate` for each named failure mode; for a `design`, a `DesignMode`.
        estimates: What other methods gave, as a check.
        effective_samples: The number of equally weighted failures that are worth as much.
        design_points: Nearest first.
        beta_derivatives: Of FORM's `beta`, by parameter, as `"R.mean"`.
        derivatives: Of a sampled `pf`, by parameter, with `derivative_errors`.
        gamma: Each input's share of the squared changes of pf when one is held at its mean.
        sweep: A row for each point of a sweep.
        events: The share of samples in which each of the model's events held.
        at_mean: The model's named outputs at the mean inputs.
        warnings: Reasons to doubt the answer. Read them.
        notes: What was assumed.
        details: Further results of a built-in model. They stand at the top level of the JSON.
    """

    method: str
    status: str = "ok"
    pf: Any = None
    beta: Any = None
    cov: Any = None
    ci95: Any = None
    samples: int | None = None
    seed: int | None = None
    non_finite: Any = None
    design: dict[str, Any] | None = None
    objective: float | None = None
    modes: dict[str, Any] | None = None
    estimates: dict[str, Estimate] | None = None
    effective_samples: Any = None
    design_points: list[DesignPoint] | None = None
    beta_derivatives: dict[str, Any] | None = None
    derivatives: dict[str, Any] | None = None
    derivative_errors: dict[str, DerivativeError] | None = None
    gamma: dict[str, float] | None = None
    sweep: list[dict[str, Any]] | None = None
    events: dict[str, float] | None = None
    life: Life | None = None
    at_mean: dict[str, Any] = field(default_factory=dict)
    evaluations: Any = 0
    device: str = "cpu"
    precision: str = "float64"
    seconds: Seconds = Seconds(0.0, 0.0)
    _rows: dict[str, str] = field(default_factory=dict, metadata={"json": False})

    def _words(self) -> tuple[str, list[tuple[str, str]]]:
        return summary.headline(self), list(summary.rows(self))


def plain(value: Any) -> Any:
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

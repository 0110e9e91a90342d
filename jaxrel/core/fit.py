"""What a fit to test data returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxrel.core import summary
from jaxrel.core.result import Presented


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Presented):
    """Parameters fitted to data.

    Attributes:
        model: What was fitted; of several, the best.
        parameters: The estimates, with 95% intervals in `ci95`.
        ci95_likelihood: For a small sample, likelihood-ratio intervals beside Wald's. An end that
            the data do not bound is infinite.
        study: Lines to paste into a study file.
        unidentified: Parameters that the data cannot pin down.
        fits: For each family of a comparison, best first, its parameters and scores.
        inputs: The fitted inputs, ready for a `Problem`, with their `correlation`.
        population: Fitted defects, ready for `Defects`.
    """

    model: str
    parameters: dict[str, Any]
    ci95: dict[str, tuple[float, float]] = field(default_factory=dict)
    ci95_likelihood: dict[str, tuple[float, float]] | None = None
    log_likelihood: float | None = None
    failures: int | None = None
    run_outs: int | None = None
    unidentified: list[str] | None = None
    fits: dict[str, dict[str, Any]] | None = None
    study: str = ""
    inputs: Mapping[str, Any] = field(default_factory=dict, metadata={"json": False})
    correlation: Mapping[Any, float] = field(default_factory=dict, metadata={"json": False})
    population: Mapping[str, Any] | None = field(default=None, metadata={"json": False})
    _headline: str = field(default="", metadata={"json": False})

    def _words(self) -> tuple[str, list[tuple[str, str]]]:
        rows = []
        for name, value in self.parameters.items():
            interval = f" (95%: {summary.span(self.ci95[name], 4)})" if name in self.ci95 else ""
            if ends := (self.ci95_likelihood or {}).get(name):
                interval = f"{interval[:-1]}; by likelihood ratio {summary.span(ends, 4)})"
            if name in (self.unidentified or ()):  # its interval may span the whole float range
                interval = " (not identified)"
            rows.append((name, summary.number(value, 5) + interval))
        if self.failures is not None:
            run_outs = f" and {self.run_outs:,} run-outs" if self.run_outs else ""
            rows.append(("Data", f"{self.failures:,} values{run_outs}"))
        return self._headline, rows

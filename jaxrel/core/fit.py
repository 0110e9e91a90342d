"""What a fit to test data returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxrel.core import summary
from jaxrel.core.result import Presented


@dataclass(frozen=True)
class Goodness:
    """The test of a fit. Each p is None if there are too few values.

    Attributes:
        p: The chance that a true fit would describe its data this badly, by Anderson and Darling.
        lower_tail_p: The chance that its lowest values would lie this far out.
        upper_tail_p: The same for its highest values.
        rejected: Whether any of the three is too small.
    """

    p: float | None = None
    lower_tail_p: float | None = None
    upper_tail_p: float | None = None
    rejected: bool = False

    def __str__(self) -> str:
        if self.p is None:
            return "not tested, as there are too few values"
        return (
            f"{'REJECTED' if self.rejected else 'accepted'}: p = {self.p:.2g}; in the lower tail "
            f"{self.lower_tail_p:.2g}, in the upper tail {self.upper_tail_p:.2g}"
        )

    def warnings(self, what: str, remedy: str) -> list[str]:
        tails = {"lowest": self.lower_tail_p, "highest": self.upper_tail_p}
        far = " and ".join(name for name, p in tails.items() if p and p < 0.02)
        where = f" The {far} values lie further out than it allows, so pf may be too low."
        return [f"The data reject {what}.{where if far else ''} {remedy}"] if self.rejected else []


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Presented):
    """Parameters that were fitted to test data. The `fit_...` functions return a `Fit`.

    Print it for a summary, call `plot` for its plots, or call `to_dict` for JSON.

    Attributes:
        model: The name of the fitted model. If several were compared, this is the best one.
        parameters: The estimate of each parameter, by name.
        ci95: The 95% confidence interval of each parameter, as `(low, high)`.
        ci95_likelihood: For a small sample, likelihood-ratio intervals in addition to the Wald
            intervals in `ci95`. A limit is infinite if the data do not bound it.
        log_likelihood: The log-likelihood of the data at the fitted parameters.
        goodness: The test of the fit, with `p`, `lower_tail_p`, `upper_tail_p` and `rejected`.
        failures: The number of observed values, not counting run-outs.
        run_outs: The number of run-outs, which are tests that were stopped before failure.
        unidentified: The names of the parameters that the data cannot determine.
        fits: The parameters and scores of each family in a comparison, with the best family first.
        study: Lines to paste into a study file.
        inputs: The fitted inputs, ready to pass to a `Problem`.
        correlation: The correlations between the fitted `inputs`, ready to pass to a `Problem`.
        population: The fitted defect population, ready to pass to `Defects`.
        warnings: Reasons why the fit may be wrong.
        notes: Assumptions that the fit made.
        details: Further values. They appear at the top level of the JSON output.

    Examples:
        >>> import jaxrel as jr
        >>> strengths = [281, 290, 296, 301, 305, 312, 318, 327]
        >>> fit = jr.fit_distribution(strengths, families=["lognormal"])
        >>> print(fit.model, fit.failures)
        lognormal 8
    """

    model: str
    parameters: dict[str, Any]
    ci95: dict[str, tuple[float, float]] = field(default_factory=dict)
    ci95_likelihood: dict[str, tuple[float, float]] | None = None
    log_likelihood: float | None = None
    goodness: Goodness | None = None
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
            kinds = f"failures and {self.run_outs:,} run-outs" if self.run_outs else "values"
            rows.append(("Data", f"{self.failures:,} {kinds}"))
        if self.goodness:
            rows.append(("Test of fit", str(self.goodness)))
        return self._headline, rows

"""When a run of samples may stop."""

from dataclasses import dataclass

from jaxrel.core.checks import fraction, whole
from jaxrel.core.figures import Estimate
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.settings import MAX_SAMPLES

DEFAULT_COV = 0.02
_PATIENCE = 1e12  # operations spent on a c.o.v. before giving up: about a minute on two cores
_FEWEST = 200  # samples that even the slowest model is given


@dataclass(frozen=True)
class Goal:
    """Stop at `samples`, at `cov`, or at whichever comes first."""

    samples: int | None = None
    cov: float | None = None
    is_default: bool = False

    @classmethod
    def of(cls, samples: float | None, cov: float | None) -> "Goal":
        """From a user's arguments."""
        if samples is None and cov is None:
            return cls(cov=DEFAULT_COV, is_default=True)
        return cls(
            None if samples is None else whole("samples", samples, 1, MAX_SAMPLES),
            None if cov is None else fraction("cov", cov),
        )

    def most(self, analysis: Analysis, patience: float = 1.0, more_cost: float = 0) -> int:
        """The samples at which to give up. `patience` is a share of the usual effort."""
        if self.samples:
            most = float(self.samples)
        elif analysis.budget.is_limited:
            most = MAX_SAMPLES
        else:
            most = max(patience * _PATIENCE / (analysis.evaluator.cost + more_cost), _FEWEST)
        return int(min(most, analysis.budget.left))

    def is_reached(self, estimate: Estimate) -> bool:
        return self.cov is not None and estimate.cov is not None and estimate.cov <= self.cov

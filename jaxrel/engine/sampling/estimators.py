"""A probability and its error from the sums over samples."""

import math
from dataclasses import dataclass, field

from scipy.special import betaincinv

from jaxrel.core.result import Estimate
from jaxrel.engine.analysis import index
from jaxrel.engine.evaluators.evaluator import Sums, added
from jaxrel_kernels.random.tails import Z95


@dataclass(frozen=True)
class Totals:
    samples: int = 0
    sums: Sums = field(default_factory=dict)

    def plus(self, samples: int, sums: Sums) -> "Totals":
        return Totals(self.samples + samples, added(self.sums, sums))


def binomial(failures: int, samples: int) -> Estimate:
    """With Clopper and Pearson's interval, which never covers less than it says."""
    failures = int(failures)
    pf, safe = failures / samples, samples - failures
    low = float(betaincinv(failures, safe + 1, 0.025)) if failures else 0.0
    high = float(betaincinv(failures + 1, safe, 0.975)) if safe else 1.0
    cov = math.sqrt(safe / samples / failures) if failures else math.inf
    return Estimate(pf=pf, beta=index(pf), cov=cov, ci95=(low, high))


def normal_error(pf: float, std: float, quantile: float = Z95) -> Estimate:
    """The interval is symmetric in the logarithm, since a small estimate is skewed."""
    pf = min(float(pf), 1.0)
    cov = float(std / pf) if pf > 0 else math.inf
    factor = math.exp(min(quantile * cov, 700))
    high = min(pf * factor, 1.0) if pf > 0 else 1.0
    return Estimate(pf=pf, beta=index(pf), cov=cov, ci95=(pf / factor, high))


def weighted(totals: Totals, flag: int = 0, scale: float = 1.0) -> Estimate:
    n, mean = totals.samples, totals.sums["weights"][flag] / totals.samples
    variance = max(totals.sums["squares"][flag] / n - mean**2, 0) / (n - 1) if n > 1 else math.inf
    return normal_error(scale * mean, scale * math.sqrt(variance))


def effective(totals: Totals) -> float:
    """Kish's effective number of failures."""
    total, squares = totals.sums["weights"][0], totals.sums["squares"][0]
    return float(total**2 / squares) if squares > 0 else 0.0


def disagree(a: Estimate, b: Estimate, allowed: float) -> bool:
    """Whether two estimates differ by more than a share `allowed` and four standard errors."""
    error = math.hypot(*(e.pf * e.cov if e.cov and e.pf else 0 for e in (a, b)))
    smaller = min(a.pf, b.pf, 1 - a.pf, 1 - b.pf)
    return abs(a.pf - b.pf) > max(4 * error, allowed * smaller, 1e-12 * a.pf)

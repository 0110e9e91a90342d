"""The one likelihood of all fits, and its maximum.

A fit names its free parameters, and a law that makes a distribution of them. The densities are the
distribution's own, and JAX gives their derivatives.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxrel.fitting import goodness, newton
from jaxrel.fitting.observations import Observations
from jaxrel.probability.distribution import Distribution
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.random.tails import Z95, Tails, between

# From the parameters, and from what is given for each row. It must be hashable.
Law = Callable[..., Distribution]
Intervals = dict[str, tuple[float, float]]
_SMALL_SAMPLE = 200  # rows; with more, Wald intervals are as good as likelihood-ratio intervals
_PIECES = 128, 8192  # rows in a call. With only two sizes, little is compiled
_CALLS = 2000  # so many that the kernel is compiled, since fits tend to come in numbers


class Free(NamedTuple):
    """A parameter that is `offset + size * link(t)`, for any t. The search begins at `start`."""

    link: str
    offset: Any
    size: Any
    start: float = 0.0

    def at(self, t: Any, xp: Any = np) -> Any:
        rising = t if self.link == "linear" else xp.exp(xp.clip(t, -600, 600))
        return self.offset + self.size * (rising / (1 + rising) if self.link == "logit" else rising)


def real(start: float, step: float) -> Free:
    return Free("linear", start, step)


def beyond(limit: float, start: float) -> Free:
    """A parameter that stays on the same side of `limit` as it starts."""
    return Free("log", limit, start - limit)


def inside(low: float, high: float, start: float) -> Free:
    return Free("logit", low, high - low, math.log((start - low) / (high - start)))


def widening(count: float, parameters: int) -> float:
    """The factor on standard errors that makes Wald's intervals Student's, as in least squares."""
    freedom = max(count - parameters + 1, 1)
    return float(special.stdtrit(freedom, 0.975) / Z95 * math.sqrt(count / freedom))


def _tails(distribution: Distribution, x: Array, rows: Observations) -> Tails:
    finite = jnp.where(jnp.isinf(rows.low), rows.high, rows.low)
    own = distribution.tails_at(jnp.where(jnp.isinf(x), finite, x))
    below, above = (
        jnp.where(jnp.isinf(x), side * x > 0, p) for side, p in ((1, own[0]), (-1, own[1]))
    )
    return Tails(below, above)


def _log_likelihood(
    distribution: Distribution, rows: Observations, kinds: frozenset[bool]
) -> Array:
    """`kinds` says whether any rows are exact, and whether any are not."""
    is_exact, each = rows.low == rows.high, jnp.zeros_like(rows.counts)
    if True in kinds:
        each = distribution.log_density(jnp.where(jnp.isinf(rows.low), rows.high, rows.low))
    if False in kinds:
        chance = between(*(_tails(distribution, end, rows) for end in rows[:2]))
        each = jnp.where(is_exact, each, jnp.log(jnp.where(is_exact, 1.0, chance)))
    if rows.entry is not None:
        each -= jnp.log(_tails(distribution, rows.entry, rows).above)
    return rows.counts @ each


def _value(
    t: Array, scales: Array, fixed: Any, rows: Observations, *, law: Law, links: Any, kinds: Any
) -> tuple[Array]:
    own = {name: Free(link, *scales[k]).at(t[k], jnp) for k, (name, link) in enumerate(links)}
    return (_log_likelihood(law(fixed | own, rows.given), rows, kinds),)


def _derivatives(t: Array, *known: Any, **static: Any) -> tuple[Array, Array, Array]:
    def total(t: Array) -> Array:
        return _value(t, *known, **static)[0]

    def slope(t: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(total)(t)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(t)
    return value, gradient, hessian


def _chances(values: Any, rows: Observations, *, law: Law) -> Array:
    """The probability under, inside and over each interval, given its entry."""
    distribution = law(values, rows.given)
    entry = jnp.full_like(rows.low, -jnp.inf) if rows.entry is None else rows.entry
    first, low, high = (_tails(distribution, end, rows) for end in (entry, *rows[:2]))
    return jnp.stack([between(first, low), between(low, high), high.above]) / first.above


def _in_pieces(rows: Observations) -> list[Observations]:
    """Pieces of one size. The last row pads them, with no count."""
    count = len(rows.low)
    size = _PIECES[count > 8 * _PIECES[0]]
    index = np.arange(math.ceil(count / size) * size)
    padded = rows.where(np.minimum(index, count - 1))
    padded = padded._replace(counts=padded.counts * (index < count))
    return [padded.where(slice(start, start + size)) for start in index[::size]]


def chances(law: Law, values: Mapping[str, Any], rows: Observations) -> np.ndarray:
    pieces, values = _in_pieces(rows), dict(values)
    kernel = Runner().host.ready(_chances, values, pieces[0], runs=len(pieces), law=law)
    return np.hstack([kernel.call(values, piece) for piece in pieces])[:, : len(rows.low)]


@dataclass(frozen=True)
class Likelihood:
    """`fixed` holds the parameters of the `law` that are not `free`."""

    law: Law
    rows: Observations
    free: Mapping[str, Free]
    fixed: Mapping[str, Any] = field(default_factory=dict)

    def _summed(self, function: Any, runs: float) -> newton.Derivatives:
        pieces, own = _in_pieces(self.rows), self.free.values()
        known = np.array([(p.offset, p.size) for p in own], float), dict(self.fixed)
        static: dict[str, Any] = {
            "law": self.law,
            "links": tuple((name, p.link) for name, p in self.free.items()),
            "kinds": frozenset(np.unique(self.rows.low == self.rows.high).tolist()),
        }
        first = np.zeros(len(own)), *known, pieces[0]
        kernel = Runner().host.ready(function, *first, runs=runs, **static)
        return lambda t: [*map(sum, zip(*(kernel.call(t, *known, p) for p in pieces), strict=True))]

    @functools.cached_property
    def derivatives(self) -> newton.Derivatives:
        return self._summed(_derivatives, _CALLS)

    def at(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """The logarithm of the likelihood alone, which costs far less than its derivatives."""
        value = self._summed(_value, len(points) * len(_in_pieces(self.rows)))
        return np.array([value(t)[0] for t in points])

    def values(self, t: np.ndarray) -> dict[str, float]:
        return {name: float(p.at(t[k])) for k, (name, p) in enumerate(self.free.items())}

    def maximum(self, start: Any = None) -> "Fitted":
        start = [p.start for p in self.free.values()] if start is None else start
        return Fitted(self, newton.maximise(self.derivatives, start))


@dataclass(frozen=True)
class Fitted:
    likelihood: Likelihood
    best: newton.Maximum

    @property
    def parameters(self) -> dict[str, float]:
        return self.likelihood.values(self.best.at)

    @property
    def covariance(self) -> np.ndarray:
        """Of the unconstrained numbers, widened for a small sample."""
        rows = self.likelihood.rows
        count = rows.counts.sum() if rows.is_pass_or_fail else rows.failures
        return self.best.covariance * widening(count, len(self.best.at)) ** 2

    @property
    def centre(self) -> np.ndarray:
        """The mean of the unconstrained numbers, given the data. The likeliest scatter is too low.

        It is one Newton step on the slope of the likelihood, averaged round its maximum.
        """
        at, covariance = self.best.at, self.best.covariance
        steps = np.linalg.cholesky(covariance * len(at)).T
        slope = np.mean([self.likelihood.derivatives(at + s)[1] for s in (*steps, *-steps)], axis=0)
        errors = np.sqrt(np.diag(covariance))
        return at + np.clip(np.nan_to_num(covariance @ slope), -errors, errors)

    def _intervals(self, ends: Any) -> Intervals:
        low, high = (self.likelihood.values(t) for t in np.transpose(ends))
        return {k: (min(low[k], high[k]), max(low[k], high[k])) for k in low}

    def wald(self) -> Intervals:
        half = Z95 * np.sqrt(np.diag(self.covariance))
        return self._intervals(self.best.at[:, None] + np.outer(half, [-1, 1]))

    def by_ratio(self) -> Intervals:
        each = range(len(self.best.at))
        return self._intervals(
            [newton.profile(self.likelihood.derivatives, self.best, k) for k in each]
        )

    def tested(self, rows: Observations | None = None) -> goodness.Goodness:
        own = self.likelihood
        at = functools.partial(chances, own.law, {**own.fixed, **self.parameters})
        return goodness.tested(own.rows if rows is None else rows, at)

    def figures(self, by_ratio: bool = True) -> dict[str, Any]:
        """The attributes of a `Fit` that follow from the likelihood."""
        rows = self.likelihood.rows
        ratio = self.by_ratio() if by_ratio and len(rows.low) <= _SMALL_SAMPLE else None
        return {
            "parameters": self.parameters,
            # Where tests only pass or fail, Wald's intervals cover 90% at best.
            "ci95": dict(ratio) if ratio and rows.is_pass_or_fail else self.wald(),
            "ci95_likelihood": ratio,
            "log_likelihood": self.best.value,
            "goodness": self.tested(),
            "failures": rows.failures,
            "run_outs": rows.run_outs,
        }

"""Problems with exact answers that nobody tuned for: a family, turned, rescaled and warped."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy import optimize

import jaxrel as jr
from families import FAMILIES, count, joined_by_hand

WARPS = {
    "none": lambda g: g,
    "cube": lambda g: g**3,
    "tanh": jnp.tanh,
    "exp": lambda g: jnp.exp(jnp.minimum(2 * g, 200)) - 1,
    "root": lambda g: jnp.sign(g) * jnp.sqrt(jnp.abs(g)),
    "kink": lambda g: jnp.where(g > 0, 30 * g, g),
    "sinh": lambda g: jnp.arcsinh(5 * g),
}
_TINY = 1e-300


def _from_tails(below, above):
    return jnp.where(below < above, 1, -1) * ndtri(jnp.maximum(jnp.minimum(below, above), _TINY))


def _from_hazard(hazard):
    return _from_tails(-jnp.expm1(-hazard), jnp.exp(-hazard))


# A distribution for so many inputs, and the way back from them to their normal scores.
MARGINALS = {
    "normal": (lambda n: jr.Normal(2e5, 3e3, count=n), lambda x: (x - 2e5) / 3e3),
    "lognormal": (
        lambda n: jr.LogNormal(mu=-9, sigma=0.3, count=n),
        lambda x: (jnp.log(x) + 9) / 0.3,
    ),
    "weibull": (
        lambda n: jr.Weibull(shape=4, scale=50, count=n),
        lambda x: _from_hazard((x / 50) ** 4),
    ),
    "gumbel": (
        lambda n: jr.Gumbel(location=9, scale=2, count=n),
        lambda x: -_from_hazard(jnp.exp((9 - x) / 2)),
    ),
}


class Case(NamedTuple):
    problem: jr.Problem
    pf: float
    family: str
    description: str


def _inputs(rng, size):
    """Their families and counts, their correlation, and the way back to independent normals."""
    kinds = rng.choice(list(MARGINALS), rng.integers(1, 3), replace=False, p=[0.4, 0.4, 0.1, 0.1])
    counts = dict(
        zip(map(str, kinds), map(len, np.array_split(range(size), len(kinds))), strict=True)
    )
    if size > 30 or rng.random() < 0.6:
        return counts, None, None
    # Among lognormals, Pearson's coefficient follows in closed form from that of the scores.
    scores = rng.uniform(-0.4, 0.8) ** np.abs(np.subtract.outer(range(size), range(size)))
    pearson = np.expm1(0.3**2 * scores) / np.expm1(0.3**2)
    return {"lognormal": size}, pearson, np.linalg.inv(np.linalg.cholesky(scores))


def _level(family, target):
    def gap(b):
        return np.log(family.pf(b) + _TINY) - np.log(target)

    low, high = family.levels
    return optimize.brentq(gap, low, high, xtol=1e-4) if gap(low) > 0 > gap(high) else None


def case(seed, name=None, most=1000):
    """pf is from 1e-3 to 1e-12, with 2 to `most` inputs."""
    rng = np.random.default_rng(seed)
    name, level = name or str(rng.choice(list(FAMILIES))), None
    while level is None:
        size = count(rng, 2, most)
        family = FAMILIES[name](rng, size)
        level = _level(family, 10 ** rng.uniform(-12, -3))
    size = max(size, family.size)
    counts, pearson, unmixing = _inputs(rng, size)
    turn = np.eye(size)[: family.size]
    is_turned, style = rng.random() < 0.6, int(rng.integers(3))
    if is_turned:
        turn = np.linalg.qr(rng.standard_normal((size, family.size)))[0].T
    inner, outer = (
        str(rng.choice(list(WARPS))) if rng.random() < 0.5 else "none" for _ in range(2)
    )
    scales, by_hand = 10 ** (rng.uniform(-6, 8, 1000) * rng.integers(2)), rng.random() < 0.6

    def function(**x):
        u = jnp.concatenate([MARGINALS[kind][1](x[kind]) for kind in counts])
        u = u if unmixing is None else unmixing @ u
        found = family.margins(turn @ u if is_turned else u[: family.size], level)
        if family.is_probability:
            return jr.Outcome(probability=found)
        margins = jnp.stack(found) if isinstance(found, list) else found
        margins = scales[: len(margins)] * WARPS[inner](margins)
        if not by_hand:
            return margins
        return WARPS[outer](joined_by_hand(margins, family.system, style))

    inputs = {kind: MARGINALS[kind][0](n) for kind, n in counts.items()}
    system = "series" if by_hand else family.system
    description = (
        f"{name}: {family.size} of {size} inputs, {'+'.join(counts)}"
        f"{', correlated' if unmixing is not None else ''}{', turned' if is_turned else ''}, "
        f"warp {inner}{f', joined by hand under {outer}' if by_hand else ''}"
    )
    problem = jr.Problem(function, inputs, pearson, system=system)
    return Case(problem, float(family.pf(level)), name, description)


def is_right(pf, cov, truth):
    """Wrong is beyond both 10% and four standard errors, or beyond 30%."""
    error = abs(pf - truth)
    return error <= 0.3 * truth and (error <= 0.1 * truth or error <= 4 * cov * pf)


def covers(result, truth):
    return result.ci95[0] <= truth <= result.ci95[1]

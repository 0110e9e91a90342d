"""The ASTAR model: the flaw that fails in exactly N cycles, and the chance of a larger flaw."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxrel_kernels import roots
from jaxrel_kernels.mechanics.paris import exprel

MAX_EXPONENT = 300  # up to this beta density exponent, the continued fraction keeps nine digits
_TERMS = 28
_NEWTON = 8
_DEPTHS = 14 * np.linspace(0, 1, 49) ** 1.5


def closure(R: Any, m: Any) -> Array:
    return (1 - R) / (1 - m * R)


def critical_root(ratio: Array, cycles: Any, *, g: Any, rate: Any, toughness: Any, n: Any) -> Array:
    """Return `sqrt(a / aM)` of the critical flaw, at a stress of `ratio` times Sth.

    `rate` is C/aM and `toughness` is Kth/Kc. Let y be the relative excess of this root over its
    value at the threshold. The growth integral is then that of `2 (1 + y) / y**n` from y0 to yc.
    """
    top = g / toughness - 1
    grows, finite = top > 1e-9, cycles < jnp.inf
    yc = jnp.where(grows, top, 1.0)
    log_work = jnp.log(rate * jnp.where(finite, jnp.maximum(cycles, 1e-30), 1.0) / 2) + 2 * jnp.log(
        ratio
    )
    log_work += n * jnp.log(toughness * (1 + 1 / yc)) + (n - 1) * jnp.log(yc)
    work, most = jnp.exp(log_work), 70 / jnp.maximum(n - 1, 1.75)

    def integral(z: Array) -> Array:
        return z * (exprel((n - 1) * z) + yc * exprel((n - 2) * z))

    def newton(z: Array) -> Array:
        total = integral(z)
        slope = jnp.exp((n - 1) * z) + yc * jnp.exp((n - 2) * z)
        return jnp.clip(z + (log_work - jnp.log(total)) * (total / slope), z / 4, most)

    # The unknown is z = ln(yc / y0). The logarithm of the integral is concave in z, and this start
    # is below the root, so Newton's method converges monotonically.
    scaled = work / (1 + yc)
    x = jnp.clip((n - 1) * scaled, -1 + 1e-6, 1e30)
    start = jnp.minimum(scaled / exprel(jnp.log1p(x)), most)
    z = roots.newton(lambda z: jnp.log(integral(z)) - log_work, start, _NEWTON, newton)
    # Where the threshold is above Kc, the flaw breaks at once or never.
    return (1 + jnp.where(grows, jnp.where(finite, yc * jnp.exp(-z), 0.0), top)) / ratio


def critical_root_of_levels(
    ratio: Array,
    cycles: Any,
    levels: Array,
    shares: Any,
    *,
    g: Array,
    rate: Any,
    toughness: Any,
    n: Any,
) -> Array:
    """As `critical_root`, under levels of stress along the first axis of `levels` and `g`.

    `ratio` is that of the level which starts to grow first, and `levels` are the others' fractions
    of it. The flaw breaks at the first level that reaches Kc.
    """
    tops = g / toughness - 1
    breaks = ((1 + tops) / jnp.maximum(levels, 1e-9)).min(axis=0) - 1
    yc = jnp.where(breaks > 1e-9, breaks, 1.0)
    y = yc * np.exp(-_DEPTHS)[:, None]
    over = levels[:, None] * (1 + y) - 1
    is_growing = (over > 0) & (tops > 1e-9)[:, None]
    each = jnp.where(is_growing, over * (g / jnp.maximum(tops, 1e-9))[:, None], 1.0) ** n
    rates = (shares[:, None, None] * jnp.where(is_growing, each, 0.0)).sum(axis=0)
    # Between two depths z = ln(yc / y), the cycles for each unit of z are an exponential.
    logs, widths = jnp.log(2 * (1 + y) * y) - jnp.log(rates + 1e-100), np.diff(_DEPTHS)[:, None]
    first, rise = widths * jnp.exp(logs[:-1]), jnp.diff(logs, axis=0)
    cells, finite = first * exprel(rise), cycles < jnp.inf
    work = rate * jnp.where(finite, cycles, 1.0) * ratio**2
    left = jnp.clip(work - (jnp.cumsum(cells, axis=0) - cells), 0, cells) / first
    z = (widths * left / exprel(jnp.log1p(rise * left))).sum(axis=0)
    return (1 + jnp.where(breaks > 1e-9, jnp.where(finite, yc * jnp.exp(-z), 0.0), breaks)) / ratio


def beta_hazard(root: Array, alpha: Any, beta: Any) -> Array:
    """Return `-ln P[a <= aM root**2]` for a density proportional to `a**alpha (aM - a)**beta`.

    This uses the continued fraction of the incomplete beta function. Unlike JAX's version, it has
    derivatives with respect to the exponents.
    """
    inside = root < 1
    root = jnp.where(inside, root, 0.5)
    t, rest = root * root, (1 - root) * (1 + root)
    lower = t < (alpha + 2) / (alpha + beta + 4)
    a, b = jnp.where(lower, alpha, beta) + 1, jnp.where(lower, beta, alpha) + 1
    x = jnp.where(lower, t, rest)

    def term(i: Array, tail: Array) -> Array:
        k = (_TERMS - i).astype(x.dtype)
        even = k * (b - k) * x / ((a + 2 * k - 1) * (a + 2 * k) * tail)
        return 1 - (a + k - 1) * (a + b + k - 1) * x / (
            (a + 2 * k - 2) * (a + 2 * k - 1) * (1 + even)
        )

    fraction = lax.fori_loop(0, _TERMS, term, jnp.ones_like(x))
    scale = gammaln(alpha + beta + 2) - gammaln(alpha + 1) - gammaln(beta + 1)
    log_tail = scale + (alpha + 1) * jnp.log(t) + (beta + 1) * jnp.log(rest) - jnp.log(a * fraction)
    upper = -jnp.log1p(-jnp.exp(jnp.where(lower, -1.0, log_tail)))
    return jnp.where(inside, jnp.where(lower, -log_tail, upper), 0.0)

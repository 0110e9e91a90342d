"""Tails and quantiles of a log-concave density, by quadrature.

The logarithm of a gamma variable and the logit of a beta variable are log-concave. JAX has no
inverse distribution function for either family, and no derivative of `betainc` with respect to its
shape parameters. This module gives both, with derivatives of any order, and stays accurate in the
far tails.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel_kernels import roots
from jaxrel_kernels.random import tails

# A double-exponential rule on (0, inf), for integrands that fall at least exponentially.
_STEP = 0.06
_TAU = np.arange(-3.6, 6.6, _STEP)
_NODES = np.exp(_TAU - np.exp(-_TAU))
_WEIGHTS = _STEP * _NODES * (1 + np.exp(-_TAU))


class Density(NamedTuple):
    """An unnormalised log density, applied elementwise, and its mode."""

    log: Callable[[Array], Array]
    mode: Array

    def slope(self, y: Array) -> Array:
        return jax.jvp(self.log, (y,), (jnp.ones_like(y),))[1]

    def _log_mass(self, y: Array, direction: Array | float) -> Array:
        """Return the logarithm of the integral of the density from y outwards."""
        held = lax.stop_gradient(y)
        slope, bend = jax.jvp(self.slope, (held,), (jnp.ones_like(held),))
        scale = lax.stop_gradient(1 / (jnp.abs(slope) + jnp.sqrt(jnp.abs(bend))))
        shape = (-1,) + (1,) * y.ndim
        nodes, weights = (jnp.asarray(a, y.dtype).reshape(shape) for a in (_NODES, _WEIGHTS))
        top = self.log(y)
        total = jnp.sum(weights * jnp.exp(self.log(y + direction * scale * nodes) - top), axis=0)
        return top + jnp.log(scale * total)

    def log_total(self) -> Array:
        mode = lax.stop_gradient(self.mode)
        return jnp.logaddexp(self._log_mass(mode, -1.0), self._log_mass(mode, 1.0))

    def _log_tail(self, y: Array, side: Array, log_total: Array) -> Array:
        outward = jnp.where(y < self.mode, -1.0, 1.0).astype(y.dtype)
        outer = self._log_mass(y, outward) - log_total
        return jnp.where(outward == side, outer, jnp.log1p(-jnp.exp(outer)))

    def tails(self, y: Array) -> tails.Tails:
        y = y + jnp.zeros_like(self.mode)
        lower = y < self.mode
        small = jnp.exp(self._log_mass(y, jnp.where(lower, -1.0, 1.0)) - self.log_total())
        return tails.Tails(jnp.where(lower, small, 1 - small), jnp.where(lower, 1 - small, small))

    def from_normal(self, u: Array) -> Array:
        u = u + jnp.zeros_like(self.mode)
        side = jnp.where(u < 0, -1.0, 1.0).astype(u.dtype)
        target, log_total = tails.of_normal(side * u).log_above(), self.log_total()

        def fallen(log_distance: Array) -> Array:
            y = self.mode + side * jnp.exp(log_distance)
            return self.log(self.mode) - self.log(y) - u * u / 2

        def newton(y: Array) -> Array:
            log_tail = self._log_tail(y, side, log_total)
            return y + side * (log_tail - target) * jnp.exp(log_tail + log_total - self.log(y))

        # Start where the density has fallen by as much as the normal density has. The log of a tail
        # is concave, so Newton's method converges from there.
        start = self.mode + side * jnp.exp(roots.halved(fallen, jnp.full_like(u, -2.3), 16.2, 24))
        return roots.newton(
            lambda y: self._log_tail(y, side, log_total) - target, start, 10, newton
        )

    def quantile_table(self, u: Array) -> Array:
        """Return quintic pieces through the quantiles at equally spaced `u`, for `interpolate`."""
        y, step = self.from_normal(u), u[1] - u[0]
        slope = jnp.exp(tails.normal_log_density(u) + self.log_total() - self.log(y))
        d, e = slope * step, -slope * (u + self.slope(y) * slope) * step**2 / 2
        a, b, c = y[1:] - y[:-1] - d[:-1] - e[:-1], d[1:] - d[:-1] - 2 * e[:-1], e[1:] - e[:-1]
        high = 10 * a - 4 * b + c, -15 * a + 7 * b - 2 * c, 6 * a - 3 * b + c
        return jnp.stack([y[:-1], d[:-1], e[:-1], *high])


def interpolate(pieces: Array, position: Array) -> Array:
    """Evaluate piece `floor(position)` of a (power, piece) table. Extrapolate linearly outside."""
    cell = jnp.clip(jnp.floor(position), 0, pieces.shape[1] - 1)
    t = position - cell
    inside = jnp.where(t < 0, 0.0, jnp.where(t > 1, 1.0, t))
    rows = [row.at[cell.astype(jnp.int32)].get(mode="clip") for row in pieces]
    value = rows[-1]
    for row in rows[-2::-1]:
        value = value * inside + row
    last = jnp.arange(len(rows), dtype=pieces.dtype) @ pieces[:, -1]
    return value + (t - inside) * jnp.where(t < 0, pieces[1, 0], last)

"""A tail whose probability is too small for a float. It is computed from the log-density alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel_kernels import roots
from jaxrel_kernels.random.tails import Tails

# A far tail decays almost exponentially, so a few Gauss-Laguerre points integrate it.
_NODES, _WEIGHTS = (row.tolist() for row in np.polynomial.laguerre.laggauss(8))
_NEWTON_STEPS = 5


class FarTail(NamedTuple):
    """The tail from `near` outwards, up to `far` if that is given.

    `side` is 1 for the upper tail and -1 for the lower tail.
    """

    density: Callable[[Array], Array]
    side: int
    near: Any
    far: Any

    def _log_depth(self, x: Array) -> Array:
        """The logarithm of the probability beyond x divided by the density at x."""
        here, slope = jax.jvp(self.density, (x,), (jnp.ones_like(x),))
        reach = lax.stop_gradient(1 / jnp.abs(slope))
        terms = (
            weight * jnp.exp(self.density(x + self.side * node * reach) - here + node)
            for node, weight in zip(_NODES, _WEIGHTS, strict=True)
        )
        return jnp.log(reach * sum(terms))

    def _log_beyond(self, x: Any) -> Array:
        x = jnp.asarray(x)
        return self.density(x) + self._log_depth(x)

    def _drop(self, x: Any) -> Array:
        return self._log_beyond(x) - self._log_beyond(self.near)

    def _drop_at_far(self) -> Any:
        return -jnp.inf if self.far is None else self._drop(self.far)

    def log_mass(self) -> Array:
        return self._log_beyond(self.near) + jnp.log(-jnp.expm1(self._drop_at_far()))

    def _inside(self, x: Array) -> Array:
        return jnp.clip(x, *(self.near, self.far)[:: self.side])

    def at_tails(self, p: Tails) -> Array:
        inner, outer = (p.below, p.above)[:: self.side]
        end = self._drop_at_far()
        close = jnp.log1p(jnp.minimum(inner, 0.5) * jnp.expm1(end))
        wanted = jnp.where(inner < 0.5, close, jnp.log(jnp.exp(end) - outer * jnp.expm1(end)))

        def newton(x: Array) -> Array:
            step = (self._drop(x) - wanted) * jnp.exp(self._log_depth(x))
            return x + self.side * step

        start = self.near + 0 * wanted
        return self._inside(
            roots.newton(lambda x: self._drop(x) - wanted, start, _NEWTON_STEPS, newton)
        )

    def tails_at(self, x: Array) -> Tails:
        drop, end = self._drop(self._inside(x)), self._drop_at_far()
        inner = jnp.expm1(drop) / jnp.expm1(end)
        outer = jnp.exp(drop) * jnp.expm1(end - drop) / jnp.expm1(end)
        return Tails(inner, outer) if self.side > 0 else Tails(outer, inner)

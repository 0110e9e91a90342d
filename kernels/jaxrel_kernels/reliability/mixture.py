"""The densities that importance sampling draws from. Every function takes any leading axes."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxrel_kernels.arrays import AnyArray, Scalar, namespace
from jaxrel_kernels.reliability.polyhedron import Polyhedron

WIDE_SHARE = 0.1  # of the samples; it bounds every weight, at little cost if it finds nothing
_COMPONENT_STEP = 4  # mixtures have a multiple of this many normals, so that few are compiled
_LARGEST_EXPONENT = 600  # leaves room under float64's range for the sum of the components
_WRITTEN_OUT = 256  # centres times variables; a matrix product would end a fused loop


class Stretched(NamedTuple):
    """Normals that follow a curved limit state.

    Attributes:
        spreads: Each one's standard deviation in most directions.
        directions: (directions, variables), in which that is multiplied by `factors`.
        owners: (directions, normals): 1 for the normal that each belongs to.
    """

    shares: AnyArray
    centres: AnyArray
    spreads: AnyArray
    directions: AnyArray
    factors: AnyArray
    owners: AnyArray

    def exponents(self, u: AnyArray) -> AnyArray:
        """The logarithm of each one's density over the standard normal's."""
        xp = namespace(u, self.centres)
        along = u @ self.directions.T - (self.owners @ self.centres * self.directions).sum(axis=-1)
        gaps = ((u[..., None, :] - self.centres) ** 2).sum(axis=-1)
        gaps = gaps + (along**2 * (self.factors**-2 - 1)) @ self.owners
        volumes = u.shape[-1] * xp.log(self.spreads) + xp.log(self.factors) @ self.owners
        return ((u**2).sum(axis=-1)[..., None] - gaps / self.spreads**2) / 2 - volumes

    def placed(self, which: AnyArray, normals: AnyArray) -> AnyArray:
        is_chosen = 1.0 * (which[..., None] == np.arange(len(self.shares)))
        extra = (is_chosen @ self.owners.T) * (self.factors - 1) * (normals @ self.directions.T)
        spread = (is_chosen @ self.spreads)[..., None]
        return is_chosen @ self.centres + spread * (normals + extra @ self.directions)


class CutOff(NamedTuple):
    """Normals that are cut off at the planes of a corner."""

    shares: AnyArray
    regions: Polyhedron

    def _coordinates(self, u: AnyArray) -> AnyArray:
        basis = self.regions.basis
        return (u @ basis.reshape(-1, u.shape[-1]).T).reshape(*u.shape[:-1], *basis.shape[:2])

    def exponents(self, u: AnyArray) -> AnyArray:
        return self.regions.log_ratio(self._coordinates(u))

    def placed(self, which: AnyArray, normals: AnyArray, uniforms: AnyArray) -> AnyArray:
        xp, basis, count = namespace(normals, self.shares), self.regions.basis, len(self.shares)
        without_basis = self.regions._replace(basis=self.shares)
        own = jax.tree.map(lambda a: xp.asarray(a)[xp.clip(which, 0, count - 1)], without_basis)
        moves = own.walk(uniforms)[..., None, :] - self._coordinates(normals)
        moves = xp.where((which[..., None] == np.arange(count))[..., None], moves, 0.0)
        return normals + moves.reshape(*which.shape, -1) @ basis.reshape(-1, normals.shape[-1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Density:
    """Normals about `centres`, and perhaps shaped ones. All the shares together make 1.

    Weights come divided by `exp(log_scale)`, to keep them in range.
    """

    centres: AnyArray
    spreads: AnyArray
    shares: AnyArray
    log_scale: Scalar
    stretched: Stretched | None = None
    cut_off: CutOff | None = None

    @classmethod
    def about(cls, centres: AnyArray, shares: AnyArray) -> "Density":
        """Unit normals, and a wide one at the origin that finds what they miss."""
        xp, (count, size) = namespace(centres, shares), centres.shape
        nearest_squared = xp.where(shares > 0, (centres**2).sum(axis=1), np.inf).min()
        added = _COMPONENT_STEP - count % _COMPONENT_STEP
        is_wide = xp.arange(count + added) == count + added - 1
        narrow_shares = xp.pad((1 - WIDE_SHARE) * shares / shares.sum(), (0, added))
        return cls(
            centres=xp.pad(centres, ((0, added), (0, 0))),
            spreads=xp.where(is_wide, xp.sqrt(1 + nearest_squared / size), 1.0),
            shares=xp.where(is_wide, WIDE_SHARE, narrow_shares),
            log_scale=-nearest_squared / 2,
        )

    @classmethod
    def standard(cls, size: int) -> "Density":
        """The standard normal itself, for which every weight is 1."""
        return cls(np.zeros((1, size)), np.ones(1), np.ones(1), np.float64(0))

    def _shaped(self) -> list[Stretched | CutOff]:
        return [group for group in (self.stretched, self.cut_off) if group is not None]

    @property
    def all_shares(self) -> AnyArray:
        shares = [self.shares, *(group.shares for group in self._shaped())]
        return namespace(*shares).concatenate(shares)

    def with_shares(self, shares: AnyArray) -> "Density":
        """From a list like `all_shares`."""
        first, groups = len(self.shares), []
        for group in (self.stretched, self.cut_off):
            end = first + (len(group.shares) if group else 0)
            groups.append(group and group._replace(shares=shares[first:end]))
            first = end
        own = shares[: len(self.shares)]
        return Density(self.centres, self.spreads, own, self.log_scale, *groups)  # type: ignore[arg-type]

    @property
    def uniforms(self) -> int:
        """How many a sample needs, beside its normals and its choice of a component."""
        return self.cut_off.regions.tilt.shape[-1] if self.cut_off else 0

    @property
    def cost(self) -> float:
        """Rough operations for one sample. Those of a matrix product count for less."""
        sizes = [np.size(leaf) for leaf in jax.tree.leaves(self._shaped())]
        return np.size(self.centres) / 4 + 20 * len(self.shares) + sum(sizes) + 200 * self.uniforms

    def narrow_centres(self) -> AnyArray:
        """Those of the unit normals that are in use."""
        return self.centres[(self.shares > 0) & (self.spreads == 1)]

    def exponents(self, u: AnyArray) -> AnyArray:
        """The logarithm of each component's density over the standard normal's."""
        xp, square = namespace(u, self.centres), (u**2).sum(axis=-1)[..., None]
        if np.size(self.centres) <= _WRITTEN_OUT:
            gaps = ((u[..., None, :] - self.centres) ** 2).sum(axis=-1)
        else:
            gaps = square - 2 * (u @ self.centres.T) + (self.centres**2).sum(axis=-1)
        own = (square - gaps / self.spreads**2) / 2 - u.shape[-1] * xp.log(self.spreads)
        shaped = [group.exponents(u) for group in self._shaped()]
        return xp.concatenate([own, *shaped], axis=-1) if shaped else own

    def ratios(self, u: AnyArray) -> AnyArray:
        """Each component's share times its density over the standard normal's, scaled."""
        xp = namespace(u, self.centres)
        exponents = xp.minimum(self.exponents(u) + self.log_scale, _LARGEST_EXPONENT)
        return self.all_shares * xp.exp(exponents)

    def placed(self, which: AnyArray, normals: AnyArray, uniforms: AnyArray | None) -> AnyArray:
        """A point of the component that has the number `which` among `all_shares`."""
        xp, first = namespace(normals, self.centres), len(self.shares)
        own = xp.minimum(which, first - 1) if self._shaped() else which
        u = xp.asarray(self.centres)[own] + xp.asarray(self.spreads)[own][..., None] * normals
        if self.stretched:
            u = xp.where(
                (which >= first)[..., None], self.stretched.placed(which - first, normals), u
            )
            first += len(self.stretched.shares)
        if self.cut_off:
            assert uniforms is not None
            inside = self.cut_off.placed(which - first, normals, uniforms)
            u = xp.where((which >= first)[..., None], inside, u)
        return u

"""Limit states of standard normals z whose pf is known exactly. `generated.py` disguises them.

Each family takes a random generator and the most variables that it may use. Its pf falls as the
level b rises, so b can be set for any pf.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from scipy.special import ndtr

GRID = np.linspace(-12, 12, 24001)
WEIGHTS = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])


class Family(NamedTuple):
    """`margins(z, b)` is a list of modes. They fail the part as `system` says."""

    size: int
    pf: Callable
    margins: Callable
    system: object = "series"
    is_probability: bool = False
    levels: tuple = (0.0, 40.0)


def count(rng, low, high):
    """Spread evenly in the logarithm."""
    return int(np.exp(rng.uniform(np.log(low), np.log(max(high, low) + 1))))


def plane(rng, most):
    return Family(1, lambda b: ndtr(-b), lambda z, b: [b - z[0]])


def members(rng, size, spread):
    """Margins that share one load, and each one's pf given that load."""
    rho, offsets = rng.choice([0, rng.uniform(0.1, 0.8)]), spread * rng.uniform(size=size)

    def margins(z, b):
        return b + offsets - np.sqrt(rho) * z[0] - np.sqrt(1 - rho) * z[1 : size + 1]

    def given_load(b):
        return ndtr((np.sqrt(rho) * GRID[::10, None] - b - offsets) / np.sqrt(1 - rho))

    return margins, given_load, 10 * WEIGHTS[::10]


def series(rng, most):
    size = count(rng, 2, min(most - 1, 400))
    margins, given, weights = members(rng, size, rng.choice([0, 1, 3]))

    def pf(b):
        with np.errstate(divide="ignore"):
            return weights @ -np.expm1(np.log1p(-given(b)).sum(axis=1))

    return Family(size + 1, pf, margins)


def parallel(rng, most):
    size = count(rng, 2, min(most - 1, 20))
    margins, given, weights = members(rng, size, rng.choice([0, 1]))
    return Family(
        size + 1, lambda b: weights @ given(b).prod(axis=1), margins, "parallel", levels=(-2, 40)
    )


def k_of_n(rng, most):
    size = count(rng, 3, min(most - 1, 12))
    margins, given, weights = members(rng, size, 0)
    k = int(rng.integers(2, size))
    return Family(
        size + 1, lambda b: weights @ stats.binom.sf(k - 1, size, given(b)[:, 0]), margins, k
    )


def cut_sets(rng, most):
    sizes = rng.integers(1, 4, size=rng.integers(2, 5))
    margins, given, weights = members(rng, sizes.sum(), 1)
    sets = [own.tolist() for own in np.split(np.arange(sizes.sum()), np.cumsum(sizes)[:-1])]
    scale = np.repeat(sizes**-0.5, sizes)  # so that every cut set matters

    def pf(b):
        with np.errstate(divide="ignore"):
            each = [np.log1p(-given(b * scale)[:, own].prod(axis=1)) for own in sets]
        return weights @ -np.expm1(sum(each))

    return Family(sizes.sum() + 1, pf, lambda z, b: margins(z, b * scale), sets)


def sphere(rng, most):
    size, is_squared = count(rng, 2, most), rng.random() < 0.5
    shift = np.eye(size)[0] * rng.choice([0, rng.uniform(0.1, 1.5)])

    def margins(z, b):
        return [b**2 - ((z - shift) ** 2).sum() if is_squared else b - jnp.linalg.norm(z - shift)]

    def pf(b):
        return stats.ncx2.sf(b**2, size, shift[0] ** 2) if shift[0] else stats.chi2.sf(b**2, size)

    return Family(size, pf, margins, levels=(0, 45))


def ball(rng, most):
    """The origin fails, and yet pf is small."""
    size = count(rng, 4, min(most, 200))
    return Family(
        size,
        lambda b: stats.chi2.cdf(np.exp(-b), size),
        lambda z, b: [z @ z - np.exp(-b)],
        levels=(-7, 40),
    )


def islands(rng, most):
    size, number = count(rng, 2, min(most, 8)), int(rng.integers(1, 5))
    radii, ratios = rng.uniform(0.2, 1.5, number), rng.uniform(1, 1.15, number)
    directions = np.vstack([np.eye(size)[:2], -np.eye(size)[:2]])[:number]

    def margins(z, b):
        return ((z - (b * ratios)[:, None] * directions) ** 2).sum(axis=1) - radii**2

    def pf(b):
        return stats.ncx2.cdf(radii**2, size, (b * ratios) ** 2).sum()

    return Family(size, pf, margins, levels=(2.2, 40))


def parabola(rng, most):
    size = count(rng, 1, most - 1)
    bend = rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(0.05), np.log(1.5))) / size**0.5
    squares = stats.chi2.isf(ndtr(-np.abs(GRID)), size)
    squares = np.where(GRID < 0, stats.chi2.ppf(ndtr(-np.abs(GRID)), size), squares)

    def margins(z, b):
        return [b - z[0] + bend * ((z[1:] ** 2).sum() - size)]

    return Family(
        size + 1, lambda b: WEIGHTS @ ndtr(-b - bend * (squares - size)), margins, levels=(0, 200)
    )


def waves(rng, most):
    height, pitch, phase = rng.uniform(0.2, 2), rng.uniform(1, 10), rng.uniform(0, 6)

    def pf(b):
        return WEIGHTS @ ndtr(height * np.sin(pitch * GRID + phase) - b)

    return Family(2, pf, lambda z, b: [b - z[0] - height * jnp.sin(pitch * z[1] + phase)])


def rare_switch(rng, most):
    """A load that is absent most of the time, written in one of the usual ways."""
    part, load, style = rng.uniform(0.4, 1.05), rng.uniform(1, 9), rng.integers(4)

    def margins(z, b):
        is_on = jax.scipy.special.ndtr(-z[1]) < ndtr(-part * b) if style % 2 else z[1] > part * b
        if style == 3:
            return [jax.lax.cond(is_on, lambda: b - z[0] - load, lambda: b - z[0])]
        return [b - z[0] - (is_on * load if style == 2 else jnp.where(is_on, load, 0.0))]

    return Family(
        2, lambda b: ndtr(part * b) * ndtr(-b) + ndtr(-part * b) * ndtr(load - b), margins
    )


def smooth_switch(rng, most):
    part, load, sharpness = rng.uniform(0.5, 1), rng.uniform(2, 8), rng.uniform(2, 12)

    def pf(b):
        return WEIGHTS @ ndtr(load * special.expit(sharpness * (GRID - part * b)) - b)

    return Family(
        2, pf, lambda z, b: [b - z[0] - load * jax.nn.sigmoid(sharpness * (z[1] - part * b))]
    )


def thin_band(rng, most):
    half, style = 10 ** rng.uniform(-4, -0.5), rng.integers(3)

    def margins(z, b):
        styles = jnp.abs(z[0] - b) - half, (z[0] - b) ** 2 - half**2
        return [jnp.maximum(b - half - z[0], z[0] - b - half) if style == 2 else styles[style]]

    return Family(1, lambda b: ndtr(half - b) - ndtr(-half - b), margins, levels=(0.5, 40))


def shell(rng, most):
    size, half = count(rng, 2, min(most, 20)), 10 ** rng.uniform(-2.5, -0.5)

    def pf(b):
        return stats.chi.sf(b - half, size) - stats.chi.sf(b + half, size)

    return Family(
        size, pf, lambda z, b: [jnp.abs(jnp.linalg.norm(z) - b) - half], levels=(size**0.5, 40)
    )


def first_passage(rng, most):
    """A first-order process, whose chance of staying in bounds is followed on a grid."""
    size, memory, style = count(rng, 10, most), rng.uniform(0.3, 0.95), rng.integers(3)
    is_two_sided, kick = rng.random() < 0.5, np.sqrt(1 - memory**2)
    nodes, weights = np.polynomial.legendre.leggauss(200)

    def pf(b):
        low = -b if is_two_sided else -9
        x, w = low + (b - low) * (1 + nodes) / 2, weights * (b - low) / 2
        leaves = ndtr((memory * x - b) / kick) + is_two_sided * ndtr((-memory * x - b) / kick)
        moves = stats.norm.pdf(x[:, None], memory * x, kick) * w
        density, total = stats.norm.pdf(x, 0, kick), (1 + is_two_sided) * ndtr(-b / kick)
        for _ in range(size - 1):
            density, total = moves @ density, total + (w * leaves) @ density
        return total

    def margins(z, b):
        def step(state, noise):
            x = memory * state[0] + kick * noise
            response = jnp.abs(x) if is_two_sided else x
            return (x, jnp.maximum(state[1], response)), x

        (_, peak), path = jax.lax.scan(step, (0.0, -jnp.inf), z)
        if style == 1:
            lags = np.subtract.outer(np.arange(size), np.arange(size))
            path = np.tril(kick * memory ** np.abs(lags)) @ z
        return [b - (peak if style == 2 else (jnp.abs(path) if is_two_sided else path).max())]

    return Family(size, pf, margins, levels=(1, 12))


def fragility(rng, most):
    slope = np.exp(rng.uniform(-2, 1.5))

    def chance(z, b):
        return jax.scipy.special.ndtr(slope * z[0] - b)

    return Family(1, lambda b: ndtr(-b / np.hypot(1, slope)), chance, is_probability=True)


def hazards(rng, most):
    """A mild hazard that is always there, and a steep one from a rare overload."""
    mild, steep, part = rng.uniform(0.1, 0.8), rng.uniform(3, 15), rng.uniform(0.9, 1.1)

    def logs(xp, first, second, b):
        return np.log(ndtr(-b)) + mild * first, xp.minimum(steep * (second - part * b), 50)

    def pf(b):
        first, second = (WEIGHTS @ -np.expm1(-np.exp(own)) for own in logs(np, GRID, GRID, b))
        return first + second - first * second

    def chance(z, b):
        return -jnp.expm1(-sum(map(jnp.exp, logs(jnp, z[0], z[1], b))))

    return Family(2, pf, chance, is_probability=True, levels=(1, 12))


def exponentials(rng, most):
    size, is_upper = count(rng, 2, min(most, 300)), rng.random() < 0.5

    def margins(z, b):
        total = -jnp.log(0.5 * jax.lax.erfc(z / np.sqrt(2))).sum()
        return [size * np.exp(b) - total if is_upper else total - size * np.exp(-b)]

    def pf(b):
        return (
            stats.gamma.sf(size * np.exp(b), size)
            if is_upper
            else stats.gamma.cdf(size * np.exp(-b), size)
        )

    return Family(size, pf, margins)


def product(rng, most):
    shift = rng.choice([0, rng.uniform(0, 1)])
    return Family(
        2,
        lambda b: WEIGHTS @ ndtr(-b / (np.abs(GRID + shift) + 1e-9)),
        lambda z, b: [b - z[0] * (z[1] + shift)],
    )


def staircase(rng, most):
    tread = rng.uniform(0.05, 0.5)
    return Family(
        1, lambda b: ndtr(-b), lambda z, b: [-tread / 2 - tread * jnp.floor((z[0] - b) / tread)]
    )


def mixed_shapes(rng, most):
    """A plane, a sphere and a corner in series, each in variables of its own."""
    size, offsets = count(rng, 2, min(most - 3, 10)), rng.uniform(-0.3, 0.3, 3)

    def parts(b):
        each = ndtr(-b - offsets)
        return each, stats.chi.isf(each[1], size), -special.ndtri(np.sqrt(each[2]))

    def margins(z, b):
        _, radius, corner = parts(b)
        return [b + offsets[0] - z[0], radius**2 - z[3:] @ z[3:], corner - jnp.minimum(z[1], z[2])]

    return Family(
        size + 3, lambda b: -np.expm1(np.log1p(-parts(b)[0]).sum()), margins, levels=(1, 12)
    )


FAMILIES = {
    family.__name__: family
    for family in (
        *(plane, series, parallel, k_of_n, cut_sets, sphere, ball, islands, parabola, waves),
        *(rare_switch, smooth_switch, thin_band, shell, first_passage, fragility, hazards),
        *(exponentials, product, staircase, mixed_shapes),
    )
}


def joined_by_hand(margins, system, style):
    """The system as one margin."""
    if system == "series":
        if style == 0 or len(margins) > 12:
            return margins.min()
        least = jnp.minimum if style == 1 else lambda a, b: jnp.where(a < b, a, b)
        return functools.reduce(least, margins) if style == 1 or len(margins) < 4 else margins.min()
    if system == "parallel":
        return margins.max() if style else functools.reduce(jnp.maximum, margins)
    if isinstance(system, int):
        return jnp.sort(margins)[system - 1]
    return jnp.stack([margins[np.array(own)].max() for own in system]).min()

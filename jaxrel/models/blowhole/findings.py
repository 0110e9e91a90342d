"""A drawing of the plate, and the search for the worst position of a blow-hole."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxrel.core.checks import require
from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Style, Surface
from jaxrel.core.findings import Findings
from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.core.summary import number
from jaxrel.models.blowhole import plate
from jaxrel_kernels.mechanics.cracked_plate import Order

_TURN = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
_X, _Y = "x (in the unit of a)", "y (in the unit of a)"


def _line(z: ArrayLike, label: str, colour: int, style: Style = "line") -> Series:
    return Series(np.real(z), np.imag(z), label, style, colour=colour)


def _hole_and_crack(x: Inputs) -> list[Series]:
    R = x["hole_diameter"] / 2
    return [_line(R * _TURN, "", 6), _line([R, R + x["a"]], "crack", 1)]


def picture(x: Inputs, angle: float) -> list[Exhibit]:
    corners = (
        np.array([1, -1, -1, 1, 1]) * x["width"] / 2
        + np.array([1j, 1j, -1j, -1j, 1j]) * x["height"] / 2
    )
    layers = [_line(corners, "", 6), *_hole_and_crack(x)]
    if x["d"] > 0:
        layers.append(_line(x["x"] + 1j * x["y"] + x["d"] / 2 * _TURN, "blow-hole", 0))
    tip, reach = x["hole_diameter"] / 2 + x["a"], 1.5 * max(x["a"], x["d"])
    heading = _line(
        tip + np.array([0, 0.3 * reach]) * np.exp(1j * np.radians(angle)),
        "direction of growth",
        2,
        "dashed",
    )
    near = Axis(_X, limits=(tip - reach, tip + reach)), Axis(_Y, limits=(-reach, reach))
    with_legend = Axis(_X, limits=(-0.55 * x["width"], 1.1 * x["width"])), Axis(_Y)
    title, caption = "The plate, pulled along y", "At the mean inputs."
    return [
        Chart("geometry", title, *with_legend, layers, caption, to_scale=True),
        Chart("tip", "Near the crack tip", *near, [*layers, heading], to_scale=True),
    ]


def _equivalent(x: Inputs, places: Array, *, order: Order) -> Array:
    return jax.lax.map(lambda at: plate.tip_of({**x, "x": at[0], "y": at[1]}, order).Keq, places)


def search(
    x: Inputs,
    least: float,
    order_for: Callable[[list[Inputs]], Order],
    runner: KernelRunner,
) -> Findings:
    """Find the position of the blow-hole that gives the highest Keq.

    By symmetry, only the upper half is searched. The worst position has the smallest allowed
    ligament.
    """
    R, stand_off = x["hole_diameter"] / 2, x["d"] / 2 + least
    tip, reach = R + x["a"], 2.2 * stand_off + x["a"] / 2

    def allowed(z: np.ndarray) -> np.ndarray:
        return np.min(
            list(plate.ligaments({**x, "x": z.real, "y": z.imag}, np).values()), axis=0
        ) >= least * (1 - 1e-9)

    rim = np.concatenate(
        [
            tip + stand_off * np.exp(1j * np.radians(np.arange(0, 90, 2))),
            np.linspace(tip, R, 12) + 1j * stand_off,
            (R + stand_off) * np.exp(1j * np.radians(np.arange(0, 181, 5))),
        ]
    )
    rim = rim[allowed(rim)]
    require(
        len(rim) > 0,
        "no position of the blow-hole leaves a ligament of least_ligament around it. Lower "
        "least_ligament.",
    )
    order = order_for([{**x, "x": z.real, "y": z.imag} for z in rim])

    def solved(z: np.ndarray) -> np.ndarray:
        places = np.c_[z.real, z.imag]
        return np.asarray(runner.rows(_equivalent, dict(x), places, size=8, order=order))

    values = solved(rim)
    worst = rim[values.argmax()]
    position = {"x": worst.real, "y": worst.imag, "Keq": values.max()}

    def chart() -> list[Exhibit]:
        xs, ys = np.linspace(tip - 0.7 * reach, tip + 1.3 * reach, 36), np.linspace(0, reach, 18)
        grid = xs + 1j * ys[:, None]
        keq = np.full(grid.shape, np.nan)
        keq[allowed(grid)] = solved(grid[allowed(grid)])
        label = "Keq (in the unit of stress, times that of √a)"
        surface = Surface(xs, np.append(-ys[:0:-1], ys), np.vstack([keq[:0:-1], keq]), label)
        marks = [*_hole_and_crack(x), _line([worst], "worst", 1, "points")]
        axes = Axis(_X, limits=(xs[0], xs[-1])), Axis(_Y, limits=(-reach, reach))
        caption = (
            "Keq with the centre of the blow-hole at each point. In blank areas, the ligament "
            "would be too thin."
        )
        return [Chart("positions", "Keq", *axes, [surface, *marks], caption, to_scale=True)]

    row = f"{number(position)}, for a ligament of {least:g} or more"
    return Findings(
        rows={"Worst blow-hole": row}, details={"worst_position": position}, exhibits=[chart]
    )

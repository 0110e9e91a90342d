"""A trial of every model and of its gradient.

Each has one random input, its load, so that pf follows from a few plain calls of the model.
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import jax
import numpy as np
from scipy.special import ndtr

import jaxrel as jr
from jaxrel.cli.device_check.methods import pf_by
from jaxrel.cli.device_check.trial import BOTH, Reading, Trial, slope
from jaxrel.engine.settings import Settings
from jaxrel.runtime import devices
from jaxrel.runtime.precision import computing_on

_BETA, _COV, _STEP = 1.5, 0.03, 1e-4
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
_TABULATED = 2e-3  # the engine may evaluate a part from tables that it prepares once


@dataclass(frozen=True)
class _Loaded:
    """A model under a random load.

    Attributes:
        figure: Picks what the load changes from an outcome: a probability, a life or a K.
        limit: The input that the figure must not pass, if the figure is not a probability.
    """

    name: str
    make: Callable[[], Callable[..., Any]]
    inputs: dict[str, Any]
    load: str
    samples: int
    figure: Callable[[Any], Any] = attrgetter("probability")
    limit: str | None = None

    @cached_property
    def model(self) -> Callable[..., Any]:
        return self.make()

    @property
    def mean(self) -> float:
        return float(self.inputs[self.load])

    @cached_property
    def at(self) -> Callable[[Any], Any]:
        return jax.jit(lambda load: self.figure(self.model(**self.inputs | {self.load: load})))

    def _on_cpu(self, change: float) -> float:
        with computing_on(devices.host()[0]):
            return float(self.at(self.mean * (1 + float(change))))

    def known_pf(self) -> float:
        if self.limit:
            return float(ndtr(-_BETA))
        return float(np.average([self._on_cpu(_COV * u) for u in _NODES], weights=_WEIGHTS))

    def known_slope(self) -> float:
        return (self._on_cpu(_STEP) - self._on_cpu(-_STEP)) / (2 * _STEP * self.mean)

    def sampled(self, settings: Settings) -> Reading:
        inputs = self.inputs | {self.load: jr.Normal(self.mean, _COV * self.mean)}
        if self.limit:
            inputs[self.limit] = self._on_cpu(_BETA * _COV)
        return pf_by("monte-carlo", jr.Problem(self.model, inputs), samples=self.samples)(settings)

    def trials(self) -> Iterator[Trial]:
        yield Trial(self.name, self.sampled, self.known_pf, _TABULATED, BOTH)
        yield Trial(f"gradient of {self.name}", slope(self.at, self.mean), self.known_slope, 1e-3)


def _bar(bending: float = 0.1) -> jr.StressField:
    """Return one brick in tension, with some bending."""
    corners = [[x, y, z] for z in (0, 40) for x, y in ((0, 0), (10, 0), (10, 10), (0, 10))]
    stress = [[0, 0, 1 - bending * x / 10, 0, 0, 0] for x, _, _ in corners]
    return jr.StressField.from_mesh(corners, {"hex8": [list(range(8))]}, stress, "node")


def _loaded() -> Iterator[_Loaded]:
    life, pores = attrgetter("life"), {"largest": jr.Gumbel(location=80, scale=20), "volume": 100}

    crack = dict(C=1e-10, m=3, stress_range=48, a0=0.009, af=0.05, width=0.15, dKth=5)
    growth = partial(jr.CrackGrowth, "klesnil-lukas", "center-crack")
    yield _Loaded("crack-growth", growth, crack, "stress_range", 2**17, life, "cycles")

    iron = partial(jr.WeakestLink, _bar(), material="sg-iron")
    yield _Loaded("weakest-link", iron, dict(load=190, R=0.1, cycles=1e7), "load", 2**12)

    alloy = dict(load=125, R=0.1, cycles=2e6, dKth=2, fatigue_range=170, C=3e-11, m=4, Kc=20)
    porous = partial(jr.Defects, _bar(), population=pores, law="paris")
    yield _Loaded("defects", porous, alloy, "load", 2**8)

    steel = partial(jr.StrainLife, _bar(), material="a216-wcb")
    yield _Loaded("strain-life", steel, dict(load=235, R=-1), "load", 2**12, life, "cycles")

    turning = {"history": {"pull": [1, 0.2, -0.6, 0.4], "bend": [0, 0.8, 0.1, -0.9]}}
    channels = {"pull": {"file": _bar()}, "bend": {"file": _bar(1)}}
    cast = partial(jr.StressLife, material="sg-iron", channels=channels, events=[turning])
    yield _Loaded(
        "stress-life",
        cast,
        dict(load=150, Rm=500, strength_scatter=1),
        "load",
        2**12,
        life,
        "schedules",
    )

    bar = partial(jr.StressStrength, material="a216-wcb")
    yield _Loaded("stress-strength", bar, dict(stress=100, shape=10, cycles=1e6), "stress", 2**14)

    plate = dict(width=20, height=20, hole_diameter=5, a=0.55, d=0.95, x=3.65, y=0, stress=175)
    yield _Loaded("blowhole", jr.BlowHole, plate, "stress", 2**14, lambda o: o.outputs["KI"], "KIc")


def _by_a_solver(settings: Settings) -> Reading:
    with tempfile.TemporaryDirectory() as folder:
        model = jr.External(
            command=[sys.executable, "-S", "-c", "print('stress', {{force}} / 50)"],
            outputs={"stress": {"regex": "stress (.+)"}},
            g="230 - stress",
            folder=folder,
        )
        return pf_by("form", jr.Problem(model, {"force": jr.Normal(1e4, 1e3)}))(settings)


def trials() -> Iterator[Trial]:
    # ln R - ln S is normal, with a standard deviation of 0.5.
    inputs = {"R": jr.LogNormal(mu=1 + _BETA / 2, sigma=0.3), "S": jr.LogNormal(mu=1, sigma=0.4)}
    formulas: dict[str, Any] = {
        "expression": jr.Expression("R**1.5 - S**1.5"),
        "python": lambda R, S: R / S - 1,
    }
    for name, formula in formulas.items():
        run = pf_by("monte-carlo", jr.Problem(formula, inputs), samples=2**24)
        yield Trial(name, run, lambda: float(ndtr(-_BETA)), precisions=BOTH)
    yield Trial("external", _by_a_solver, lambda: float(ndtr(-_BETA)), bias=1e-4)
    for each in _loaded():
        yield from each.trials()

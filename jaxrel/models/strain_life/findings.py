"""The life of the sound part, and checks against tests."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import only
from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet
from jaxrel.core.findings import Findings
from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.core.summary import number
from jaxrel.models.strain_life.law import BrownMiller
from jaxrel.part.life.assessment import life_of
from jaxrel.part.life.search import Search
from jaxrel_kernels.mechanics import local_strain


def against_sound(porous: Search, sound: Search) -> Findings:
    short, long = (float(life_of(each.worst[0].lives[0])) for each in (porous, sound))
    unit = sound.judge.sites.loading.duty.life_unit
    row = f"{number(long)} {unit}, {number(long / short, 3)} times as long"
    return Findings(rows={"Sound part": row}, details={"sound_life": long})


def _uniaxial(c: Inputs, stress: Array, *, law: BrownMiller) -> Array:
    """The logarithm of the life under a fully reversed stress."""
    local = stress * law.relief(stress, c)
    a, b = local_strain.compliances(local, c)
    return local_strain.log_life(local * (1.5 * a - b), 0 * local, local, c, law.rule)


class Specimen(NamedTuple):
    stress: float
    cycles: float
    run_out: bool


def read_tests(tests: Sequence[Mapping[str, float]]) -> list[Specimen]:
    for test in tests:
        only(test, *Specimen._fields)
        positive = all(numbers(key, test.get(key, 0)) > 0 for key in ("stress", "cycles"))
        require(positive, "each test needs a stress and cycles above 0.")
        require(test.get("run_out") in (True, False, None), "run_out must be true or false.")
    return [Specimen(float(t["stress"]), float(t["cycles"]), bool(t.get("run_out"))) for t in tests]


def against_tests(
    tests: list[Specimen], law: BrownMiller, x: Inputs, runner: KernelRunner
) -> list[Exhibit]:
    stress, measured, ran_out = map(np.array, zip(*tests, strict=True))
    c, layers = dict(law.at_surface(x) if "Rz" in x else law.constants(x)), list[Series]()
    columns = {
        "stress": stress,
        "measured": measured,
        "run-out": ["yes" if flag else "" for flag in ran_out],
    }
    for colour, name in enumerate(("elastic", "elastic-plastic")):
        law = replace(law, neuber=name == "elastic")
        life = np.exp(runner.call(_uniaxial, c, stress, law=law))
        columns[name] = life
        label = f"stresses taken as {name}"
        layers.append(Series(measured[~ran_out], life[~ran_out], label, "points", colour=colour))
        if ran_out.any():
            label = "" if law.neuber else "run-out"  # once, at the end of the legend
            layers.append(Series(measured[ran_out], life[ran_out], label, "open", colour=colour))
    ends = np.array([measured.min() / 3, measured.max() * 3])
    band = [
        Series(ends, ends, "a factor of ten", "band", ends / 10, ends * 10, 6),
        Series(ends, ends, "", "guide"),
    ]
    axes = Axis("Measured life (cycles)", "log"), Axis("Predicted life (cycles)", "log")
    caption = "Points above the line are unsafe."
    return [
        Chart("tests", "Predicted against measured life", *axes, band + layers, caption),
        Sheet("tests", "Predicted and measured lives", columns, shown=True),
    ]

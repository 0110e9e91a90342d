"""The weakest-link model of an elastic FE result."""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrel.core.checks import fraction, is_traced, numbers, require
from jaxrel.core.errors import at, choose
from jaxrel.core.model import Findings, Model
from jaxrel.core.problem import Outcome, check_names
from jaxrel.fe import cases as load_cases
from jaxrel.fe.maps import element_ids
from jaxrel.models.weakest_link import findings
from jaxrel.models.weakest_link.law import CONSTANTS, MATERIALS, Law
from jaxrel.models.weakest_link.part import Part, Population
from jaxrel.models.weakest_link.places import Place, flaw_sizes, place_of
from jaxrel.models.weakest_link.region import Loading, Region
from jaxrel.models.weakest_link.view import View
from jaxrel.runtime.precision import concrete, precise
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.mechanics import flaws as kernel

MAX_POPULATIONS = 20


class WeakestLink(Model):
    """The probability that a casting fails within `cycles`, under `load` times a stress field.

    Its inputs are `load`, `R`, `cycles` and any material constant. `residual` is a factor on the
    residual stress. `stress`, an array like the field's `values`, takes their place, so that pf
    can be differentiated in it.

    Args:
        file: An elastic FE result, or a `StressField`. `field` and on are as in `read_stress`.
        material: `sg-iron`, or nothing if the inputs give every constant.
        law: `threshold-paris`, or `weibull` with `modulus`, `scale`, `V0` and maybe `threshold`.
        flaws: A distribution of flaw sizes, in the unit of `aM`, in place of the paper's beta.
        cases: Load cases to add, each with a `factor` and what differs: `step`, `field`, `file`.
        rotating: The two `cases` turn as `A cos t + B sin t`, so R is -1.
        residual: A steady stress field, given like a case.
        populations: Further flaws, each in a `set` or on the `surface`, with its own constants.
        symmetry: How many times the mesh fits into the part.
        integration: `refined` inside the elements, or the `solver`'s own points.
        tolerance: The relative error at which refinement stops.
        target_pf: The pf for which the allowable load is given.

    >>> import jaxrel as jr
    >>> bar = jr.WeakestLink(jr.StressField.from_points([340.0], [200.0]), material="sg-iron")
    >>> print(f"{jr.estimate(jr.Problem(bar, {'load': 1, 'R': 0.1, 'cycles': 1e7})).pf:.4f}")
    0.0577
    """

    def __init__(
        self,
        file: load_cases.Source | None = None,
        *,
        material: str | None = None,
        law: str = "threshold-paris",
        flaws: Any = None,
        cases: Sequence[Mapping[str, Any]] = (),
        rotating: bool = False,
        residual: Mapping[str, Any] | None = None,
        populations: Sequence[Mapping[str, Any]] = (),
        symmetry: float = 1.0,
        integration: str = "refined",
        tolerance: float = 0.003,
        target_pf: float = 0.001,
        field: str | None = None,
        step: int | None = None,
        components: str | Sequence[str] | None = None,
        units: str | None = None,
        mesh: str | os.PathLike[str] | None = None,
        sheet: str | int | None = None,
        decimal: str | None = None,
    ) -> None:
        law = choose("law", law, CONSTANTS)
        preset = MATERIALS[choose("material", material, MATERIALS)] if material else {}
        require(numbers("symmetry", symmetry) > 0, f"symmetry must be above 0, not {symmetry}.")
        require(not rotating or len(cases) == 2, "rotating needs exactly two cases.")
        require(len(populations) <= MAX_POPULATIONS, f"give at most {MAX_POPULATIONS} populations.")
        require(
            law != "weibull" or flaws is None, "the Weibull law has no flaw sizes. Remove flaws."
        )
        refined = choose("integration", integration, ("refined", "solver")) == "refined"
        self._tolerance = fraction("tolerance", tolerance) if refined else None
        self._target = fraction("target_pf", target_pf)
        common = dict(file=file, field=field, step=step, components=components, units=units)
        common |= dict(mesh=mesh, sheet=sheet, decimal=decimal)
        fields = load_cases.read_cases(common, cases)
        columns = (
            [f.values for f in fields]
            if rotating
            else [functools.reduce(np.add, (f.values for f in fields))]
        )
        if residual is not None:
            with at("residual"):
                fields.append(load_cases.read_case(common, residual))
                fields[0].same_mesh_as(fields[-1])
            columns.append(fields[-1].values)
        self._messages = load_cases.messages(fields)
        self._field, self._symmetry = fields[0], symmetry
        self._channels = np.hstack(columns) if len(columns) > 1 else columns[0]
        self._rotating, self._residual = rotating, residual is not None

        known = tuple(CONSTANTS[law])
        defaults = {name: value for name, value in preset.items() if name in known}
        base = Population(
            Law(flaw_sizes(flaws), law == "weibull"), defaults, {}, (), known, rotating, (0, 1)
        )
        self._places: list[Place] = []
        rest = np.ones(len(element_ids(fields[0])), bool)
        for number, table in enumerate(populations, 1):
            with at(f"population {number}"):
                self._places.append(place_of(fields[0], base, table, rest))
        if rest.any():
            self._places.insert(0, Place("volume" if rest.all() else "the rest", base, rest, None))
        self._regions: list[Region] = []

    def _prepared(self, runner: Runner) -> list[Region]:
        if not self._regions:
            loading = Loading(
                self._field, self._channels, self._rotating, self._residual, self._symmetry, runner
            )
            self._regions = [
                Region(loading, p.member, p.planes, self._tolerance) for p in self._places
            ]
        return self._regions

    def _names(self) -> tuple[list[str], list[str]]:
        first, rotating, residual = self._places[0].population, self._rotating, self._residual
        named = [name for place in self._places for _, name in place.population.named]
        timeless = ["cycles", "R"] if first.law.weibull else ["R"] * rotating
        required = [
            name for name in dict.fromkeys(["load", "R", "cycles", *named]) if name not in timeless
        ]
        return required, [
            *timeless,
            *first.known,
            *["residual"] * residual,
            *["stress"] * (not rotating),
        ]

    def _completed(self, x: Mapping[str, Any]) -> dict[str, Any]:
        return {"R": -1.0 if self._rotating else 0.0, "cycles": np.inf, **x}

    def _check(self, means: dict[str, Any], joint: Any) -> None:
        x = self._completed(means)
        require(x["cycles"] > 0, f"cycles must be above 0, not {x['cycles']}.")
        require(np.isfinite(x["load"]) and x["R"] < 1, "load must be finite, and R under 1.")
        require(
            not self._rotating or (x["R"] == -1 and "R" not in joint.laws),
            "a rotating load has R = -1.",
        )
        for name, population, *_ in self._places:
            with at(f"the flaws of {name}" if len(self._places) > 1 else None):
                constants = population.constants(x)
                population.law.require_all(constants)
                population.law.check(constants, x["R"])

    def _part(self, joint: Any, runner: Runner, exact: bool = False) -> Part:
        sides: tuple[int, ...] = (0, 1)
        given = self._completed(joint.fixed | joint.laws) if joint else {}
        if given and "R" not in joint.laws and not is_traced(given["load"], given["R"]):
            # The compressive side matters only if the load can change sign.
            least = given["load"].from_normal(-8.0) if "load" in joint.laws else given["load"]
            sides = (0,) if given["R"] >= 0 and least >= 0 else sides
        regions = self._prepared(runner)
        sums = [r.exact(r.loading.channels) if exact else r.reduced(sides) for r in regions]
        return Part([replace(place.population, sides=sides) for place in self._places], list(sums))

    def _bound(self, joint: Any, runner: Runner) -> Any:
        part = self._part(joint, runner, exact=self._residual and not (joint and joint.laws))
        return functools.partial(self._outcome, part)

    @precise
    def __call__(self, /, **inputs: Any) -> Outcome:
        check_names(list(inputs), *self._names())
        with concrete():
            function = self._bound(None, Runner())
        return function(**inputs)

    def _outcome(self, part: Part, /, **inputs: Any) -> Outcome:
        x = self._completed(inputs)
        if "stress" in x:
            channels: Any = self._channels
            require(
                x["stress"].shape == (len(channels), 6),
                f"stress must have the shape ({len(channels)}, 6).",
            )
            channels = jnp.hstack([x["stress"], channels[:, 6:]])
            part = replace(part, sums=[region.exact(channels, jnp) for region in self._regions])
        cautions, first = {}, part.populations[0]
        for population in part.populations:
            population.law.require_all(population.constants(x))
        if not first.law.weibull:
            c = first.constants(x)
            beyond = kernel.closure(x["R"], c["m"]) <= first.law.toughness(c)
            cautions["R is too high for the growth law, so only static fracture is counted."] = (
                beyond | (x["R"] >= 1)
            )
        return Outcome(probability=-jnp.expm1(-part.hazards(x).sum()), cautions=cautions)

    def _explain(self, means: dict[str, Any], joint: Any, result: Any, runner: Runner) -> Findings:
        warnings, notes = self._messages
        found = Findings(list(warnings), list(notes))
        if "stress" in means:
            found.notes.append("With `stress` as an input, there are no maps or curves.")
            return found
        names = [place.name for place in self._places]
        view = View(self._part(joint, runner), self._regions, names, self._completed(means), runner)
        findings.explain(view, found, result, self._target, self._tolerance, bool(joint.laws))
        return found

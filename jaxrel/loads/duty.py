"""A duty: the factors on a part's unit load cases in time. Every key for a load builds one."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from jaxrel.core.checks import is_traced, numbers, require
from jaxrel.core.errors import InputError, at, choose
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import InputNames, Inputs, ModelContext
from jaxrel.core.questions import ask
from jaxrel.loads import counting, merging, reading
from jaxrel.loads.counting import Cycles, Rainflow
from jaxrel.loads.merging import LoadBlock
from jaxrel.loads.motion import Motion
from jaxrel.tables.keyed import Tables
from jaxrel.tables.roles import Kind
from jaxrel_kernels.arrays import namespace

MAX_CASES, MAX_STEPS = 200, 36
_LEAST_SCORE = -8.0  # normal score of a random load; lower scores have a probability under 1e-15
_ROTATING = "a rotating load has R = -1. Remove R, or fix it at -1."
Case = Mapping[str, Any]


class DutyKeys(TypedDict, total=False):
    """The keys that give an FE model its loads.

    Attributes:
        cases: Load cases whose stresses are added. Each has a `factor`, and the keys in which it
            differs from the main result: `step`, `field` or `file`.
        rotating: If true, the two `cases` A and B combine as `A cos t + B sin t`, as in rotating
            bending. R is then -1.
        steps: From 2 to 36 steps of the file, or load cases, that together make one cycle.
        residual: A residual stress field, which is constant in time. Give it like a load case.
        spectrum: A block of load levels, written as in `CrackGrowth`. Each value, times `load`, is
            a factor on the FE stress.
        history: Factors on the FE stress in the order of time, as a list or a `file`.
        residue: How rainflow counting treats the part of `history` that does not close into cycles:
            `repeat` (the default) or `half`. See `count_cycles`.
    """

    cases: Sequence[Mapping[str, Any]]
    rotating: bool
    steps: Sequence[int | Mapping[str, Any]]
    residual: Mapping[str, Any] | None
    spectrum: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None
    history: Sequence[float] | Mapping[str, Any] | None
    residue: str


def _factor_of(case: Any) -> float:
    if not isinstance(case, Mapping):
        raise InputError('give it as a table, as in { file = "other.frd" } or { step = 2 }.')
    require(not is_traced(case.get("factor")), "JAX cannot trace a factor. Scale its stresses.")
    return numbers("factor", case.get("factor", 1.0))


def _counted(keys: DutyKeys, tables: Tables, kind: Kind) -> Rainflow | None:
    spectrum, history = keys.get("spectrum"), keys.get("history")
    residue = choose("residue", keys.get("residue", "repeat"), counting.RESIDUES)
    require(spectrum is None or history is None, "give a spectrum or a history, not both.")
    if spectrum is not None:
        with at("spectrum"):
            return Rainflow.of_levels(reading.read_spectrum(spectrum, tables))
    if history is None:
        return None
    with at("history"):
        counted = counting.rainflow_of(reading.read_history(history, tables, kind), residue)
    tables.found += note(counting.RESIDUES[residue])
    return counted


@dataclass(frozen=True, eq=False)
class Duty:
    """Loads in time.

    Attributes:
        cases: The keys that select each unit case, by its name in messages. Any residual is last.
        factors: The factor on each of them.
        counted: The cycles of a spectrum or a history, with their order.
        other_loads: The headings of forces or strains that stand where factors belong.
    """

    cases: Mapping[str | None, Case]
    factors: tuple[float, ...]
    motion: Motion
    counted: Rainflow | None
    other_loads: tuple[str, ...]
    findings: Findings

    @classmethod
    def read(cls, keys: DutyKeys, tables: Tables, kind: Kind = Kind.ANY) -> "Duty":
        """`kind` is that of a history's values: factors, or stresses where there is no part."""
        steps, listed = keys.get("steps", ()), keys.get("cases", ())
        require(not steps or 2 <= len(steps) <= MAX_STEPS, f"a cycle takes 2 to {MAX_STEPS} steps.")
        require(len(listed) <= MAX_CASES, f"give at most {MAX_CASES} load cases.")
        require(not keys.get("rotating") or len(listed) == 2, "rotating needs exactly two cases.")
        has_levels = keys.get("spectrum") is not None or keys.get("history") is not None
        require(
            not (steps and (listed or has_levels)),
            "steps cannot go with cases, a spectrum or a history. Remove steps, or the others.",
        )
        cases: dict[str | None, Any] = {f"case {k}": case for k, case in enumerate(listed, 1)}
        for k, step in enumerate(steps, 1):
            cases[f"step {k}"] = step if isinstance(step, Mapping) else {"step": step}
        cases = cases or {None: {}}
        if has_residual := keys.get("residual") is not None:
            cases["residual"] = keys["residual"]
        factors = []
        for name, case in cases.items():
            with at(name):
                factors.append(_factor_of(case))
        motion = Motion(
            "steps" if steps else "rotating" if keys.get("rotating") else "proportional",
            has_residual,
        )
        counted = _counted(keys, tables, kind)
        if counted and motion.is_symmetric:
            ranges, means, _ = counted.cycles()
            require(
                np.abs(means) <= 1e-9 * ranges,
                "a rotating load has no mean. Give it a spectrum whose levels have R = -1.",
            )
        return cls(cases, tuple(factors), motion, counted, (*tables.other_loads,), tables.found)

    def combined(self, stresses: Sequence[Any]) -> Any:
        """The `tensors` of `Motion`, from the stresses of the unit cases."""
        each = [s if f == 1 else f * s for f, s in zip(self.factors, stresses, strict=True)]
        if self.motion.kind == "proportional":
            count = len(each) - self.motion.has_residual
            each[:count] = [functools.reduce(lambda a, b: a + b, each[:count])]
        return namespace(*each).hstack(each) if each[1:] else each[0]

    @functools.cached_property
    def cycles(self) -> Cycles | None:
        return self.counted.cycles() if self.counted else None

    @functools.cached_property
    def block(self) -> LoadBlock | None:
        """The load levels, unless the inputs `load` and `R` give the one cycle."""
        if self.motion.kind == "steps":
            return LoadBlock(np.ones(1), -np.ones(1), np.ones(1))
        return self.cycles and merging.block_of(self.cycles)

    @property
    def is_constant(self) -> bool:
        """Whether the inputs `load` and `R` give the one cycle."""
        return self.counted is None and self.motion.kind != "steps"

    @functools.cached_property
    def ratio(self) -> float | None:
        """The R of every cycle at every point, if the duty sets one."""
        if self.motion.kind == "rotating":
            return -1.0
        return LoadBlock.of(self.cycles).ratio if self.cycles else None

    @property
    def highest(self) -> float:
        """The largest factor on a pattern under a unit `load`."""
        return float(np.abs(self.counted.reversals).max()) if self.counted else 1.0

    def ends(self, x: Inputs, load: float) -> tuple[float, float]:
        """The factors on a pattern at the two ends of the largest cycle."""
        if self.block:
            return load * self.block.highs.max(), load * self.block.lows.min()
        return load, load * x["R"]

    def may_reverse(self, context: ModelContext) -> bool:
        """Whether the load can fall below 0."""
        given = {"load": 1.0, "R": self.ratio or 0.0, **context.fixed, **context.distributions}
        load, R = given["load"], self.block.lows.min() if self.block else given["R"]
        if (self.is_constant and "R" in context.distributions) or is_traced(load, R):
            return True
        least = load.from_normal(_LEAST_SCORE) if "load" in context.distributions else load
        return not (R >= 0 and least >= 0)

    def input_names(self) -> InputNames:
        """Where the duty has ratios of its own, `R` is the ratio of the material's tests."""
        required = ["load", "R"][: 2 - self.motion.is_symmetric] if self.is_constant else []
        optional = ["load", "R", *["residual"] * self.motion.has_residual]
        return InputNames(required, [name for name in optional if name not in required])

    def check_values(self, x: Inputs) -> None:
        require(not (self.is_constant and self.motion.is_symmetric) or x["R"] == -1, _ROTATING)

    def check(self, context: ModelContext) -> None:
        is_fixed = self.is_constant and self.motion.is_symmetric
        require(not is_fixed or "R" not in context.distributions, _ROTATING)
        for name in () if "load" in context.means else self.other_loads:
            text = f"'{name}' has a unit. Which factor on the FE stress is 1 of that unit?"
            ask(text, "load = 1", "variables")

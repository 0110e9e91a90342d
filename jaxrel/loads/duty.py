"""A duty: the factors on a part's unit load cases in time. Every key for a load builds one."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np

from jaxrel.core.checks import is_traced, numbers, require
from jaxrel.core.errors import InputError, at, choose
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import InputNames, Inputs, ModelContext
from jaxrel.core.outcome import Outcome
from jaxrel.core.questions import ask
from jaxrel.loads import counting, merging, reading
from jaxrel.loads.counting import Cycles, Rainflow
from jaxrel.loads.events import Case, Events
from jaxrel.loads.load_cycles import Counted, Weighting
from jaxrel.loads.merging import LoadBlock
from jaxrel.loads.motion import Motion
from jaxrel.loads.schedule import Block, Channels, Schedule
from jaxrel.tables.keyed import Tables
from jaxrel.tables.roles import Kind
from jaxrel_kernels.arrays import namespace

MAX_CASES, MAX_STEPS = 200, 36
_LEAST_SCORE = -8.0  # normal score of a random load; lower scores have a probability under 1e-15
_ROTATING = "a rotating load has R = -1. Remove R, or fix it at -1."
_CIRCLE = np.exp(np.linspace(0, 2j * np.pi, 360, endpoint=False))[:, None].view(float)
_SIMILAR, _ALIKE = 0.1, 0.25  # in the logarithm of a gain, and of the constants of a `Weighting`


def rounded_gain(gain: float, step: float) -> float:
    return gain and math.copysign(math.exp(step * round(math.log(abs(gain)) / step)), gain)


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
        channels: The unit load case of each measured load, by name. Give it like a load case, with
            the load that it was solved for as `per`, such as `"1 kN"`. Under contact, `negative` is
            the load case for minus that load. An input of the same name multiplies the channel.
        events: The loads in time, in order. Each has a `file` with a column for every channel, or a
            `history` with a list for each, and how often it `repeats`. One pass through all the
            events is a schedule, and the required life is then `schedules`.
        schedule: What one schedule stands for, such as `"10000 km"`. The required life may then be
            given as `km`, and likewise for any other unit.
    """

    cases: Sequence[Mapping[str, Any]]
    rotating: bool
    steps: Sequence[int | Mapping[str, Any]]
    residual: Mapping[str, Any] | None
    spectrum: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None
    history: Sequence[float] | Mapping[str, Any] | None
    residue: str
    channels: Mapping[str, Mapping[str, Any]] | None
    events: Sequence[Mapping[str, Any]] | None
    schedule: str | None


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


def _events(keys: DutyKeys, tables: Tables) -> Events | None:
    if all(keys.get(key) is None for key in ("channels", "events", "schedule")):
        return None
    for key in ("cases", "rotating", "steps", "spectrum", "history"):
        given: Any = keys.get(key)
        require(
            given is None or given is False or not (given is True or len(given)),
            f"`{key}` cannot go with channels or events. Give its loads as an event.",
        )
    return Events.read(keys, tables)


@dataclass(frozen=True, eq=False)
class Duty:
    """Loads in time.

    Attributes:
        cases: The keys that select each unit case, by its name in messages. Any residual is last.
        factors: The factor on each of them.
        counted: The cycles of a spectrum or a history, with their order.
        other_loads: The headings of forces or strains that stand where factors belong.
        events: Any measured channels. Lives are then in schedules, and otherwise in cycles.
    """

    cases: Mapping[str | None, Case]
    factors: tuple[float, ...]
    motion: Motion
    counted: Rainflow | None
    other_loads: tuple[str, ...]
    findings: Findings
    events: Events | None = None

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
        events = _events(keys, tables)
        cases = dict(events.cases.items()) if events else cases or {None: {}}
        if has_residual := keys.get("residual") is not None:
            cases["residual"] = keys["residual"]
        factors = []
        for name, case in cases.items():
            with at(name):
                factors.append(_factor_of(case))
        if events:
            factors[: len(events.peaks)] = (events.peaks * factors[: len(events.peaks)]).tolist()
            motion, found = Motion("events", has_residual), tables.found + events.findings
            return cls(cases, tuple(factors), motion, None, (), found, events)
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
        if self.motion.kind in ("steps", "events"):
            return LoadBlock(np.ones(1), -np.ones(1), np.ones(1))
        return self.cycles and merging.block_of(self.cycles)

    @property
    def is_constant(self) -> bool:
        """Whether the inputs `load` and `R` give the one cycle."""
        return self.counted is None and self.motion.kind not in ("steps", "events")

    @property
    def is_variable(self) -> bool:
        """Whether the loads have cycles of more than one size."""
        if self.is_constant or self.motion.kind == "steps":
            return False
        if self.cycles:
            return bool(np.ptp(self.cycles.ranges) > 1e-6 * self.cycles.ranges.max())
        axes = np.linalg.pinv(self.schedule.spread)
        mixed = np.random.default_rng(0).normal(size=(3, len(axes))) @ axes
        pairs = self.schedule.pairs(np.vstack([axes, mixed]))
        sizes = (pairs.amplitudes[pairs.rows == k] for k in range(pairs.rows.max() + 1))
        return any(((own > 1e-3 * own.max()) & (own < 0.97 * own.max())).any() for own in sizes)

    @functools.cached_property
    def schedule(self) -> Schedule:
        """The duty as a channel for each of the `combined` patterns.

        Without events, its counts are fractions of a cycle. Steps are one cycle together.
        """
        kind, has_residual = self.motion
        if self.events:
            return self.events.schedule
        if kind == "steps":
            blocks = [Block.of(np.eye(len(self.cases) - has_residual), 1.0)]
        elif kind == "rotating":
            levels = zip(*(self.block or ([1.0], [-1.0], [1.0])), strict=True)
            blocks = [Block.of(high * _CIRCLE, share) for high, _, share in levels]
        else:
            counted = self.counted or counting.rainflow_of([1, -1], "repeat")
            counted = counted._replace(counts=counted.counts / counted.counts.sum())
            blocks = [Block.of(counted.reversals[:, None], 1.0)]
            return Schedule(Channels((None,), has_residual, self.is_constant), blocks, counted)
        return Schedule(Channels((None,) * blocks[0].signal.shape[1], has_residual), blocks)

    @functools.cached_property
    def _counted_once(self) -> dict[Weighting, Counted]:
        return {}

    def counted_once(self, weighting: Weighting) -> Counted:
        """The cycles of a proportional duty, which are the same on every plane."""
        power, sensitivity = (rounded_gain(value, _ALIKE) for value in weighting[:2])
        key = weighting._replace(power=power, sensitivity=sensitivity)
        if key not in self._counted_once:
            weights = np.linalg.pinv(self.schedule.spread)[0]
            self._counted_once[key] = Counted(self.schedule, weights, 0.0, key)
        return self._counted_once[key]

    @property
    def channels(self) -> list[str]:
        names = self.events.schedule.channels.names if self.events else ()
        return [*dict.fromkeys(filter(None, names))]

    @property
    def lives(self) -> dict[str, float]:
        """With events: the names of a life, each with its value for one schedule."""
        if not self.events:
            return {}
        length = self.events.length
        return {"schedules": 1.0} | ({length.unit: length.value} if length else {})

    @property
    def life_unit(self) -> str:
        return "schedules" if self.events else "cycles"

    def in_cycles(self, x: Inputs) -> dict[str, Any]:
        """The inputs with the required life as `cycles`. To a law, a schedule is one of them."""
        lives = self.lives
        given = [("cycles", x[name] / one) for name, one in lives.items() if name in x]
        return {name: value for name, value in x.items() if name not in lives} | dict(given)

    def with_lives(self, outcome: Outcome) -> Outcome:
        """The outcome with its life in each unit of the schedule."""
        lives = {name: outcome.life * one for name, one in self.lives.items()}
        return replace(outcome, outputs=lives)

    def reference(self, x: Inputs) -> tuple[tuple[str, float], ...]:
        """The gains of the events for a unit `load`, rounded so that similar ones share work."""
        if not self.events:
            return ()
        gains = {name: x.get(name, 1.0) for name in self.channels}
        if self.motion.has_residual:
            gains["residual"] = x.get("residual", 1.0) / (x.get("load", 1.0) or 1.0)
        return tuple((name, rounded_gain(gain, _SIMILAR)) for name, gain in gains.items())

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
        if any(value is None for value in given.values()):  # a direct call may have any load
            return True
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

    def with_events(self, names: InputNames) -> InputNames:
        """A model's inputs, with one for each channel, and its life in the schedule's units."""
        if not self.events:
            return names
        known = [*names.required, *(names.optional or ()), *names.replaced]
        for name in (*self.channels, *self.lives):
            require(
                name not in known and not (name in self.channels and name in self.lives),
                f"'{name}' is the name of an input already. Give the channel or the unit of the "
                'schedule another name. `columns` can name its column, as in { Fx = "R" }.',
            )
        required, optional = (
            [name for name in some or () if name != "cycles"]
            for some in (names.required, names.optional)
        )
        lives = [*self.lives] * ("cycles" in (*names.required, *(names.optional or ())))
        replaced = {**names.replaced, **({"cycles": "with events, schedules"} if lives else {})}
        return InputNames(required, [*optional, *self.channels, *lives], replaced)

    def check_life(self, x: Inputs, is_required: bool) -> None:
        given = [name for name in self.lives if name in x]
        require(len(given) < 2, f"give the life once, and not as both {' and '.join(given)}.")
        for name in given:
            require(x[name] > 0, f"{name} must be above 0, not {x[name]}.")
        if self.events and is_required and not given:
            raise InputError(f"the model needs the required life, as {' or '.join(self.lives)}.")

    def check_values(self, x: Inputs) -> None:
        if self.events:
            require(x["load"] >= 0, "with events, load must be 0 or more. Put a sign into `per`.")
            for name in self.channels:
                if self.schedule.channels.names.count(name) > 1:
                    text = f"{name} must be 0 or more, since its channel has a `negative` case."
                    require(x.get(name, 1) >= 0, text)
        require(not (self.is_constant and self.motion.is_symmetric) or x["R"] == -1, _ROTATING)

    def check(self, context: ModelContext) -> None:
        is_fixed = self.is_constant and self.motion.is_symmetric
        require(not is_fixed or "R" not in context.distributions, _ROTATING)
        for name in () if "load" in context.means else self.other_loads:
            text = f"'{name}' has a unit. Which factor on the FE stress is 1 of that unit?"
            ask(text, "load = 1", "variables")

"""The keys `channels`, `events` and `schedule`: measured loads on a part's unit cases."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.checks import is_traced, numbers, require
from jaxrel.core.errors import InputError, at, only
from jaxrel.core.findings import Findings
from jaxrel.core.summary import number
from jaxrel.loads import event_loads
from jaxrel.loads.event_loads import Per
from jaxrel.loads.schedule import Block, Channels, Schedule, blocks_of
from jaxrel.tables.keyed import Tables

MAX_CHANNELS, MAX_EVENTS, MOST_VALUES = 64, 500, 50_000_000
_QUANTITY = re.compile(r"\s*([-+]?(?:\d[\d_ ]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,].*?|)\s*")
_THOUSANDS = re.compile(r"(?<=\d),(?=\d{3}\b)")
_LIVES = {"h": "hours", "hr": "hours", "hrs": "hours", "hour": "hours", "mi": "miles"}
Case = Mapping[str, Any]


def _quantity(key: str, given: object, example: str) -> tuple[float, str]:
    form = f'write {key} as a number and its unit, such as "{example}". Use a decimal point.'
    if isinstance(given, str):
        if not (found := _QUANTITY.fullmatch(given)):
            raise InputError(form)
        value, unit = float(re.sub(r"[_ ]", "", found[1])), found[2]
    else:
        value, unit = numbers(key, given), ""
    require(not is_traced(value) and np.ndim(value) == 0 and 0 < abs(value) < np.inf, form)
    return float(value), unit


class Length(NamedTuple):
    """What one pass through the events stands for. The `unit` is also the name of an input."""

    value: float
    unit: str


def _length(given: object) -> Length:
    typed = _THOUSANDS.sub("", given) if isinstance(given, str) else given
    value, unit = _quantity("schedule", typed, "10000 km")
    unit = _LIVES.get(unit.lower(), unit.lower())
    require(
        value > 0 and unit.isidentifier() and unit not in ("schedules", "cycles", "life"),
        'write schedule as a length above 0 and one word, such as "10000 km" or "8 hours".',
    )
    return Length(value, unit)


class _Column(NamedTuple):
    """A unit case and its channel. A `sign` of 1 or -1 takes only the loads of that sign."""

    channel: int
    sign: int
    case: Case


def _columns(name: str, channel: int, given: object) -> tuple[Per, dict[str, _Column]]:
    if not isinstance(given, Mapping):
        raise InputError('give it as a table, as in { step = 1, per = "1 kN" }.')
    case = {key: value for key, value in given.items() if key not in ("per", "negative")}
    per = Per(*_quantity("per", given.get("per", 1.0), "1 kN"))
    if "negative" not in given:
        return per, {f"channel {name}": _Column(channel, 0, case)}
    require(
        isinstance(given["negative"], Mapping) and len(given["negative"]) > 0 and per.value > 0,
        "give `negative` as the load case for minus `per`, as in { step = 5 }, and `per` above 0.",
    )
    shared = {key: value for key, value in case.items() if key not in ("step", "field")}
    other = given["negative"] if "file" in given["negative"] else shared | dict(given["negative"])
    return per, {
        f"channel {name}": _Column(channel, 1, case),
        f"channel {name}, negative": _Column(channel, -1, other),
    }


def _through_zero(block: Block, channel: int) -> Block:
    """Add the times at which a channel changes its sign, since the stress has a corner there."""
    signal, repeats, order, events = block
    ahead = np.roll(signal, -1, axis=0)
    k = np.flatnonzero(signal[:, channel] * ahead[:, channel] < 0)
    share = signal[k, channel] / (signal[k, channel] - ahead[k, channel])
    between = signal[k] + share[:, None] * (ahead[k] - signal[k])
    later = order[k] + share * (np.append(order[1:], order[-1] + 1)[k] - order[k]).clip(max=1)
    added = ((signal, between), (order, later), (events, events[k]))
    signal, order, events = (np.insert(old, k + 1, new, axis=0) for old, new in added)
    return Block(signal, repeats, order, events)


def _on_cases(block: Block, columns: Sequence[_Column]) -> Block:
    for column in columns:
        block = _through_zero(block, column.channel) if column.sign > 0 else block
    each = ((block.signal[:, channel], sign) for channel, sign, _ in columns)
    loads = [np.maximum(sign * own, 0) if sign else own for own, sign in each]
    return block._replace(signal=np.stack(loads, axis=1))


def _event(given: object, pers: Mapping[str, Per], tables: Tables) -> tuple[np.ndarray, float]:
    if not isinstance(given, Mapping):
        raise InputError('give it as a table, as in { file = "road.csv", repeats = 40 }.')
    only(given, *event_loads.KEYS, "name", "repeats")
    repeats = numbers("repeats", given.get("repeats", 1.0))
    require(
        not is_traced(repeats) and np.ndim(repeats) == 0 and (repeats >= 1 or repeats == 0),
        "repeats must be 0, or 1 or more. For a rarer event, make the schedule longer.",
    )
    loads = {key: value for key, value in given.items() if key in event_loads.KEYS}
    return event_loads.read(loads, pers, tables), float(repeats)


def _name_of(given: Any, position: int, earlier: Sequence[str]) -> str:
    own = given if isinstance(given, Mapping) else {}
    name = str(own.get("name") or Path(str(own.get("file", f"event {position}"))).stem)
    return f"{name} ({position})" if name in earlier else name


@dataclass(frozen=True)
class Events:
    """A schedule of events.

    Attributes:
        cases: The keys of each unit case, by its name in messages.
        peaks: The largest factor on each. The schedule's signals are divided by it.
        names: Of the events that occur, each with its `repeats`.
    """

    schedule: Schedule
    cases: Mapping[str, Case]
    peaks: np.ndarray
    names: list[str]
    repeats: list[float]
    length: Length | None

    @classmethod
    def read(cls, keys: Mapping[str, Any], tables: Tables) -> "Events":
        channels, listed = keys.get("channels") or {event_loads.ONLY: {}}, keys.get("events")
        if not listed or isinstance(listed, Mapping | str):
            raise InputError(
                'give `events` as a list, as in [{ file = "road.csv", repeats = 40 }].'
            )
        require(
            isinstance(channels, Mapping),
            'give `channels` as a table, as in { Fx = { step = 1, per = "1 kN" } }.',
        )
        require(len(channels) <= MAX_CHANNELS, f"give at most {MAX_CHANNELS} channels.")
        require(len(listed) <= MAX_EVENTS, f"give at most {MAX_EVENTS} events.")
        length = None if keys.get("schedule") is None else _length(keys["schedule"])
        pers, columns = {}, dict[str, _Column]()
        for k, (name, given) in enumerate(channels.items()):
            with at(f"channel {name}"):
                pers[name], own = _columns(name, k, given)
            columns |= own
        found, values = dict[str, tuple[np.ndarray, float]](), 0
        for position, given in enumerate(listed, 1):
            with at(f"event '{(name := _name_of(given, position, [*found]))}'"):
                found[name] = _event(given, pers, tables)
            values += len(found[name][0]) * len(columns)
            require(
                values <= MOST_VALUES,
                f"the events have over {MOST_VALUES:,} loads. Repeat a shorter stretch of each.",
            )
        found = {name: event for name, event in found.items() if event[1]}
        require(len(found) > 0, "every event has repeats = 0. Give one that occurs.")
        signals, repeats = map(list, zip(*found.values(), strict=True))
        blocks = [_on_cases(block, [*columns.values()]) for block in blocks_of(signals, repeats)]
        require(np.ptp(blocks[0].signal, axis=0).any(), "the loads never change. Check the events.")
        peaks = np.abs(blocks[0].signal).max(axis=0)
        blocks = [b._replace(signal=b.signal / np.where(peaks > 0, peaks, 1)) for b in blocks]
        names = [[*channels][c.channel] if keys.get("channels") else None for c in columns.values()]
        schedule = Schedule(Channels(tuple(names), keys.get("residual") is not None), blocks)
        cases = {name: column.case for name, column in columns.items()}
        return cls(schedule, cases, peaks, [*found], repeats, length)

    @property
    def findings(self) -> Findings:
        each = (f"{n} \u00d7 {number(r)}" for n, r in zip(self.names, self.repeats, strict=True))
        stands = f", for {number(self.length.value)} {self.length.unit}" if self.length else ""
        line = f"One schedule is {', '.join(each)}{stands}. Cycles that span events count too."
        return Findings(checks={"Duty": f"{line} A life with no unit is in schedules."})

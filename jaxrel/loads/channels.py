"""The channels of a load file, seen as the columns of a table."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.errors import InputError
from jaxrel.core.files import parsing
from jaxrel.tables import Table

MOST_POINTS, MOST_CHANNELS, SIZE_LIMIT = 20_000_000, 10_000, 4 * 2**30
EXPORT_AGAIN = "Copy or export it again."


class Channel(NamedTuple):
    """`read` gives the values in `unit`. `interval` is the time between them, in seconds."""

    name: str
    unit: str
    points: int
    read: Callable[[], Any]
    interval: float | None = None
    group: str = ""


@contextmanager
def refusing_complaints(library: str, harmless: str = "\0") -> Iterator[None]:
    """A library that meets damage or an unknown scaling only logs it, and returns what it has."""
    heard, logger = BufferingHandler(10**6), logging.getLogger(library)
    heard.setLevel(logging.WARNING)
    logger.addHandler(heard)
    try:
        yield
    finally:
        logger.removeHandler(heard)
    for text in (record.getMessage().partition("\n")[0][:200] for record in heard.buffer):
        require(harmless in text, f"it cannot be read whole ({text}). {EXPORT_AGAIN}")


def _distinct(channels: Sequence[Channel]) -> Iterator[Channel]:
    """A name that occurs twice gets its group in front, or else its number behind."""
    names = Counter(channel.name for channel in channels)
    in_group = Counter((channel.group, channel.name) for channel in channels)
    for number, channel in enumerate(channels, 1):
        name = channel.name or f"channel {number}"
        if channel.name and names[name] > 1:
            is_enough = channel.group and in_group[channel.group, name] == 1
            name = f"{channel.group}/{name}" if is_enough else f"{name} #{number}"
        yield channel._replace(name=" ".join(name.split()), unit=channel.unit.strip("[] "))


@dataclass(frozen=True, eq=False, repr=False)
class LoadFile(Table):
    """Each heading is a channel's name and unit. A channel is only read when it is used."""

    format: str = ""
    channels: dict[str, Channel] = field(default_factory=dict)
    _lengths: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, path: Path, format: str, channels: Sequence[Channel]) -> Self:
        channels = [channel for channel in channels if channel.points]
        require(len(channels) > 0, f"it has no channel that holds numbers. {EXPORT_AGAIN}")
        require(
            len(channels) <= MOST_CHANNELS,
            f"it has over {MOST_CHANNELS:,} channels. Export those that you need.",
        )
        own = {f"{c.name} [{c.unit}]" if c.unit else c.name: c for c in _distinct(channels)}
        return cls(path, tuple(own), True, np.arange(0), [], "", ".", format=format, channels=own)

    def __len__(self) -> int:
        """The points of the longest channel that has been read. Channels differ in rate."""
        return max(self._lengths, default=0)

    def is_numeric(self, name: str) -> bool:
        return True

    def units_in_cells(self, name: str) -> tuple[Table, list[str]]:
        return self, [""]

    def texts(self, name: str) -> list[str]:
        return []

    def place(self, row: int | np.integer) -> str:
        return f"point {row + 1:,}"

    def numbers(self, name: str, *, blank: bool = False, marked: bool = False) -> np.ndarray:
        channel = self.channels[self.named(name)]
        with parsing(self.path, EXPORT_AGAIN):
            require(
                channel.points <= MOST_POINTS,
                f"'{name}' has {channel.points:,} points, over the limit of {MOST_POINTS:,}. "
                "Export a shorter stretch, or only its peaks and valleys.",
            )
            values = np.asarray(channel.read(), float)
            require(values.shape == (channel.points,), f"'{name}' is cut short. {EXPORT_AGAIN}")
        if not (blank or (is_finite := np.isfinite(values)).all()):
            raise InputError(
                f"{self.path}, {self.place(is_finite.argmin())}, '{name}': there is no valid "
                "value. Fill the gap, or export a stretch without it."
            )
        self._lengths.append(len(values))
        return values

"""Plots, tables and files as plain data, so that methods and models need no drawing code."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias

Style: TypeAlias = Literal["line", "dashed", "points", "open", "band", "errors", "bars", "guide"]


@dataclass(frozen=True)
class Axis:
    """An axis of a chart. The scales `normal` and `weibull` are those of probability paper."""

    label: str
    scale: Literal["linear", "log", "normal", "weibull"] = "linear"
    limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Series:
    """One set of data in a chart.

    The styles `band` and `errors` span from `low` to `high`. For `bars`, `x` holds names, and
    `low` and `high` add error bars. A `guide` is a grey reference line. Related series share a
    `colour` number.
    """

    x: Any
    y: Any
    label: str = ""
    style: Style = "line"
    low: Any = None
    high: Any = None
    colour: int | None = None


@dataclass(frozen=True)
class Surface:
    """Values on a grid, where `z[j, i]` is the value at `x[i]`, `y[j]`.

    They are drawn as a colour `map`, as labelled `contours`, or as the `region` where z <= 0.
    """

    x: Any
    y: Any
    z: Any
    label: str
    style: Literal["map", "contours", "region"] = "map"


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    x: Axis
    y: Axis
    layers: Sequence[Series | Surface]
    caption: str = ""
    to_scale: bool = False


@dataclass(frozen=True)
class Scene:
    """`values` at 3-D `points`. The points form a surface if `triangles` are given, or a cloud.

    `marks` are the positions of the hot regions, which are numbered from 1.
    """

    name: str
    title: str
    values: Any
    label: str
    low_is_bad: bool = False
    points: Any = None
    triangles: Any = None
    caption: str = ""
    marks: Sequence[Any] = ()


@dataclass(frozen=True)
class Sheet:
    """A table. It is always saved; if `shown`, the summary and the report print it too."""

    name: str
    title: str
    columns: Mapping[str, Any]
    shown: bool = False


@dataclass(frozen=True)
class Attachment:
    """An extra file for the output folder."""

    name: str
    write: Callable[[Path], None]


Exhibit = Chart | Scene | Sheet | Attachment


def marked(
    x: Any,
    y: Any,
    is_open: Any,
    labels: tuple[str, str] = ("", ""),
    colour: int | None = None,
) -> list[Series]:
    """One series with filled markers and one with open markers. An empty series is omitted."""
    both = (
        Series(x[~is_open], y[~is_open], labels[0], "points", colour=colour),
        Series(x[is_open], y[is_open], labels[1], "open", colour=colour),
    )
    return [series for series in both if len(series.x)]

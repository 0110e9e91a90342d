"""One analysis over a range of an input or a parameter."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import AnalysisError, InputError, at, choose, suggestion
from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result, Seconds
from jaxrel.core.summary import number
from jaxrel.methods import METHODS, method_named
from jaxrel.probability.from_scipy import as_distribution
from jaxrel.runtime import stream

MAX_POINTS = 10_000


def changed(problem: Problem, changes: Mapping[str, Any]) -> Problem:
    """`problem` with new values for inputs, as `area`, or parameters, as `R.mean`."""
    inputs, parameters = dict(problem.inputs), dict[str, dict[str, Any]]()
    for key, value in changes.items():
        name, _, parameter = key.partition(".")
        if name not in inputs:
            raise InputError(f"there is no input '{name}'. {suggestion(name, inputs)}")
        law = as_distribution(inputs[name])
        if law is None and parameter:
            raise InputError(f"{name} is a plain number. Write {name}, not {key}.")
        if law is not None and not parameter:
            raise InputError(f"{name} is a distribution. Name a parameter, as in {name}.mean.")
        if law is None:
            inputs[name] = value
        else:
            parameters.setdefault(name, {})[parameter] = value
    for name, given in parameters.items():
        with at(name):
            inputs[name] = (as_distribution(inputs[name]) or inputs[name])._with(given)
    return replace(problem, inputs=inputs)


def _row(result: Result) -> dict[str, Any]:
    row = {key: getattr(result, key) for key in ("pf", "beta", "cov", "ci95", "method")}
    row["at_mean"] = result.at_mean
    if result.estimates:
        row["estimates"] = {name: estimate.pf for name, estimate in result.estimates.items()}
    if result.life is not None:
        row["median_life"] = result.life.quantiles["0.5"]
    return {key: value for key, value in row.items() if value is not None}


def _exhibits(rows: list[dict[str, Any]], along: str, length: int) -> list[Exhibit]:
    flat = []
    for row in rows:
        outputs = {
            f"{k} at the means": v for k, v in row.get("at_mean", {}).items() if not np.ndim(v)
        }
        low, high = row.get("ci95", (math.nan, math.nan))
        main = {k: row[k] for k in ("pf", "beta", "median_life") if k in row}
        others = {
            f"pf by {name}": pf
            for name, pf in row.get("estimates", {}).items()
            if pf != row["pf"] or name != "importance-sampling"
        }
        interval = {"low": low, "high": high} if "ci95" in row else {}
        extra = others if row.get("method") == "response-surface" else {}
        flat.append(row["inputs"] | main | interval | extra | ({} if main else outputs))
    columns = {key: [row.get(key) for row in flat] for key in dict.fromkeys(itertools.chain(*flat))}
    inputs = {key for row in rows for key in row["inputs"]}
    sheet = Sheet("sweep", "Sweep", columns, shown=True)
    shown = next(
        (k for k in ("pf", "median_life", *columns) if k in columns and k not in inputs), None
    )
    if shown is None:
        return [sheet]
    x, y, low, high = (
        np.array(columns.get(k, [None] * len(rows)), float) for k in (along, shown, "low", "high")
    )
    layers = []
    for k, start in enumerate(range(0, len(rows), length)):
        part = slice(start, start + length)
        label = number({key: v for key, v in rows[start]["inputs"].items() if key != along})
        layers.append(Series(x[part], y[part], label, colour=k))
        layers.append(
            Series(
                x[part],
                y[part],
                "",
                "errors" if "low" in columns else "points",
                low[part],
                high[part],
                k,
            )
        )

    if length == len(rows) and len(rivals := [k for k in columns if k.startswith("pf by ")]):
        layers[0] = replace(layers[0], label="pf")
        for k, name in enumerate(rivals, 1):
            style: Any = "points" if name.endswith("direct") else "dashed"
            layers.append(Series(x, np.array(columns[name], float), name[3:], style, colour=k))

    def axis(label: str, values: np.ndarray) -> Axis:
        positive = values[values > 0]
        wide = len(positive) and positive.max() > 30 * positive.min() and not (values < 0).any()
        return Axis(label, "log" if wide and (label != along or values.all()) else "linear")

    label = {"pf": "Probability of failure", "median_life": "Median life (cycles)"}.get(
        shown, shown
    )
    return [Chart("sweep", f"Sweep of {along}", axis(along, x), axis(label, y), layers), sheet]


def sweep(
    problem: Problem,
    values: Mapping[str, Sequence[float]],
    *,
    cases: Sequence[Mapping[str, float]] = (),
    method: str = "auto",
    **options: Any,
) -> Result:
    """Run a method at every combination of `values`, with one seed and one compilation.

    Args:
        problem: The model and its inputs.
        values: Lists for inputs, as `area`, or parameters, as `R.mean`. The first is the plot's
            x axis.
        cases: Changes that belong together. Each gives one curve.
        method: Its name, as in a study file. `options` go to it, at each point.
    """
    method = choose("method", method, METHODS)
    require(
        options.get("checkpoint") is None,
        "a sweep takes no checkpoint. Run its long points one by one.",
    )
    lists = {key: np.atleast_1d(numbers(key, v, infinite=True)) for key, v in values.items()}
    require(
        bool(lists) and all(v.ndim == 1 and len(v) for v in lists.values()),
        "give a list of values to sweep.",
    )
    count = math.prod(map(len, lists.values())) * max(len(cases), 1)
    require(count <= MAX_POINTS, f"{count:,} points are over a sweep's limit of {MAX_POINTS:,}.")
    grid = [
        dict(zip(lists, point[::-1], strict=True))
        for point in itertools.product(*reversed(lists.values()))
    ]
    points = [point | dict(case) for case in cases or [{}] for point in grid]
    problems = [changed(problem, point) for point in points]
    rows, results, places = list[dict[str, Any]](), list[Result](), dict[str, list[str]]()
    status, kinds = "ok", dict[str, str]()
    with stream.progress() as show:
        for point, each in zip(points, problems, strict=True):
            show(len(rows) / count, f"point {len(rows) + 1} of {count}")
            try:
                results.append(method_named(method)(each, **options))
            except AnalysisError as error:
                rows.append({"inputs": point})
                places.setdefault(f"There is no result: {error}", []).append(number(point))
                continue
            except KeyboardInterrupt:
                status = "interrupted"
                break
            # Plots that were never drawn hold on to their models.
            results[-1]._exhibits.clear()
            rows.append({"inputs": point} | _row(results[-1]))
            for warning in results[-1].warnings:
                # Warnings that differ only in their figures are given once, for the first point.
                first = kinds.setdefault(re.sub(r"[-+\d.,e]*\d", "#", warning), warning)
                places.setdefault(first, []).append(number(point))
            status = results[-1].status if results[-1].status != "ok" else status
            if status == "interrupted":
                break
    if not results:
        raise AnalysisError(next(iter(places), "interrupted before there was a result."))
    warnings = [
        f"At {at[0]}{f', and likewise at {len(at) - 1} more' * (len(at) > 1)}: {text}"
        for text, at in places.items()
    ]
    warnings += [f"Interrupted after {len(rows)} of {count} points."] * (status == "interrupted")
    along = next(iter(lists))
    return Result(
        method=method,
        status=status,
        sweep=rows,
        seed=results[0].seed,
        warnings=warnings,
        notes=[note for note in results[0].notes if all(note in r.notes for r in results)],
        evaluations=sum(result.evaluations for result in results),
        device=results[0].device,
        precision=results[0].precision,
        seconds=Seconds(
            sum(r.seconds.compile for r in results), sum(r.seconds.run for r in results)
        ),
        _exhibits=list(_exhibits(rows, along, len(lists[along]))),
    )

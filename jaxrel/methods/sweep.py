"""Repeating an analysis over a range of values of an input or a parameter."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxrel.core.checks import is_integer, numbers, require
from jaxrel.core.errors import AnalysisError, InputError, at, choose, suggestion
from jaxrel.core.figures import Figures, Seconds, Status
from jaxrel.core.findings import Findings
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result, findings_of, result_of
from jaxrel.core.summary import number
from jaxrel.engine import sweep_charts
from jaxrel.engine.budget import Budget
from jaxrel.methods import METHODS, method_named
from jaxrel.probability.conversion import as_distribution
from jaxrel.runtime import stream
from jaxrel.runtime.runner import together

MAX_POINTS = 10_000
_LEAST_SECONDS = 1  # for a point. A few points with an answer are worth more than many without
_FIGURE = re.compile(r"[-+\d.,e]*\d")


class _Point(NamedTuple):
    """The result of the method for one set of changed values."""

    changes: dict[str, float]
    result: Result | None
    warnings: list[str]


def changed(problem: Problem, changes: Mapping[str, ArrayLike]) -> Problem:
    """Copy `problem` with new values for inputs (such as `area`) or parameters (`R.mean`)."""
    inputs, parameters = dict(problem.inputs), dict[str, dict[str, ArrayLike]]()
    for key, value in changes.items():
        name, _, parameter = key.partition(".")
        if name not in inputs:
            raise InputError(f"there is no input '{name}'. {suggestion(name, inputs)}")
        distribution = as_distribution(inputs[name])
        if distribution is None:
            require(not parameter, f"{name} is a plain number. Write {name}, not {key}.")
            stays_whole = (
                is_integer(inputs[name])
                and isinstance(value, float)
                and abs(value) < 2**53
                and value.is_integer()
            )
            inputs[name] = int(value) if stays_whole else value  # type: ignore[arg-type]
        else:
            hint = f"{name} is a distribution. Name a parameter, as in {name}.mean."
            require(bool(parameter), hint)
            inputs[name] = distribution
            parameters.setdefault(name, {})[parameter] = value
    for name, given in parameters.items():
        with at(name):
            inputs[name] = inputs[name].with_parameters(given)
    return replace(problem, inputs=inputs)


def _point(
    method: str, problem: Problem, changes: dict[str, float], options: Mapping[str, Any]
) -> _Point:
    try:
        result = method_named(method)(problem, **options)
    except AnalysisError as error:
        return _Point(changes, None, [f"There is no result: {error}"])
    # Drop the plots: they are never drawn, and would keep their models in memory.
    result = result_of(result, replace(findings_of(result), exhibits=[]))
    return _Point(changes, result, result.warnings)


def _row(point: _Point) -> dict[str, Any]:
    row, result = dict[str, Any](inputs=point.changes), point.result
    if result is None:
        return row
    row |= {key: getattr(result, key) for key in ("pf", "beta", "cov", "ci95", "method", "at_mean")}
    if result.estimates:
        row["estimates"] = {name: estimate.pf for name, estimate in result.estimates.items()}
    if result.life is not None:
        row["median_life"] = result.life.quantiles["0.5"]
    return {key: value for key, value in row.items() if value is not None}


def _warnings(points: Iterable[_Point]) -> list[str]:
    """Collect the warnings. Those that differ only in numbers appear once, for the first point."""
    kinds: dict[str, list[tuple[_Point, str]]] = {}
    for point in points:
        for text in point.warnings:
            kinds.setdefault(_FIGURE.sub("#", text) if point.result else text, []).append(
                (point, text)
            )
    warnings = []
    for (point, text), *others in kinds.values():
        more = f", and similarly at {len(others)} more points" if others else ""
        warnings.append(f"At {number(point.changes)}{more}: {text}")
    return warnings


def _joined(method: str, status: Status, points: list[_Point]) -> tuple[Figures, Findings]:
    results = [point.result for point in points if point.result]
    if not results:
        raise AnalysisError(
            points[0].warnings[0] if points else "interrupted before there was a result."
        )
    first = results[0]
    figures = Figures(
        method=method,
        status=status,
        sweep=[_row(point) for point in points],
        seed=first.seed,
        evaluations=sum(result.evaluations for result in results),
        device="gpu" if any(result.device == "gpu" for result in results) else "cpu",
        precision=first.precision,
        seconds=Seconds(
            sum(r.seconds.compile for r in results), sum(r.seconds.run for r in results)
        ),
    )
    shared_notes = [note for note in first.notes if all(note in r.notes for r in results)]
    checks = {}
    for topic, text in findings_of(first).checks.items():
        is_shared = all(findings_of(result).checks.get(topic) == text for result in results)
        checks[topic] = text if is_shared else f"At the first point: {text}"
    return figures, Findings(_warnings(points), shared_notes, checks=checks)


def sweep(
    problem: Problem,
    values: Mapping[str, Sequence[float]],
    *,
    cases: Sequence[Mapping[str, float]] = (),
    method: str = "auto",
    **options: Any,
) -> Result:
    """Repeat an analysis for every combination of the given input values.

    All points of the sweep use the same seed, and the model is compiled only once. A sweep may have
    up to 10,000 points.

    Args:
        problem: The `Problem`, which holds the model and its inputs.
        values: A list of values for each quantity to vary. A key is the name of a fixed input, such
            as `area`, or a parameter of a distribution, such as `R.mean`. The first key is the x
            axis of the plot.
        cases: A list of dicts, each with changes that are applied together. Each case gives one
            curve.
        method: The name of the method, as in a study file.
        **options: Keywords that are passed to the method at each point. `max_seconds` limits the
            whole sweep, and `checkpoint` is not allowed.

    Returns:
        A `Result` whose `sweep` has one dict for each point, with keys such as `inputs`, `pf` and
            `beta`.

    Examples:
        >>> import jaxrel as jr
        >>> inputs = {"R": jr.Normal(20, 3), "S": jr.Normal(5, 4)}
        >>> problem = jr.Problem(lambda R, S: R - S, inputs)
        >>> result = jr.sweep(problem, {"R.mean": [15, 20, 25]}, method="form")
        >>> [round(row["beta"], 2) for row in result.sweep]
        [2.0, 3.0, 4.0]
    """
    method = choose("method", method, METHODS)
    require(
        options.get("checkpoint") is None,
        "a sweep takes no checkpoint. To use checkpoints, run each long point as a separate "
        "analysis.",
    )
    lists = {key: np.atleast_1d(numbers(key, v, infinite=True)) for key, v in values.items()}
    require(
        bool(lists) and all(v.ndim == 1 and len(v) for v in lists.values()),
        "give a list of values to sweep.",
    )
    count = math.prod(map(len, lists.values())) * max(len(cases), 1)
    require(
        count <= MAX_POINTS,
        f"{count:,} points are over a sweep's limit of {MAX_POINTS:,}. Give fewer values.",
    )
    grid = [
        dict(zip(lists, point[::-1], strict=True))
        for point in itertools.product(*reversed(lists.values()))
    ]
    every = [point | dict(case) for case in cases or [{}] for point in grid]
    problems = [changed(problem, changes) for changes in every]
    points: list[_Point] = []
    status: Status = "ok"
    budget = Budget.of(None, options.get("max_seconds"))
    with stream.progress() as show, together(alike=count):
        for changes, each in zip(every, problems, strict=True):
            show(len(points) / count, f"point {len(points) + 1} of {count}")
            if (left := budget.seconds_left) <= 0 and points:
                status = "budget"
                break
            if budget.is_limited:
                options["max_seconds"] = max(left / (count - len(points)), _LEAST_SECONDS)
            try:
                points.append(_point(method, each, changes, options))
            except KeyboardInterrupt:
                status = "interrupted"
                break
            if (result := points[-1].result) and result.status != "ok":
                status = result.status
            if status == "interrupted":
                break
    figures, findings = _joined(method, status, points)
    if status == "interrupted":
        findings += Findings([f"Interrupted after {len(points)} of {count} points."])
    elif len(points) < count:
        findings += Findings(
            [f"Time ran out after {len(points)} of {count} points. Raise `max_seconds`."]
        )
    along = next(iter(lists))
    exhibits = sweep_charts.exhibits(figures.sweep or [], along, len(lists[along]))
    return result_of(figures, findings + Findings(exhibits=list(exhibits)))

"""The course of an optimisation, and the feasible region of two variables."""

from collections.abc import Sequence

import numpy as np

from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet, Surface
from jaxrel.engine.design.search import Linearised
from jaxrel.engine.design.task import Task

_GRID = 21


def history(task: Task, modes: Sequence[str], targets: np.ndarray) -> list[Exhibit]:
    values = np.array(list(task.history.values()))
    steps, tried = np.arange(1, len(values) + 1), Axis("Designs tried")
    layers = [Series(steps, values[:, k], name) for k, name in enumerate(modes[:8], 1)]
    layers += [
        Series(steps[[0, -1]], [t, t], "target" * (k == 0), "guide")
        for k, t in enumerate(set(targets))
    ]
    beta = Axis("FORM's beta", limits=(min(targets.min(), 0) - 1, targets.max() + 6))
    columns = {"objective": values[:, 0]} | {
        f"beta {name}": values[:, k] for k, name in enumerate(modes, 1)
    }
    return [
        Chart("objective", "Objective", tried, Axis("Objective"), [Series(steps, values[:, 0])]),
        Chart("betas", "Reliability", tried, beta, layers),
        Sheet("history", "History", columns),
    ]


def region(task: Task, at: Linearised, best: np.ndarray) -> list[Exhibit]:
    space = task.space
    if list(space.shapes.values()) != [(), ()]:
        return []
    path, shares = np.array(list(task.history)), np.linspace(0.001, 0.999, _GRID)
    found = np.array(
        [
            [
                (task.by_form(np.array([a, b]), False)[0][0], at(np.array([a, b]))[0][1:].min())
                for a in shares
            ]
            for b in shares
        ]
    )
    x, y = (space.low + space.span * shares[:, None]).T
    path = space.low + space.span * path
    best = space.low + space.span * best
    layers: list[Series | Surface] = [
        Surface(x, y, -found[..., 1], "feasible", "region"),
        Surface(x, y, found[..., 0], "objective", "contours"),
        Series(path[:, 0], path[:, 1], "designs tried", "guide"),
        Series(best[:1], best[1:], "optimum", "points"),
    ]
    first, second = map(Axis, space.shapes)
    return [Chart("feasible_region", "Feasible region", first, second, layers)]

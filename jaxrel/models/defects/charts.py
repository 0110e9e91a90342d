"""The Kitagawa diagram, plots of the defects that cause failure, and the acceptable size map."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxrel.core.exhibits import Axis, Chart, Exhibit, Scene, Series, Sheet, Style, marked
from jaxrel.core.summary import number
from jaxrel.fe import maps
from jaxrel.models.defects.mechanics import LEAST_SIZE, MOST_SIZE
from jaxrel.models.defects.risks import Risks
from jaxrel.models.defects.specimens import Specimens
from jaxrel.models.defects.view import DefectAssessment
from jaxrel.part.planes import Planes

SIZE = "Defect size, sqrt(area) (\u00b5m)"
LIVES = np.append(np.geomspace(1e3, 1e8, 11), np.inf)
_KITAGAWA_SIZES = 5.0, 1e4  # micrometres, unless the data reach further
_RANGES = np.geomspace(1, 1e4, 1024)  # MPa
_MAP_SPAN = 8
_MOST_DEPTHS = 0.999  # the fraction of the failures that the plot of depths covers


def kitagawa(
    view: DefectAssessment, tests: Specimens | None, more: Sequence[Series]
) -> list[Exhibit]:
    """The Kitagawa diagram. `more` holds further points to show."""
    x, layers = view.x, list(more)
    if tests:
        labels = "tests that failed", "tests that ran out"
        layers += marked(tests.sizes, tests.ranges, tests.ran_out, labels)
    data = np.concatenate([_KITAGAWA_SIZES, *(np.ravel(layer.x) for layer in layers)])
    sizes = np.geomspace(max(data.min(), 0.1), data.max(), 120)
    columns, curves = {"sqrt_area": sizes}, []
    lives = {} if view.mechanics.strength.law.has_no_threshold(x) else {"fatigue limit": np.inf}
    if view.mechanics.grows and x["cycles"] < np.inf:
        lives[f"{number(x['cycles'])} {view.loading.duty.life_unit}"] = x["cycles"]
    high, low = view.ends(1.0)
    no_residual = {"residual": 0.0} if view.loading.motion.has_residual else {}
    stresses = (_RANGES / (high - low))[:, None, None]
    if view.loading.duty.events:  # the cycles of the worst point, scaled
        worst = view.extremes[view.extremes[:, 1].argmax()]
        stresses = stresses * worst / max(worst[2], 1e-9)
    for colour, (life, cycles) in enumerate(lives.items(), len(layers)):
        for turn, place in ((LEAST_SIZE, "at the surface"), (MOST_SIZE, "inside")):
            found = view.changed(load=1.0, cycles=cycles, **no_residual).judged(
                stresses, np.array(turn)
            )
            logs = np.interp(np.log(sizes), found["critical"][::-1], np.log(found["range"][::-1]))
            label = f"{life}, {place}"
            columns[label] = np.exp(logs)
            style: Style = "dashed" if turn == MOST_SIZE else "line"
            curves.append(Series(sizes, columns[label], label, style, colour=colour))
    caption = "For the spectrum's largest cycle" if view.mechanics.block else f"At R = {x['R']:g}"
    caption += ", with no residual stress. A defect above its curve fails."
    axes = Axis(SIZE, "log"), Axis("Stress range (MPa)", "log")
    return [
        Chart("kitagawa", "Kitagawa diagram", *axes, [*layers, *curves], caption),
        Sheet("kitagawa", "Kitagawa diagram", columns),
    ]


def killers(risks: Risks, sizes: np.ndarray, smaller: np.ndarray) -> list[Exhibit]:
    shallower = np.cumsum(risks.by_depth)[:-1] / risks.by_depth.sum()
    deep = slice(np.searchsorted(shallower, _MOST_DEPTHS) + 2)
    large = slice(np.searchsorted(smaller, _MOST_DEPTHS) + 2)
    return [
        Chart(
            "killer_size",
            "Size of the defect that causes failure",
            Axis(SIZE),
            Axis("Share of failures from smaller defects"),
            [Series(sizes[large], smaller[large])],
            "The size is that of the defect in the new part, before any growth.",
        ),
        Chart(
            "killer_depth",
            "Depth of the defect that causes failure",
            Axis("Depth of its centre (mm)", "log"),
            Axis("Share of failures from shallower defects"),
            [Series(risks.depths[1:][deep], shallower[deep])],
        ),
    ]


def _at_nodes(view: DefectAssessment, planes: Planes) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the nodes of the included elements and their stresses, in pieces. Nodes may repeat."""
    field, stored = planes.loading.field, planes.loading.tensors
    member = np.logical_or.reduce([region.member for region in view.regions])
    for rows, all_nodes, tensors in maps.at_element_nodes(field, stored):
        nodes = all_nodes[member[rows]].ravel()
        if len(nodes) and field.location == "node":
            distinct = np.unique(nodes)
            yield distinct, planes.of(stored[distinct])
        elif len(nodes):
            yield nodes, planes.of(tensors[member[rows]].reshape(len(nodes), -1))


def acceptance_map(
    view: DefectAssessment, planes: Planes, marks: Sequence[np.ndarray]
) -> list[Exhibit]:
    field = planes.loading.field
    assert field.mesh is not None
    count = len(field.mesh.points)
    turns = {"acceptable_size": LEAST_SIZE, "acceptable_size_deep": MOST_SIZE}
    least, ranges = {name: np.full(count, MOST_SIZE) for name in turns}, np.zeros(count)
    for nodes, stresses in _at_nodes(view, planes):
        for name, turn in turns.items():
            found = view.judged(stresses, np.array(turn))
            # A node takes the worst of the elements that meet at it.
            np.minimum.at(least[name], nodes, found["critical"])
            np.maximum.at(ranges, nodes, found["range"])
    sizes = {name: np.exp(logs) for name, logs in least.items()}
    least_size = sizes["acceptable_size"].min()
    scene = Scene(
        "acceptable_size",
        "The largest defect that an inspector may accept",
        np.minimum(sizes["acceptable_size"], _MAP_SPAN * least_size),
        "sqrt(area) in \u00b5m",
        low_is_bad=True,
        caption=(
            "The sizes are for a defect at the surface, with no safety factor. The smallest is "
            f"{number(least_size, 3)} µm. All sizes over {_MAP_SPAN} times the smallest have "
            "the same colour."
        ),
        marks=marks,
    )
    return maps.exhibits(field, scene, sizes | {"stress_range": ranges})

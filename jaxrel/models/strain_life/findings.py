"""Where the first crack starts, a map of life, and checks against tests."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import only
from jaxrel.core.exhibits import Axis, Chart, Exhibit, Scene, Series, Sheet
from jaxrel.core.model import Findings
from jaxrel.core.summary import number, percent
from jaxrel.fe import maps
from jaxrel.models.strain_life.damage import NO_STRESS, Damage, Inputs, Lives
from jaxrel.models.strain_life.sites import Sites, lives
from jaxrel.runtime.runner import Runner

_SPOTS = 10
_DECADES = 3


def _place(sites: Sites, each: Lives, k: int) -> dict[str, Any]:
    field, node = sites.stress, sites.nodes[k]
    place: dict[str, Any] = {"node": int(field.mesh.point_ids[node])} if field.mesh else {}
    if sites.owners is not None:
        place["element"] = int(maps.element_ids(field)[sites.owners[k]])
    points = field.mesh.points if field.mesh else field.points
    place["life"] = math.exp(each.log_life[k]) if each.amplitude[k] > NO_STRESS else math.inf
    if points is not None:
        place |= dict(zip("xyz", points[node].tolist(), strict=True))
    if sites.porosity is not None:
        place["porosity"] = float(sites.porosity[k])
    return place | {"local_amplitude": float(each.amplitude[k]), "local_peak": float(each.peak[k])}


def _map(sites: Sites, each: Lives, order: np.ndarray) -> list[Exhibit]:
    worst = order[np.unique(sites.nodes[order], return_index=True)[1]]
    log = np.minimum(each.log_life[worst] / math.log(10), 30)
    data = {
        "log10_life": log,
        "local_amplitude": each.amplitude[worst],
        "plane_normal": each.normal[worst],
    }
    if sites.porosity is not None:
        data["porosity"] = sites.porosity[worst]
    scene = Scene(
        "life_map",
        "Life",
        np.minimum(log, log.min() + _DECADES),
        "log10 of cycles",
        low_is_bad=True,
    )
    return maps.exhibits(sites.stress, scene, data)


def explain(
    found: Findings, sites: Sites, sound: Sites | None, damage: Damage, x: Inputs, runner: Runner
) -> None:
    each = sites.lives(damage, x, runner)
    first = int(each.log_life.argmin())
    near = np.argpartition(each.log_life, min(100 * _SPOTS, len(each.log_life) - 1))[: 100 * _SPOTS]
    near = near[np.lexsort((near, each.log_life[near]))]
    distinct = near[np.sort(np.unique(sites.nodes[near], return_index=True)[1])][:_SPOTS]
    spots, place = [_place(sites, each, k) for k in distinct], _place(sites, each, first)
    normal = each.normal[first] * np.sign(each.normal[first][np.abs(each.normal[first]).argmax()])
    found.details |= {"critical": place | {"plane_normal": normal}, "hot_spots": spots}
    where = ", ".join(f"{key} {place[key]}" for key in ("node", "element") if key in place)
    pores = f", with {percent(place['porosity'])} porosity" if "porosity" in place else ""
    found.rows["First crack"] = where + pores
    kind = "largest shear" if damage.max_shear else "largest damage"
    found.rows["Critical plane"] = f"of {kind}, with the normal {number(normal.round(3) + 0.0)}"
    if damage.block:
        found.details["repeats"] = place["life"] / damage.block.counts.sum()
        found.rows["Repeats of the history"] = number(found.details["repeats"])
    if sound:
        life = found.details["sound_life"] = math.exp(sound.lives(damage, x, runner).log_life.min())
        found.rows["Sound part"] = (
            f"{number(life)} cycles, {number(life / place['life'], 3)} times as long"
        )
    if not 5 <= place["local_peak"] <= 3000:
        found.warnings.append(
            f"The local stress is {number(place['local_peak'])} MPa. Check `load` and `units`."
        )
    columns = {key: [spot[key] for spot in spots] for key in spots[0]}
    found.exhibits.append(Sheet("hot_spots", "Shortest lives", columns, shown=len(spots) > 1))
    found.exhibits.append(lambda: _map(sites, each, np.argsort(each.log_life)))


def read_tests(tests: Sequence[Mapping[str, Any]]) -> np.ndarray:
    for test in tests:
        only(test, "stress", "cycles", "run_out")
        positive = all(numbers(key, test.get(key, 0)) > 0 for key in ("stress", "cycles"))
        require(positive, "each test needs a stress and cycles above 0.")
    return np.array(
        [[test["stress"], test["cycles"], test.get("run_out") is True] for test in tests], float
    )


def against_tests(tests: np.ndarray, x: Inputs, runner: Runner) -> list[Exhibit]:
    (stress, measured, _), ran_out = tests.T, tests[:, 2] == 1
    tensors, layers = np.outer(stress, np.eye(6)[0])[:, None], list[Series]()
    columns = {
        "stress": stress,
        "measured": measured,
        "run-out": ["yes" * int(flag) for flag in ran_out],
    }
    predict = functools.partial(
        lives, x={**x, "load": 1.0, "R": -1.0}, tensors=tensors, runner=runner
    )
    for k, name in enumerate(("elastic", "elastic-plastic")):
        life = columns[name] = np.exp(predict(Damage(None, k == 0, True)).log_life)
        layers.append(
            Series(
                measured[~ran_out], life[~ran_out], f"stresses taken as {name}", "points", colour=k
            )
        )
        layers += [
            Series(measured[ran_out], life[ran_out], "run-out" * k, "open", colour=k)
        ] * bool(ran_out.any())
    ends = np.array([measured.min() / 3, measured.max() * 3])
    band = [
        Series(ends, ends, "a factor of ten", "band", ends / 10, ends * 10, 6),
        Series(ends, ends, "", "guide"),
    ]
    axes = Axis("Measured life (cycles)", "log"), Axis("Predicted life (cycles)", "log")
    return [
        Chart(
            "tests",
            "Predicted against measured life",
            *axes,
            band + layers,
            "Points above the line are unsafe.",
        ),
        Sheet("tests", "Predicted and measured lives", columns, shown=True),
    ]

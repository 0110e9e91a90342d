"""Where the first crack starts, a map of life, and checks against tests."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import only
from jaxrel.core.exhibits import Axis, Chart, Exhibit, Scene, Series, Sheet
from jaxrel.core.findings import Findings
from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.core.summary import number, percent
from jaxrel.fe import maps
from jaxrel.models.strain_life.assessment import LifeAssessment, LoadedSites
from jaxrel.models.strain_life.damage import NO_STRESS, Damage, Lives
from jaxrel.models.strain_life.lives import lives
from jaxrel.models.strain_life.paths import path_of
from jaxrel.part.sites import Sites

_SPOTS = 10
_CANDIDATES = 100 * _SPOTS  # sites, since many may share one node
_DECADES = 3


def _place(sites: Sites, each: Lives, k: int) -> dict[str, Any]:
    field, node = sites.field, sites.nodes[k]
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


def _map(sites: Sites, each: Lives, marks: list[np.ndarray]) -> list[Exhibit]:
    order = np.argsort(each.log_life)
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
        marks=marks,
    )
    return maps.exhibits(sites.field, scene, data)


def _shortest(sites: Sites, each: Lives) -> np.ndarray:
    """The worst site of each of the worst nodes."""
    near = np.argpartition(each.log_life, min(_CANDIDATES, len(each.log_life) - 1))[:_CANDIDATES]
    near = near[np.lexsort((near, each.log_life[near]))]
    _, firsts = np.unique(sites.nodes[near], return_index=True)
    return near[np.sort(firsts)][:_SPOTS]


def explain(view: LifeAssessment, sound: LoadedSites | None, marks: list[np.ndarray]) -> Findings:
    """`marks` are the places of the hot regions."""
    sites, damage, lazy, runner = view.points.sites, view.points.damage, view.lives, view.runner
    each = lazy.shortest(_SPOTS if len(sites.nodes) == sites.nodes.max() + 1 else _CANDIDATES)
    first = int(each.log_life.argmin())
    spots, place = (
        [_place(sites, each, k) for k in _shortest(sites, each)],
        _place(sites, each, first),
    )
    normal = each.normal[first] * np.sign(each.normal[first][np.abs(each.normal[first]).argmax()])
    where = ", ".join(f"{key} {place[key]}" for key in ("node", "element") if key in place)
    pores = f", with {percent(place['porosity'])} porosity" if "porosity" in place else ""
    kind = "largest shear" if damage.max_shear else "largest damage"
    columns = {key: [spot[key] for spot in spots] for key in spots[0]}
    findings = Findings(
        rows={
            "First crack": where + pores,
            "Critical plane": f"of {kind}, with the normal {number(normal.round(3) + 0.0)}",
        },
        details={"critical": place | {"plane_normal": normal}, "hot_spots": spots},
        exhibits=[
            Sheet("hot_spots", "Shortest lives", columns, shown=len(spots) > 1 and not marks),
            lambda: _map(sites, lazy.of_all(), marks),
        ],
    )
    if damage.loops:
        repeats = place["life"] / damage.loops.length
        findings += Findings(
            rows={"Repeats of the history": number(repeats)}, details={"repeats": repeats}
        )
    if sound:
        life = math.exp(sound.lives(view.x, runner).shortest().log_life.min())
        row = f"{number(life)} cycles, {number(life / place['life'], 3)} times as long"
        findings += Findings(rows={"Sound part": row}, details={"sound_life": life})
    if (steps := sites.tensors.shape[1] - damage.has_residual) > 2:
        _, (width,), (turns,) = runner.call(path_of, sites.tensors[[first], :steps].T)
        details = {"non_proportionality": round(width, 6), "non_proportional_life": place["life"]}
        row = f"{number(round(width, 6), 2)} (0 is a line, 1 a circle)"
        row += f"; the steps count as {number(turns, 3)} cycles" if turns > 1.001 else ""
        findings += Findings(rows={"Non-proportionality": row}, details=details)
    return findings


class Specimen(NamedTuple):
    stress: float
    cycles: float
    run_out: bool


def read_tests(tests: Sequence[Mapping[str, float]]) -> list[Specimen]:
    for test in tests:
        only(test, *Specimen._fields)
        positive = all(numbers(key, test.get(key, 0)) > 0 for key in ("stress", "cycles"))
        require(positive, "each test needs a stress and cycles above 0.")
        require(test.get("run_out") in (True, False, None), "run_out must be true or false.")
    return [Specimen(float(t["stress"]), float(t["cycles"]), bool(t.get("run_out"))) for t in tests]


def against_tests(tests: list[Specimen], x: Inputs, runner: KernelRunner) -> list[Exhibit]:
    stress, measured, ran_out = map(np.array, zip(*tests, strict=True))
    tensors, layers = np.outer(stress, np.eye(6)[0])[:, None], list[Series]()
    columns = {
        "stress": stress,
        "measured": measured,
        "run-out": ["yes" if flag else "" for flag in ran_out],
    }
    for colour, name in enumerate(("elastic", "elastic-plastic")):
        damage = Damage(None, neuber=name == "elastic", max_shear=True)
        life = np.exp(lives(damage, {**x, "load": 1.0, "R": -1.0}, tensors, runner).log_life)
        columns[name] = life
        label = f"stresses taken as {name}"
        layers.append(Series(measured[~ran_out], life[~ran_out], label, "points", colour=colour))
        if ran_out.any():
            label = "" if damage.neuber else "run-out"  # once, at the end of the legend
            layers.append(Series(measured[ran_out], life[ran_out], label, "open", colour=colour))
    ends = np.array([measured.min() / 3, measured.max() * 3])
    band = [
        Series(ends, ends, "a factor of ten", "band", ends / 10, ends * 10, 6),
        Series(ends, ends, "", "guide"),
    ]
    axes = Axis("Measured life (cycles)", "log"), Axis("Predicted life (cycles)", "log")
    caption = "Points above the line are unsafe."
    return [
        Chart("tests", "Predicted against measured life", *axes, band + layers, caption),
        Sheet("tests", "Predicted and measured lives", columns, shown=True),
    ]

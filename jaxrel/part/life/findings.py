"""Where the first crack starts, a map of life, and the error of keeping only a few planes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel.core.exhibits import Exhibit, Scene, Sheet
from jaxrel.core.findings import Findings, warning
from jaxrel.core.model import Inputs, ModelContext
from jaxrel.core.result import Result
from jaxrel.core.scenarios import at_design_points, scenarios, stacked
from jaxrel.core.summary import number, percent
from jaxrel.fe import maps
from jaxrel.part.life.assessment import LifeAssessment, life_of
from jaxrel.part.life.search import Judge, Search

_SPOTS, _DECADES = 10, 3
_CANDIDATES = 100 * _SPOTS  # sites, since many may share one node
_CHECKS, _LARGE, _FEW_CHECKS = 7, 50_000, 2  # sets of inputs; a large part or events get fewer
_TOLERABLE = 0.1  # in life, which is about 1% in load


def answer(view: LifeAssessment, result: Result, is_random: bool) -> Findings:
    life, lives = result.at_mean["life"], view.loading.duty.lives
    if life == 0:
        return Findings(answer="The stress reaches the tensile strength.")
    each = ", or ".join(f"{number(life * one)} {unit}" for unit, one in lives.items())
    said = "infinite" if life == math.inf else each or f"{number(life)} cycles"
    if is_random:
        return Findings(answer=f"At the mean inputs, the life is {said}." * bool(lives))
    return Findings(answer=f"The life is {said}." * ("cycles" in view.x))


def _place(search: Search, lives: np.ndarray, k: int) -> dict[str, Any]:
    sites = search.judge.sites
    field, node = sites.field, sites.nodes[k]
    place: dict[str, Any] = {"node": int(field.mesh.point_ids[node])} if field.mesh else {}
    if sites.owners is not None:
        place["element"] = int(maps.element_ids(field)[sites.owners[k]])
    points = field.mesh.points if field.mesh else field.points
    place["life"] = float(life_of(lives[k]))
    if points is not None:
        place |= dict(zip("xyz", points[node].tolist(), strict=True))
    if sites.porosity is not None:
        place["porosity"] = float(sites.porosity[k])
    return place | {
        name: float(values[k]) for name, values in search.local.items() if name != "width"
    }


def _worst_by_node(search: Search, lives: np.ndarray, among: np.ndarray) -> np.ndarray:
    among = among[np.lexsort((among, lives[among]))]
    return among[np.unique(search.judge.sites.nodes[among], return_index=True)[1]]


def _maps(view: LifeAssessment, marks: list[np.ndarray]) -> list[Exhibit]:
    search, sites = view.search, view.search.judge.sites
    lives, unit = search.mapped(), view.loading.duty.life_unit
    worst = _worst_by_node(search, lives, np.arange(len(lives)))
    log = np.minimum(lives[worst] / math.log(10), 30)
    data = {"log10_life": log, "damage": view.x.get("cycles", 1.0) * 10**-log}
    data |= {name: values[worst] for name, values in search.local.items()}
    data["plane_normal"] = search.judge.law.normal(search.axes[worst])
    if sites.porosity is not None:
        data["porosity"] = sites.porosity[worst]
    shown = np.minimum(log, log.min() + _DECADES)
    scene = Scene("life_map", "Life", shown, f"log10 of {unit}", low_is_bad=True, marks=marks)
    exhibits = maps.exhibits(sites.field, scene, data)
    if view.loading.duty.events and "cycles" in view.x:
        label = "% of the life that the required life uses"
        scene = Scene("damage_map", "Damage", 100 * data["damage"], label, marks=marks)
        exhibits += maps.exhibits(sites.field, scene, {})[:1]
    return exhibits


def explain(view: LifeAssessment, marks: list[np.ndarray]) -> Findings:
    """`marks` are the places of the hot regions."""
    search, first = view.search, int(view.search.worst[0].sites[0])
    lives = search.lives(1.0)
    near = np.argpartition(lives, min(_CANDIDATES, len(lives)) - 1)[:_CANDIDATES]
    near = _worst_by_node(search, lives, near)
    spots = [_place(search, lives, k) for k in near[np.lexsort((near, lives[near]))][:_SPOTS]]
    place, normal = _place(search, lives, first), search.judge.law.normal(search.axes[first])
    normal = normal * np.sign(normal[np.abs(normal).argmax()])
    where = ", ".join(f"{key} {place[key]}" for key in ("node", "element") if key in place)
    pores = f", with {percent(place['porosity'])} porosity" if "porosity" in place else ""
    columns = {key: [spot[key] for spot in spots] for key in spots[0]}
    plane = f"with the normal {number(normal.round(3) + 0.0)}"
    findings = Findings(
        rows={"First crack": where + pores, "Critical plane": plane},
        details={"critical": place | {"plane_normal": normal}, "hot_spots": spots},
        exhibits=[
            Sheet("hot_spots", "Shortest lives", columns, shown=len(spots) > 1 and not marks),
            lambda: _maps(view, marks),
        ],
    )
    if view.loading.motion.kind == "proportional":
        return findings
    width = round(float(search.local["width"][first]), 5)
    return findings + Findings(
        rows={"Non-proportionality": f"{number(width, 2)} (0 is a line, 1 a circle)"},
        details={"non_proportionality": width, "non_proportional_life": place["life"]},
    )


def trial_inputs(view: LifeAssessment, context: ModelContext, result: Result) -> list[Inputs]:
    """Inputs at which parts fail, and that did not choose the planes."""
    far = scenarios(context, _CHECKS, seed=1)[1:]
    lives = view.outcomes(view.loading.duty.in_cycles(stacked(far)))[2]
    ranked = [far[k] for k in np.argsort(lives)]
    tried = [scenario.inputs for scenario in (*at_design_points(context, result), *ranked)]
    is_costly = view.loading.duty.events or len(view.search.scores) > _LARGE
    return tried[:_FEW_CHECKS] if is_costly else tried


def screening(view: LifeAssessment, tried: Sequence[Inputs]) -> Findings:
    """How much longer the life is on the kept planes than by a new search."""
    first, errors = view.search.judge, [0.0]
    assert view.kept is not None
    for x in tried:
        judge = Judge(first.law, first.sites, x, view.runner)
        kept = judge.lives(view.kept.planes, view.kept.cycles).ranked.min()
        if np.isfinite(kept):  # inputs such as a negative modulus give NaN
            errors.append(math.expm1(min(kept - Search(judge).worst[0].lives[0], 10)))
    findings = Findings(details={"screening_error": round(error := max(errors), 6)})
    if error > _TOLERABLE:
        findings += warning(
            "Each sample is evaluated on a few planes only. Under some inputs another plane fails "
            f"first, and the life was {percent(error)} too long. So pf may be too low. Run a "
            "separate study for each narrower range of the inputs, such as each sign of the load."
        )
    return findings

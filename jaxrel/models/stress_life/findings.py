"""The S-N curve at the worst point, and where each of its constants comes from."""

import numpy as np

from jaxrel.core.exhibits import Axis, Chart, Series
from jaxrel.core.findings import Findings
from jaxrel.core.model import Inputs
from jaxrel.core.summary import number
from jaxrel.models.stress_life.law import MINERS, SNCurve
from jaxrel.part.life.assessment import LifeAssessment
from jaxrel.part.life.law import OnPlanes
from jaxrel_kernels.mechanics.haigh import reversed_amplitude

_CONSTANTS = "fatigue_amplitude", "knee", "slope", "mean_sensitivity", "shear_ratio", "damage_sum"
_ESTIMATED = (
    " The limit is for 97.5% survival by the guideline. It is taken as the median, since "
    "castings with pores can fall short of it."
)


def _material(law: SNCurve, x: Inputs, c: Inputs, material: str | None) -> str:
    fitted = _CONSTANTS[:3] if law.tested else ()
    supplied = {name: float(c[name]) for name in _CONSTANTS if name not in (*x, *fitted)}
    line = f"Your fit is taken as {number({n: float(c[n]) for n in fitted})}. " if fitted else ""
    if not supplied:
        return line or "Your own constants."
    if not law.alloy:
        return f"{line}Not given, and so on the safe side: {number(supplied)}."
    line += (
        f"From the FKM guideline, for {material} with Rm = {number(x['Rm'])}: {number(supplied)}."
    )
    return line + _ESTIMATED * ("fatigue_amplitude" in supplied)


def _surface(x: Inputs, c: Inputs, factors: Inputs, gradient: float) -> str:
    if not factors:
        return "Like that of the specimens: nothing is applied for roughness, size or gradient."
    parts = [f"{number(factors['support'], 3)} for a stress gradient of {number(gradient, 2)}/mm"]
    if "roughness" in factors:
        skin = "" if "Rz" in x else " (a cast skin; give Rz if the surface is machined)"
        parts.append(f"{number(factors['roughness'], 3)} for Rz = {number(c['Rz'])}{skin}")
    if "temperature" in factors:
        parts.append(f"{number(factors['temperature'], 3)} for {number(c['temperature'])} \u00b0C")
    rough = "" if "roughness" in factors else " The roughness is taken as that of your specimens."
    return f"FKM's factors on the limit at the worst point are {', '.join(parts)}.{rough}"


def _chart(view: LifeAssessment, law: SNCurve, c: Inputs, limit: float) -> list[Chart]:
    (found, cycles), (_, table, x) = view.search.worst, view.search.judge.setting
    on = OnPlanes(table, x, found.planes.rows([0]), law.lateral(x), cycles.rows([0]))
    stresses = reversed_amplitude(on.amplitudes, on.means(on.signal), c["mean_sensitivity"])[0]
    order, passes = np.argsort(-np.asarray(stresses)), view.x.get("cycles", np.exp(found.lives[0]))
    counts = np.cumsum(cycles.counts[0, order]) * min(passes, 1e12)
    lives = np.array([min(1e3, c["knee"] / 10), c["knee"], max(100 * c["knee"], counts[-1])])
    under = {"haibach": 2 * c["slope"] - 1, "elementary": c["slope"], "original": np.inf}[law.miner]
    curve = limit * (c["knee"] / lives) ** (1 / np.array([c["slope"], 1, under]))
    label = "cycles of the required life" if "cycles" in view.x else "cycles of the life"
    shown = (stresses[order] > limit / 10) & (cycles.counts[0, order] > 0)
    points = Series(counts[shown], stresses[order][shown], label, "points")
    axes = Axis("Cycles", "log"), Axis("Fully reversed amplitude (MPa)", "log")
    caption = "Each point counts the cycles that are at least that large."
    layers = [Series(lives, curve, "S-N curve"), points]
    return [Chart("sn_curve", "The S-N curve at the worst point", *axes, layers, caption)]


def explain(view: LifeAssessment, law: SNCurve, material: str | None) -> Findings:
    x, found = view.search.judge.x, view.search.worst[0]
    c, gradient = law.constants(x), float(x.get("gradient", found.planes.gradients[0]))
    factors = {name: float(value) for name, value in law.factors(c, gradient).items()}
    limit = float(view.search.local["limit"][found.sites[0]])
    stress = "normal stress" if c["shear_ratio"] == 1 else "stress by Mohr's criterion"
    checks = {
        "Material": _material(law, x, c, material),
        "Surface": _surface(x, c, factors, gradient),
        "Damage": f"From the {stress} on the worst plane, with FKM's Haigh diagram. "
        f"{MINERS[law.miner]}. Pores count only as far as they are in the curve.",
    }
    constants = {name: float(c[name]) for name in _CONSTANTS}
    return Findings(
        rows={"Fatigue limit there": f"{number(limit)} MPa, as a fully reversed amplitude"},
        details={"constants": constants, "limit_factors": factors},
        exhibits=[lambda: _chart(view, law, c, limit)],
        checks=checks,
    )

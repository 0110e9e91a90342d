"""Repeating a result of an earlier release, with the choices that its release made written in."""

from collections.abc import Iterable, Mapping
from typing import Any

from jaxrel.core.errors import Question

# What format 1 took for each key that is now asked for.
_ANSWERS = {
    "model": {
        "step": "-1",
        "symmetry": "1",
        "mean_stress": '"morrow"',
        "stresses": '"elastic"',
        "porosity": "0",
        "extrapolate": "true",
    },
    "variables": {"fatigue_range": "inf", "Rm": "inf", "UTS": "inf", "mean_sensitivity": "0"},
}
_FE_KINDS = "weakestlink", "defects", "strainlife"


def _lowered(table: Mapping[str, Any], name: str) -> dict[str, Any]:
    return {key.lower(): value for key, value in table.get(name, {}).items()}


def _kind(study: Mapping[str, Any]) -> str:
    return "".join(filter(str.isalpha, str(_lowered(study, "model").get("kind")).lower()))


def _without_spare_inputs(study: dict[str, Any]) -> None:
    """The Weibull law ignored `cycles`, and an R of 0 or more."""
    if _kind(study) == "weakestlink" and _lowered(study, "model").get("law") == "weibull":
        given = study.get("variables", {})
        given.pop("cycles", None)
        if isinstance(given.get("R"), int | float) and given["R"] >= 0:
            del given["R"]


def defaults(saved: dict[str, Any]) -> list[str]:
    """Changes, as `--set` takes them, that restore the defaults of a result of format 1."""
    study = saved["study"]
    _without_spare_inputs(study)
    model, given, changes = _lowered(study, "model"), study.get("variables", {}), list[str]()
    if _kind(study) in _FE_KINDS and saved.get("mesh_error", 1) is not None:
        changes.append("model.mesh_correction=false")
    if "pod" in model and "misses" not in model:
        changes.append('model.misses="independent"')
    if "design" in study and "constraint" not in _lowered(study, "design"):
        changes.append('design.constraint="form"')
    # The first release kept the preset's Sth for every R, and listed no corrections.
    has_preset = _kind(study) == "weakestlink" and "iron" in str(model.get("material")).lower()
    is_moved = has_preset and model.get("law") != "weibull" and not {"Sth", "Kth"} & {*given}
    if is_moved and given.get("R") != 0.1 and "corrections" not in saved:
        changes.append("variables.Sth=105")
    return changes


def answers(study: Mapping[str, Any], questions: Iterable[Question]) -> list[str]:
    """Changes that answer these questions as format 1 did without asking."""
    asked = {(q.table, q.line.partition(" =")[0]) for q in questions}
    if ("model", "mean_stress") in asked:
        asked.discard(("variables", "mean_sensitivity"))
    known = {(table, key): v for table, keys in _ANSWERS.items() for key, v in keys.items()}
    if _kind(study) in _FE_KINDS:
        known["model", "units"] = '"mm MPa"'
    return [
        f"{table}.{key}={value}" for (table, key), value in known.items() if (table, key) in asked
    ]


def one_threshold(study: dict[str, Any], questions: Iterable[Question]) -> list[str]:
    """Format 1 used a crack's one dKth at every R, which a level table of thresholds restores."""
    if _kind(study) != "crackgrowth" or not any(q.line.startswith("R =") for q in questions):
        return []
    study["variables"]["threshold_factor"] = study["variables"].pop("dKth")
    return ["model.threshold={ R = [-1, 0.999], dKth = [1, 1] }"]

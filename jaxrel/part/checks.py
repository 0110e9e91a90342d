"""Checks of a part as it is read, and notes on what was assumed."""

from collections.abc import Sequence

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import InputError, at
from jaxrel.core.findings import Findings
from jaxrel.core.model import ModelContext
from jaxrel.core.questions import ask
from jaxrel.core.summary import number, percent
from jaxrel.fe import cases as load_cases
from jaxrel.fe.components import von_mises
from jaxrel.fe.field import StressField
from jaxrel.fe.maps import element_ids
from jaxrel.fe.selection import Selection, selected
from jaxrel.fe.symmetry import cuts_seen
from jaxrel.loads.duty import Duty
from jaxrel.part.mesh_error.check import singular_cause

CUTS_ARE_FREE = "Faces on cuts count as free surface, unless except_planes names them."
_SAME_SIZE = 0.15  # allowed difference, since a coarse mesh of a round part has less volume
_HIGHER = 1.02  # the highest excluded stress divided by the highest remaining stress
_MOST_STEPS_TOLD = 4
_LEAST_STRESS = 1.0  # MPa; a lower peak may be in GPa


def read_findings(fields: Sequence[StressField]) -> Findings:
    """The readers' warnings and notes, and their assumptions by topic."""
    origins = [field.origin for field in fields if field.origin]
    checks = {"Units": "Arrays are taken to be in mm and MPa."}
    for topic in ("units", "step", "components") if origins else ():
        said = list(dict.fromkeys(origin.assumed[topic] for origin in origins))
        more = f" And {len(said) - _MOST_STEPS_TOLD} more." if said[_MOST_STEPS_TOLD:] else ""
        checks[topic.capitalize()] = " ".join(said[:_MOST_STEPS_TOLD]) + more
    return Findings(*load_cases.messages(fields), checks=checks)


def symmetry_of(field: StressField, symmetry: float | None, is_cut: bool = False) -> float:
    """Return the copies of the mesh in the whole part. `is_cut` if the user named cut planes."""
    if symmetry is not None:
        require(numbers("symmetry", symmetry) > 0, f"symmetry must be above 0, not {symmetry}.")
        return symmetry
    if field.mesh and field.traced and not field.traced.has_reference:
        ask("how many copies of the mesh make the part? Under jit it is not seen.", "symmetry = 1")
        return 1
    seen = cuts_seen(field)
    if seen.copies > 1 or is_cut:
        why = f"The mesh seems to be {seen.described}." if seen.described else "The mesh has cuts."
        if seen.possible:
            why += f" It may also be cut at {' and '.join(map(str, seen.possible))}."
        ask(
            f"how many copies of the mesh make the whole part? {why} If it is whole, give 1.",
            f"symmetry = {seen.copies}",
        )
    return seen.copies


def symmetry_line(symmetry: float) -> str:
    if symmetry == 1:
        return "None: the mesh is taken as the whole part."
    return f"The part is {symmetry:g} times the mesh."


def check_stress(fields: Sequence[StressField], duty: Duty, context: ModelContext) -> None:
    """Ask if the load scales plastic stresses, or leaves next to no stress."""
    load = context.means.get("load", 1.0) * duty.highest
    if any(map(load_cases.has_yielded, fields)) and (load != 1 or "load" in context.distributions):
        ask(load_cases.PLASTIC)
    if any(field.origin is None for field in fields):
        return
    pairs = zip(duty.factors, fields, strict=True)
    peak = max(abs(factor) * max(f.values.max(), -f.values.min()) for factor, f in pairs)
    if not peak:
        ask("every stress in this step is zero. Check `step` and `field`.")
    elif 0 < abs(load) * peak < _LEAST_STRESS and not fields[0].origin.has_stated_units:  # type: ignore[union-attr]
        ask(
            f"the stress is only {number(abs(load) * peak)} MPa. Check `load`. Which units is the "
            "file in?",
            'units = "mm MPa"',
        )


def material_line(material: str | None, overridden: Sequence[str]) -> str:
    if not material:
        return "Your own constants."
    own = f", with your own {', '.join(overridden)}" if overridden else ""
    return (
        f"The preset {material}{own}. It describes one published material, and your material "
        "may differ."
    )


def left_out(field: StressField, selection: Selection | None) -> np.ndarray:
    """Which elements the user leaves out."""
    if selection is None:
        return np.zeros(len(element_ids(field)), bool)
    with at("leave_out"):
        member = selected(field, selection)
        require(not member.all(), "this leaves out the whole part.")
    return member


def left_out_findings(field: StressField, tensors: np.ndarray, member: np.ndarray) -> Findings:
    """Report how much is left out, and how its stress compares with that of the other elements."""
    if not member.any():
        return Findings()
    volumes = np.concatenate(field.mesh.volumes()) if field.mesh else np.asarray(field.volumes)
    each = von_mises(patterns := tensors.reshape(len(tensors), -1, 6))
    blocks = range(len(field.mesh.blocks)) if field.mesh else ()
    highest = np.concatenate([each[field.rows(k)].max(axis=1) for k in blocks] or [each])
    top, column = np.unravel_index((highest * member[:, None]).argmax(), highest.shape)
    ratio = float(highest[top, column] / max(highest[~member].max(), 1e-300))
    share, warnings = float(volumes[member].sum() / volumes.sum()), []
    if ratio > _HIGHER and field.mesh and not singular_cause(field, patterns[:, column], int(top)):
        warnings.append(
            f"`leave_out` removes the highest stress, at element {element_ids(field)[top]}, which "
            "does not look like a support, a point load or a sharp corner. If that stress is real, "
            "the result is unsafe."
        )
    line = (
        f"{member.sum():,} elements, {percent(share)} of the volume, with a von Mises stress "
        f"of up to {number(ratio, 3)} times that of the other elements. Their risk is not "
        "counted."
    )
    details = {"elements": int(member.sum()), "volume_share": share, "stress_ratio": ratio}
    return Findings(warnings, details={"left_out": details}, checks={"Left out": line})


def require_same_part(fine: StressField, coarse: StressField) -> None:
    if fine.mesh is None or coarse.mesh is None:
        raise InputError("both results need their mesh. Give result files, and not tables.")
    remedy = "Give the same part in the same place, with the same load and units."
    ratio = coarse.volume() / fine.volume()
    require(
        abs(ratio - 1) < _SAME_SIZE,
        f"its volume is {number(ratio, 3)} times that of `file`. {remedy}",
    )
    ours, theirs = (np.array([m.points.min(0), m.points.max(0)]) for m in (fine.mesh, coarse.mesh))
    require(
        np.abs(ours - theirs) < _SAME_SIZE * np.ptp(ours, axis=0),
        f"it reaches from {number(theirs[0])} to {number(theirs[1])}, which differs "
        f"from the mesh of `file`. {remedy}",
    )

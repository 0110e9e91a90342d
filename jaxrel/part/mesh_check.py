"""What to do about a mesh's error: nothing, raise the stresses, or ask for a finer mesh."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.findings import Findings
from jaxrel.core.model import Inputs, ModelContext
from jaxrel.core.questions import ask
from jaxrel.core.summary import number, percent
from jaxrel.fe.field import StressField
from jaxrel.fe.maps import element_ids
from jaxrel.part.assessment import Assessment
from jaxrel.part.hot_regions import HotRegion, Survey, rounded
from jaxrel.part.mesh_error import check
from jaxrel.part.mesh_error.check import MeshError

# From these bounds, a finer mesh is advised, the stresses are raised, and there is no answer. The
# likely error is a third of the bound.
_ADVISED, _CORRECTED, _TOO_COARSE = 0.05, 0.15, 0.5
_SINGULAR_SHARE = 0.25  # a share of the risk that moves the allowable load by about 2%
_ALONE = "going by this result alone"
_MOST_BALLS = 4
_OTHER_LOAD = 1.25  # the two meshes' loads may differ by this factor more than expected
_BALL = 2.5  # the radius proposed for `leave_out` at a singularity, in element sizes


class Coarser(NamedTuple):
    """The same part on a coarser mesh. `change` is the relative increase in its allowable load."""

    error: MeshError | None
    change: float


class Correction(NamedTuple):
    """The `factor` on every stress, and what the result says of the mesh."""

    factor: float = 1.0
    findings: Findings = Findings()

    def with_pf(self, context: ModelContext, function: Callable[..., Any]) -> Findings:
        """The findings, with the pf that the corrected `function` gives on the mesh's stresses."""
        if self.factor == 1:
            return self.findings

        def as_meshed(**x: Any) -> Any:
            return function(**self.undone(x))

        if (pf := context.pf_of(as_meshed)) is None:
            return self.findings
        row = {"pf as meshed": f"{number(pf, 3)}, with the stresses of the file"}
        return self.findings + Findings(rows=row, details={"pf_as_meshed": pf})

    def undone(self, x: Inputs) -> Inputs:
        return {**x, **{name: x.get(name, 1.0) / self.factor for name in ("load", "residual")}}


def _at(place: np.ndarray, size: float) -> str:
    return ", ".join(f"{value:.10g}" for value in rounded(place, size))


def _singular_warning(regions: Sequence[tuple[int, HotRegion]]) -> str:
    numbers = ", ".join(str(k) for k, _ in regions)
    causes = " or ".join(dict.fromkeys(f"a {region.peak.singular}" for _, region in regions))
    balls = ", ".join(
        f"{{ centre = [{_at(place, size)}], radius = {number(_BALL * size, 2)} }}"
        for place, size, _ in (region.peak for _, region in regions[:_MOST_BALLS])
    )
    return (
        f"{percent(sum((region.share for _, region in regions)))} of the risk seems to lie at "
        f"{causes} (hot region {numbers}). The stress there grows as the mesh is refined, so "
        "the result depends on the mesh. If the real part has a radius or a contact area there, "
        "model it with several elements. If the stress there is an artefact of the model, leave "
        f"the region out, as with leave_out = [{balls}]. For a whole edge or face, give a box "
        "such as { x = [0, 5] }."
    )


def _advice(field: StressField, error: MeshError) -> str:
    where = f"element {element_ids(field)[error.element]}, at ({_at(error.place, error.size)})"
    advice = (
        f"Refine it around {where}, from about {number(error.size, 2)} mm to "
        f"{number(error.advised_size(), 2)} mm"
    )
    if error.order == 1:
        advice += f", or use quadratic elements of {number(error.size * 0.7, 2)} mm"
    elif field.location == "cell":
        advice += ", or export the stress at the nodes"
    return f"{advice}."


def _compared(error: MeshError, coarser: Coarser) -> tuple[MeshError, str]:
    """The bound from both meshes, and a phrase that names its source."""
    both = coarser.error and check.with_coarser(error, coarser.error, coarser.change)
    if not (both and coarser.error and np.isfinite(coarser.change)):
        ask(
            "coarse: this is not clearly the coarser mesh where the risk lies. Give a mesh whose "
            "elements in that region are about twice as large, or remove `coarse`."
        )
        return error, _ALONE
    differs = percent(abs(coarser.change))
    if not 1 / _OTHER_LOAD < 1 + coarser.change < _OTHER_LOAD * (1 + coarser.error.bound / 2):
        ask(
            f"coarse: the two results differ by {differs}, far more than their meshes can "
            "explain. Give a result with the same load, step and supports."
        )
    return both, f"with the coarse mesh, whose load differs by {differs}"


def _correction(survey: Survey, coarser: Coarser | None, is_wanted: bool) -> Correction:
    """`is_wanted` is the key `mesh_correction`."""
    if survey.error is None:
        reason = "nothing is stressed" if survey.field.mesh else "a table of points has no mesh"
        checks = {"Mesh": f"Not checked: {reason}."}
        return Correction(1.0, Findings(checks=checks, details={"mesh_error": None}))
    error, source = _compared(survey.error, coarser) if coarser else (survey.error, _ALONE)
    bound, factor, warnings = error.bound, 1.0, list[str]()
    size, advice = f"up to {percent(bound)}", _advice(survey.field, error)
    line = f"The allowable load may be {size} too high, {source}."
    singular = [(k, region) for k, region in enumerate(survey.regions, 1) if region.peak.singular]
    share = sum(region.share for _, region in singular)
    if survey.is_peak:  # only the worst place gives the life
        share = float(any(k == 1 for k, _ in singular))
    if share >= _SINGULAR_SHARE:
        warnings.append(_singular_warning(singular))
        line = "Some of the risk lies where the stress does not converge; see the warning."
    elif bound >= _ADVISED:
        line += f" {advice}"
    # Refining a singularity does not help, but a radius of a few linear facets looks like one.
    if bound >= _CORRECTED and (share < 0.5 or error.order == 1):
        coarse = f"too coarse: its stresses may be {size} too low"
        line = f"The mesh is {coarse}, {source}. {advice}"
        if is_wanted:
            factor, line = 1 + bound, f"The stresses are raised by {percent(bound)}. {line}"
        else:
            warnings.append(f"The mesh is {coarse}, and `mesh_correction` is off. {advice}")
        if bound >= _TOO_COARSE and is_wanted:
            ask(
                f"the mesh is {coarse} where the risk lies. {advice} Only for a rough first look, "
                "set mesh_correction = false."
            )
    checks = {"Mesh": line}
    return Correction(factor, Findings(warnings, details={"mesh_error": bound}, checks=checks))


def checked(
    view: Assessment, coarse: Assessment | None, target: float, is_wanted: bool
) -> Correction:
    coarser = None
    if coarse:
        coarser = Coarser(coarse.survey(target).error, view.load_ratio(coarse, target) - 1)
    return _correction(view.survey(target), coarser, is_wanted)

"""Which defects of a scanned part reject it."""

import numpy as np

from jaxrel.core.exhibits import Series, Sheet, marked
from jaxrel.core.findings import Findings, warning
from jaxrel.core.model import ModelContext
from jaxrel.core.summary import number
from jaxrel.fe.maps import element_ids
from jaxrel.models.defects.mechanics import LEAST_SIZE, MOST_SIZE, turn_at
from jaxrel.models.defects.scan import Scan
from jaxrel.models.defects.view import DefectAssessment, ScanAssessment
from jaxrel.part import scatter
from jaxrel.tables.matching import listed

_SHOWN, _IN_JSON, _PLOTTED = 10, 100, 2000
_NEGLIGIBLE = 0.01  # defects below this fraction of the worst size ratio are not plotted
_NEARLY = 0.5  # of the acceptable size, from which a neighbour could reject the part


def _doubtful(view: DefectAssessment, scan: Scan, ratio: np.ndarray) -> np.ndarray:
    """Which defects are too large for the model to accept. `ratio` is size / acceptable size."""
    rows, stresses, is_thin, is_through = scan.around
    probes, (_, turns, sizes) = stresses.shape[1], scan.arrays
    at_rim = view.judged(stresses.reshape(-1, *stresses.shape[2:]), turns[rows].repeat(probes))
    fails_at_rim = sizes[rows] >= at_rim["critical"].reshape(-1, probes).min(axis=1)
    is_doubtful = scan.defects.sizes >= view.x.get("final_size", np.inf)
    is_doubtful[rows] |= fails_at_rim | is_through | (is_thin & (ratio[rows] > _NEARLY))
    return is_doubtful & (ratio < 1)


def _undecided(
    view: DefectAssessment, scan: Scan, is_doubtful: np.ndarray
) -> tuple[bool, Findings]:
    least = np.exp(view.judged(view.extremes[:, None], np.array(LEAST_SIZE))["critical"].min())
    if not is_doubtful.any():
        return bool(scan.largest_lost >= least), Findings()
    names = [scan.defects.names[row] for row in np.flatnonzero(is_doubtful)]
    return True, warning(
        f"The defects {listed(names)} pass by the stress at their centres, but the model cannot "
        "accept them. Each is large compared with the wall thickness or `final_size`, or would "
        "fail under the stress at its edge. Analyse them as cracks."
    )


def _with_scatter(view: ScanAssessment, context: ModelContext, target: float) -> ScanAssessment:
    """The view at the load that uses up as much margin as the scatter of the inputs does."""
    at_mean = view.allowable(target)
    if not context.distributions:
        return view
    allowed = scatter.allowable(view, context, target, at_mean)
    return view.changed(load=view.x["load"] * at_mean / allowed) if np.isfinite(allowed) else view


def verdict(
    view: ScanAssessment, context: ModelContext, target: float, pf: float | None
) -> tuple[Findings, list[Series]]:
    """The verdict on the scan, and its defects as points for the Kitagawa diagram.

    `pf` is that of the scanned part, if the analysis has found it.
    """
    view, scan = _with_scatter(view, context, target), view.scan
    local, defects = view.judged(*scan.arrays), scan.defects
    ratio = defects.sizes / np.exp(local["critical"])
    acceptable = np.where(local["critical"] < MOST_SIZE, np.exp(local["critical"]), np.inf)
    is_doubtful = _doubtful(view, scan, ratio)
    is_undecided, doubt = _undecided(view, scan, is_doubtful)
    rejects, order = ratio >= 1, np.lexsort((-ratio, local["life"]))
    order = order[np.argsort(-(2 * rejects + is_doubtful)[order], kind="stable")]
    columns = {
        "defect": np.array(defects.names),
        **dict(zip("xyz", defects.centres.T, strict=True)),
        "element": element_ids(view.loading.field)[scan.places.elements],
        "depth": scan.depths,
        "kind": np.where(np.log(defects.sizes) >= turn_at(scan.depths), "surface", "inside"),
        "stress_range": local["range"],
        "size": defects.sizes,
        "acceptable_size": acceptable,
        **({"life": local["life"]} if view.mechanics.grows else {}),
        "rejects": rejects,
        "verdict": np.select([rejects, is_doubtful], ["reject", "undecided"], "accept"),
    }
    ranked = {name: column[order].tolist() for name, column in columns.items()}
    rows = [
        dict(zip(ranked, row, strict=True))
        for row in zip(*(c[:_IN_JSON] for c in ranked.values()), strict=True)
    ]
    worst, count = rows[0], int(rejects.sum())
    where = f" for pf {number(target)}, with the inputs' scatter" if context.distributions else ""
    fails = (pf or 0) > target or view.evaluated(view.x["load"], view.x["cycles"]).margin <= 0
    word = "rejected" if count or fails else "undecided" if is_undecided else "accepted"
    answer = (
        f"The scanned part is {word}{where}: {count or 'none'} of its {len(ratio):,} defects "
        f"{'is' if count < 2 else 'are'} too large. The worst is {worst['defect']}, of "
        f"{number(worst['size'], 3)} um where the limit is {number(worst['acceptable_size'], 3)}."
    )
    if fails and (not count or local["critical"].min() <= LEAST_SIZE + 1e-9):
        answer = f"The scanned part is rejected{where}, whatever the size of any one defect."
    if word == "undecided":
        answer = f"The scanned part is undecided{where}: some defects could not be judged."
    shown = {k: c[:_SHOWN] for k, c in ranked.items() if k not in ("element", "rejects")}
    raised = f"To cover the scatter, the defects are judged at load = {number(view.x['load'])}."
    found = (
        scan.found
        + Findings(notes=[raised] if context.distributions else [])
        + doubt
        + Findings(
            notes=[
                "A scanned defect is judged at its measured size, with no credit for inspections."
            ],
            details={
                "scan": {"count": len(ratio), "rejecting": count, "verdict": word, "worst": rows}
            },
            exhibits=[
                Sheet("worst_defects", "The scan's worst defects (mm, MPa, um)", shown, True),
                Sheet("defects", "Every defect of the scan, worst first", ranked),
            ],
            answer=answer,
        )
    )
    plotted = order[ratio[order] > _NEGLIGIBLE * ratio.max()][:_PLOTTED]
    labels = "scanned defects that reject", "scanned defects that pass"
    points = marked(defects.sizes[plotted], local["range"][plotted], ~rejects[plotted], labels)
    return found, points[::-1]

"""Where a part's risk lies, with the estimate of the mesh error there."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.exhibits import Sheet
from jaxrel.core.findings import Findings
from jaxrel.fe.field import StressField
from jaxrel.fe.maps import element_ids
from jaxrel.fe.regions import hills
from jaxrel.part.loading import Loading
from jaxrel.part.mesh_error import check
from jaxrel.part.mesh_error.check import MeshError, Peak
from jaxrel.part.mesh_error.sample import Risk

_MOST_REGIONS, _MOST_EXAMINED = 10, 24
_LEAST_SHARE = 0.001  # the smallest share of a listed region, and the most risk left unassigned
_HIGH = 0.6  # of the peak stress: such a place is examined even if it has no risk
_MOST_POINTS = 200_000  # the most points of a table that are searched for regions


class HotRegion(NamedTuple):
    """A hot region. `top` is the index of its most stressed element, counted across all blocks."""

    share: float
    top: int
    peak: Peak


@dataclass(frozen=True)
class Survey:
    """The hot regions, and the mesh error.

    A table of points has no `error`. Without coordinates, it has no `regions` either.
    """

    field: StressField
    regions: list[HotRegion]
    error: MeshError | None
    is_peak: bool = False

    def marks(self) -> list[np.ndarray]:
        return [region.peak.place for region in self.regions]


def survey(loading: Loading, risk: Risk, shares: np.ndarray, stress: np.ndarray) -> Survey:
    """Find the hot regions, from each element's `shares` of the risk and highest `stress`.

    The shares may be in any unit. If only the peak counts, a region has the share of its top
    element, not the sum over its elements.
    """
    field = loading.field
    if not (risk.weights.any() and (field.mesh or field.points is not None)):
        return Survey(field, [], None)
    shares = shares / shares.sum()
    chosen = np.flatnonzero((shares > _LEAST_SHARE / len(shares)) | (stress > _HIGH * stress.max()))
    if field.mesh is None and len(chosen) > _MOST_POINTS:
        chosen = np.sort(np.argpartition(-shares, _MOST_POINTS)[:_MOST_POINTS])
    summed = np.bincount(hills(field, chosen, stress[chosen]), shares[chosen])
    tops = np.flatnonzero(summed)
    if risk.is_peak:
        summed[tops] = shares[tops] / shares[tops].sum()
    tops = tops[np.argsort(-summed[tops], kind="stable")][:_MOST_EXAMINED]
    if field.mesh:
        error, peaks = check.examine(field, loading.patterns, risk, tops.tolist())
    else:
        error, peaks = None, [Peak(np.asarray(field.points)[top], 0, None) for top in tops]
    regions = [HotRegion(float(summed[t]), int(t), s) for t, s in zip(tops, peaks, strict=True)]
    listed = [region for region in regions if region.share >= _LEAST_SHARE] or regions
    return Survey(field, listed[:_MOST_REGIONS], error, risk.is_peak)


def rounded(place: np.ndarray, size: float) -> list[float]:
    """Round a position to a hundredth of an element, which hides the noise of stored
    coordinates.
    """
    return (np.round(place, 2 - int(np.floor(np.log10(size)))) + 0.0).tolist() if size else [*place]


def region_findings(survey: Survey, title: str, more: dict[str, list[float]]) -> Findings:
    """`more` has further columns, with a value for each region."""
    ids, listed = element_ids(survey.field), list[dict[str, Any]]()
    for k, (share, top, peak) in enumerate(survey.regions):
        place = dict(zip("xyz", rounded(peak.place, peak.size), strict=True))
        listed.append({"region": k + 1, "share": share, **place, "element": int(ids[top])})
        listed[-1] |= {name: float(values[k]) for name, values in more.items()}
        listed[-1]["singular"] = peak.singular
    if not listed:
        return Findings(details={"regions": []})
    columns = {key: [entry[key] for entry in listed] for key in listed[0]}
    columns["share"] = [round(share, 4) for share in columns["share"]]
    if not any(columns["singular"]):
        del columns["singular"]
    return Findings(details={"regions": listed}, exhibits=[Sheet("regions", title, columns, True)])

"""Which defects of a scanned part reject it."""

import numpy as np

from jaxrel.core.exhibits import Series, Sheet
from jaxrel.core.findings import Findings, warning
from jaxrel.core.summary import number
from jaxrel.fe.maps import element_ids
from jaxrel.models.defects import doubts
from jaxrel.models.defects.fit_charts import marked
from jaxrel.models.defects.mechanics import turn_at
from jaxrel.models.defects.scan import Scan
from jaxrel.models.defects.view import View

_SHOWN, _IN_JSON, _PLOTTED = 10, 100, 2000
_NEGLIGIBLE = 0.01  # of the worst defect's nearness to failure, under which none is plotted
_NEARLY = 0.5  # of the acceptable size, from which a neighbour could reject the part


def verdict(view: View, scan: Scan, is_random: bool) -> tuple[Findings, list[Series]]:
    """Also the defects as points of the Kitagawa diagram."""
    local, defects = view.judged(*scan.arrays), scan.defects
    acceptable = np.exp(local["critical"])
    ratio = defects.sizes / acceptable
    rejects, order = ratio >= 1, np.lexsort((-ratio, local["life"]))
    order = order[np.argsort(~rejects[order], kind="stable")]
    columns = {
        "defect": np.array(defects.names),
        **dict(zip("xyz", defects.centres.T, strict=True)),
        "element": element_ids(view.regions[0].loading.field)[scan.elements],
        "depth": scan.depths,
        "kind": np.where(np.log(defects.sizes) >= turn_at(scan.depths), "surface", "inside"),
        "stress_range": local["range"],
        "size": defects.sizes,
        "acceptable_size": acceptable,
        **({"life": local["life"]} if view.mechanics.grows else {}),
        "rejects": rejects,
    }
    ranked = {name: column[order].tolist() for name, column in columns.items()}
    rows = [
        dict(zip(ranked, row, strict=True))
        for row in zip(*(c[:_IN_JSON] for c in ranked.values()), strict=True)
    ]
    worst, count = rows[0], int(rejects.sum())
    where = " at the mean inputs" if is_random else ""
    answer = (
        f"The scanned part is {'rejected' if count else 'accepted'}{where}: {count or 'none'} of "
        f"its {len(ratio):,} defects {'is' if count < 2 else 'are'} too large. The worst is "
        f"{worst['defect']}, of {number(worst['size'], 3)} um where "
        f"{number(worst['acceptable_size'], 3)} um is acceptable."
    )
    shown = {k: c[:_SHOWN] for k, c in ranked.items() if k not in ("element", "rejects")}
    shown["verdict"] = ["reject" if own else "accept" for own in ranked["rejects"][:_SHOWN]]
    found = scan.found + Findings(
        list(doubts.of_ratios(view, float(local["R"][order[0]]))),
        ["A scanned defect is judged at its measured size, with no credit for inspections."],
        details={"scan": {"count": len(ratio), "rejecting": count, "worst": rows}},
        exhibits=[
            Sheet("worst_defects", f"The scan's worst defects{where} (mm, MPa, um)", shown, True),
            Sheet("defects", "Every defect of the scan, worst first", ranked),
        ],
        answer=answer,
    )
    if crowded := int((scan.is_crowded & ~rejects & (ratio > _NEARLY)).sum()):
        found += warning(
            f"{crowded:,} accepted defects are over half the acceptable size, and nearer to "
            "another than the smaller one is wide. Such a pair acts as one defect: list it as one."
        )
    plotted = order[ratio[order] > _NEGLIGIBLE * ratio.max()][:_PLOTTED]
    labels = "scanned defects that reject", "scanned defects that pass"
    points = marked(defects.sizes[plotted], local["range"][plotted], ~rejects[plotted], labels)
    return found, points[::-1]

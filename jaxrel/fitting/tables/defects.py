"""Fit tables of defect sizes, and tables of fatigue tests that include the defect size."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.core.findings import Findings, note
from jaxrel.core.fit import Fit
from jaxrel.core.keys import call
from jaxrel.core.questions import are_open
from jaxrel.fitting import families
from jaxrel.fitting.defects.growth import fit_defect_growth
from jaxrel.fitting.defects.sizes import fit_defects
from jaxrel.fitting.observations import Observations
from jaxrel.fitting.tables import defect_rows, outcomes
from jaxrel.fitting.tables.request import FLAG, MARKS, Request
from jaxrel.models.defects import specimens
from jaxrel.tables.defect_sizes import SizeColumns
from jaxrel.tables.roles import COUNT, LIFE, Role

_MAXIMA = re.compile(r"(?i)largest|killer|origin|fracture|maxima|critical|initiat")
_FEWEST_TELLING, _MOST_SPECIMENS = 50, 200


def _columns(request: Request, unit: Any, *roles: Role, **more: Any) -> SizeColumns:
    by_hand = {role: name for role, name in request.by_hand.items() if role not in MARKS}
    by_hand |= {"size": request.values} if request.values else {}
    return SizeColumns(request.table, roles, by_hand, unit, how=FLAG, **more)


def _cannot_be_maxima(sizes: np.ndarray) -> bool:
    """Nobody tests so many specimens, and maxima do not pile up at the smallest size."""
    if not _FEWEST_TELLING <= len(sizes) < _MOST_SPECIMENS:
        return len(sizes) >= _MOST_SPECIMENS
    gumbel = families.fitted("gumbel", Observations.of(sizes))
    return isinstance(gumbel, str) or gumbel.tested().rejected


def _kind_of_data(
    request: Request, columns: SizeColumns, sizes: np.ndarray, options: Mapping[str, Any]
) -> str:
    """Whether the rows are a scan or maxima. It is asked unless the table or an option shows it."""
    has_groups = "group" in columns or defect_rows.named_groups(request)
    if options.keys() & {"threshold", "tail"}:
        return "scan"
    if request.called(LIFE):
        return "largest"
    is_list = _cannot_be_maxima(sizes)
    is_told = bool(options.keys() & {"area", "period"})
    if is_told and (has_groups or not is_list):
        return "largest"
    is_named = _MAXIMA.search(f"{columns[columns.measure].name} {request.table.title}")
    if is_list and not (is_told or has_groups or is_named):
        return "scan"
    columns.ask(
        "do the rows list every defect that a scan found, or the largest defect of each specimen "
        "or section? Give --set data=scan or --set data=largest. If they list every defect of "
        f"several sections, name the sections' column too, as in "
        f"{FLAG.format(role='group', name=[*defect_rows.named_groups(request), 'NAME'][0])}."
    )
    return "largest" if "area" in options else "scan"


def population(request: Request, options: Mapping[str, Any]) -> tuple[Fit, Findings]:
    options = dict(options)
    columns = _columns(request, options.pop("unit", None), COUNT.optional(), defect_rows.GROUP)
    sizes, rows = defect_rows.each_defect(columns)
    if "data" not in options:
        options["data"] = _kind_of_data(request, columns, sizes, options)
    read_as = "every defect of one scan"
    if str(options["data"]).lower() == "largest":
        sizes = defect_rows.maxima(request, columns, sizes, rows)
        read_as = f"the largest defects of {len(sizes):,} specimens or sections"
    elif groups := defect_rows.named_groups(request):
        read_as = (
            f"every defect of all the groups in '{groups[0]}', so `volume` must be their total"
        )
    columns.leave_rest()
    found = columns.findings() + note(f"The sizes are taken as {read_as}.")
    if are_open():
        return Fit(model="", parameters={}), found
    return call(fit_defects, {"sizes": sizes, **options}), found


def growth(request: Request, options: Mapping[str, Any]) -> tuple[Fit, Findings]:
    options, marks = dict(options), outcomes.marking(request)
    columns = _columns(request, options.pop("unit", None), LIFE, *specimens.ROLES, taken=marks)
    cycles, sizes = columns.numbers("cycles", marked=True), columns.sizes()
    ranges = specimens.stress_ranges(columns, options.pop("R", None))
    rows, ran_out, _ = ends = outcomes.outcomes(request, columns, columns["cycles"].name, cycles)
    outcomes.ask_for_one_ratio(columns)
    columns.leave_rest()
    given = {"stress_range": ranges[rows], "cycles": cycles[rows], "sizes": sizes[rows]}
    fit = call(fit_defect_growth, {**given, "run_outs": ran_out, **options})
    return fit, columns.findings(ends.run_outs)

"""The mesh check of a model that has a hazard. It is made at the allowable load."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxrel.core.model import Inputs
from jaxrel.models.coarse_mesh import Coarser, Correction, correction
from jaxrel.models.weakest_link.hot_places import hot_places
from jaxrel.models.weakest_link.load_search import Evaluated, LoadSearch

_TYPICAL_POWER = 20


@dataclass(frozen=True, kw_only=True)
class Typical(LoadSearch):
    """A typical hazard, which stands in for the model's own while its constants are not known."""

    def varied(self, rows: Inputs) -> Evaluated:
        peaks = np.array([region.peaks.max() for region in self.regions])
        hazards = np.abs(np.outer(rows["load"], peaks) / 100) ** _TYPICAL_POWER
        return Evaluated(hazards, np.full(len(hazards), np.inf))


def checked(
    view: LoadSearch, coarse: Callable[[], LoadSearch] | None, target: float, is_wanted: bool
) -> Correction:
    load, coarser = view.allowable(target), None
    if coarse:
        other = coarse()
        its_load = other.allowable(target)
        coarser = Coarser(hot_places(other, its_load, None).survey.doubt, its_load / load - 1)
    return correction(hot_places(view, load, None).survey, coarser, is_wanted)

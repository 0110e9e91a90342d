"""The regions of shortest life, and the effect of the mesh error on that life."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.core.findings import Findings
from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.fe.mesh_error.sample import PEAK_POWER, Risk
from jaxrel.models import hot_regions
from jaxrel.models.coarse_mesh import Coarser
from jaxrel.models.hot_regions import Survey
from jaxrel.models.strain_life.damage import NO_STRESS, Damage
from jaxrel.models.strain_life.lives import lives
from jaxrel.models.strain_life.sites import Sites

_LIFE_POWER = 6.0  # life is roughly inversely proportional to this power of the stress
# A multiple of the shortest life. Listed regions are within 1,000, and their edges within this.
_LONGEST = 2600
# Factors on the load, to convert a change of life into one of load.
_LOADS = np.geomspace(0.2, 5, 33)


class HotPlaces(NamedTuple):
    """The hot regions. `log_life` is the logarithm of the shortest life in each element."""

    survey: Survey
    log_life: np.ndarray


def hot_places(sites: Sites, damage: Damage, x: Inputs, runner: KernelRunner) -> HotPlaces:
    has_places = sites.stress.mesh is not None or sites.stress.points is not None
    each = sites.lives(damage, x, runner).shortest(within=_LONGEST if has_places else 1)
    log_life = sites.by_element(np.where(each.amplitude > NO_STRESS, each.log_life, np.inf))
    if not np.isfinite(log_life.min()):
        return HotPlaces(Survey(sites.stress, [], None), log_life)
    level = np.exp((log_life.min() - log_life) / _LIFE_POWER)
    columns = range(0, sites.channels.shape[1], 6)
    states = [(sign, first) for first in columns for sign in (1.0, -1.0)]
    risk = Risk(level**PEAK_POWER, PEAK_POWER, states, is_peak=True)
    damages = level**_LIFE_POWER
    survey = hot_regions.survey(sites.stress, sites.channels, risk, damages, level)
    return HotPlaces(survey, log_life)


def region_findings(found: HotPlaces) -> Findings:
    life = {"life": [math.exp(found.log_life[region.top]) for region in found.survey.regions]}
    return hot_regions.region_findings(found.survey, "Hot regions", life)


def coarser(
    sites: Sites, coarse: Sites, damage: Damage, x: Inputs, runner: KernelRunner
) -> Coarser:
    """Express the life on the `coarse` mesh as a change of load."""
    worst = sites.tensors[sites.lives(damage, x, runner).in_order(1)[0]]
    against_load = np.asarray(lives(damage, x, _LOADS[:, None, None] * worst, runner).log_life)
    other = hot_places(coarse, damage, x, runner)
    log_load = np.interp(-other.log_life.min(), -against_load, np.log(_LOADS))
    return Coarser(other.survey.doubt, math.expm1(-log_load))

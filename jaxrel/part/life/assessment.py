"""The lives of a part at one set of inputs: its hot regions, and its margin at other loads."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxrel.core.findings import Findings
from jaxrel.core.model import Inputs
from jaxrel.part import hot_regions
from jaxrel.part.assessment import Assessment, Evaluated
from jaxrel.part.hot_regions import Survey
from jaxrel.part.life.estimates import Setting
from jaxrel.part.life.kept import Kept, kept_for, outcome_of
from jaxrel.part.life.law import NEVER
from jaxrel.part.life.search import Search
from jaxrel.part.mesh_error.sample import PEAK_POWER, Risk

_LIFE_POWER = 6.0  # life is roughly inversely proportional to this power of the stress
# A multiple of the shortest life. Listed regions are within 1,000, and their edges within this.
_LONGEST = 2600
# Factors on the load, to convert a change of life into one of load.
_LOADS = np.geomspace(0.2, 5, 32)


def life_of(ranked: Any) -> Any:
    return np.where(ranked > NEVER * 0.8, np.inf, np.exp(np.minimum(ranked, NEVER)))[()]


def _outcomes(fixed: tuple[Setting, Kept], rows: Inputs) -> tuple[Array, Array, Array]:
    (law, table, x), kept = fixed

    def one(row: Inputs) -> tuple[Array, Array, Array]:
        setting = Setting(law, table, {**x, **row})
        lives, static = kept.lives(setting)
        outcome = outcome_of(setting, lives, static, has_modes=False)
        return outcome.margin, outcome.life, lives.log_life.min()

    return jax.vmap(one)(rows)


@dataclass(frozen=True, kw_only=True)
class LifeAssessment(Assessment):
    """`kept` are the planes that can be the worst at any load. Only `varied` needs them."""

    search: Search
    kept: Kept | None = None
    beyond = "the first crack, or rupture"
    fine = 5e-5

    @property
    def affordable(self) -> int:
        return 256

    @property
    def unit_peak(self) -> float:
        return float(np.abs(self.search.scores).max() / (abs(self.x["load"]) or 1))

    def outcomes(self, rows: Inputs) -> tuple[Any, Any, Any]:
        """The margin and the life for each row of inputs, and ln(life) without any limits."""
        count, (law, table, _) = len(next(iter(rows.values()))), self.search.judge.setting
        every = {name: np.full(count, value) for name, value in {"cycles": 1.0, **self.x}.items()}
        fixed = Setting(law, table, {}), self.kept or kept_for(self.search, [])
        return self.runner.rows(_outcomes, fixed, every | {**rows}, size=self.batch, fast_math=True)

    def varied(self, rows: Inputs) -> Evaluated:
        margins = self.outcomes(rows)[0]
        return Evaluated(np.zeros((len(margins), 1)), np.asarray(margins))

    @functools.cached_property
    def _log_lives(self) -> np.ndarray:
        """The logarithm of the shortest life in each element."""
        has_places = self.loading.field.mesh or self.loading.field.points is not None
        return self.search.judge.sites.by_element(self.search.lives(_LONGEST if has_places else 1))

    def survey(self, target: float) -> Survey:
        loading, logs = self.loading, self._log_lives
        if not self.search.scores.max() > 0:
            return Survey(loading.field, [], None)
        level = np.exp((logs.min() - logs) / _LIFE_POWER)
        risk = Risk(level**PEAK_POWER, PEAK_POWER, loading.signed_patterns, is_peak=True)
        return hot_regions.survey(loading, risk, level**_LIFE_POWER, level)

    def region_findings(self, survey: Survey) -> Findings:
        life = {"life": [life_of(self._log_lives[region.top]) for region in survey.regions]}
        return hot_regions.region_findings(survey, "Hot regions", life)

    def load_ratio(self, coarse: Self, target: float) -> float:
        """The change of load that gives the life on the coarse mesh. It needs no required life."""
        logs = self.outcomes({"load": self.x["load"] * _LOADS})[2]
        other = coarse.outcomes({"load": np.array([self.x["load"]])})[2][0]
        return math.exp(-np.interp(-other, -logs, np.log(_LOADS)))

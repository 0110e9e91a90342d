"""The lives of a part at one set of inputs: its hot regions, and its margin at other loads."""

import functools
import math
from dataclasses import dataclass, field
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.findings import Findings
from jaxrel.core.model import Inputs, KernelRunner
from jaxrel.core.outcome import Outcome
from jaxrel.fe.components import von_mises
from jaxrel.models.strain_life.damage import NO_STRESS, Damage, Lives
from jaxrel.models.strain_life.lives import LazyLives, lives
from jaxrel.part import hot_regions
from jaxrel.part.assessment import Assessment, Evaluated
from jaxrel.part.hot_regions import Survey
from jaxrel.part.mesh_error.sample import PEAK_POWER, Risk
from jaxrel.part.sites import Sites
from jaxrel_kernels.compiling.selection import largest, smaller, smallest
from jaxrel_kernels.mechanics.margins import margin_of

_LIFE_POWER = 6.0  # life is roughly inversely proportional to this power of the stress
# A multiple of the shortest life. Listed regions are within 1,000, and their edges within this.
_LONGEST = 2600
# Factors on the load, to convert a change of life into one of load.
_LOADS = np.geomspace(0.2, 5, 33)


def outcome_of(each: Lives, x: Inputs) -> Outcome:
    log_life = smallest(each.log_life)
    life = jnp.where(each.amplitude.max() <= NO_STRESS, jnp.inf, jnp.exp(log_life))
    margin = log_life - jnp.log(x["cycles"]) if "cycles" in x else None
    if "UTS" in x:
        rupture = margin_of(x["UTS"], largest(each.peak))
        life = jnp.where(rupture <= 0, 0.0, life)
        margin = None if margin is None else smaller(margin, rupture)
    return Outcome(margin, life=life)


def _margins(fixed: tuple[Damage, Array, Inputs], rows: Inputs) -> Array:
    damage, tensors, x = fixed
    return jax.vmap(lambda row: outcome_of(damage.lives(x | row, tensors), x | row).margin)(rows)


@dataclass(frozen=True)
class LoadedSites:
    """The sites with their law. It keeps the lives at the latest inputs."""

    sites: Sites
    damage: Damage
    _last: dict[tuple[tuple[str, float], ...], LazyLives] = field(default_factory=dict)

    def lives(self, x: Inputs, runner: KernelRunner) -> LazyLives:
        key = tuple(sorted((name, float(value)) for name, value in x.items()))
        if key not in self._last:
            self._last.clear()
            self._last[key] = LazyLives(self.damage, x, self.sites.tensors, runner)
        self._last[key].runner = runner  # use this analysis's runner, which records its time
        return self._last[key]


@dataclass(frozen=True, kw_only=True)
class LifeAssessment(Assessment):
    """`kept` are the sites that can be the worst at any load. Only `varied` needs them."""

    points: LoadedSites
    kept: np.ndarray | None = None
    beyond = "the first crack, or rupture"
    fine = 5e-5

    @property
    def lives(self) -> LazyLives:
        return self.points.lives(self.x, self.runner)

    @property
    def affordable(self) -> int:
        return 256

    @property
    def unit_peak(self) -> float:
        sites = self.points.sites
        return float(von_mises(sites.tensors[sites.highest]).max()) * self.loading.duty.highest

    def varied(self, rows: Inputs) -> Evaluated:
        fixed = self.points.damage, self.points.sites.tensors[self.kept], dict(self.x)
        rows = {name: np.full(len(rows["load"]), value) for name, value in self.x.items()} | {
            **rows
        }
        margins = self.runner.rows(_margins, fixed, rows, size=self.batch, fast_math=True)
        return Evaluated(np.zeros((len(margins), 1)), np.asarray(margins))

    @functools.cached_property
    def _log_lives(self) -> np.ndarray:
        """The logarithm of the shortest life in each element."""
        has_places = self.loading.field.mesh or self.loading.field.points is not None
        each = self.lives.shortest(within=_LONGEST if has_places else 1)
        logs = np.where(each.amplitude > NO_STRESS, each.log_life, np.inf)
        return self.points.sites.by_element(logs)

    def survey(self, target: float) -> Survey:
        loading, logs = self.loading, self._log_lives
        if not np.isfinite(logs.min()):
            return Survey(loading.field, [], None)
        level = np.exp((logs.min() - logs) / _LIFE_POWER)
        risk = Risk(level**PEAK_POWER, PEAK_POWER, loading.signed_patterns, is_peak=True)
        return hot_regions.survey(loading, risk, level**_LIFE_POWER, level)

    def region_findings(self, survey: Survey) -> Findings:
        life = {"life": [math.exp(self._log_lives[region.top]) for region in survey.regions]}
        return hot_regions.region_findings(survey, "Hot regions", life)

    def load_ratio(self, coarse: Self, target: float) -> float:
        """The change of load that gives the life on the coarse mesh. It needs no required life."""
        worst = self.points.sites.tensors[self.lives.in_order(1)[0]]
        scaled = lives(self.points.damage, self.x, _LOADS[:, None, None] * worst, self.runner)
        log_life = coarse.lives.shortest().log_life.min()
        return math.exp(-np.interp(-log_life, -np.asarray(scaled.log_life), np.log(_LOADS)))

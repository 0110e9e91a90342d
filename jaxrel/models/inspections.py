"""The probability that inspections miss a growing crack."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import InputError, at, choose
from jaxrel.core.model import KernelRunner
from jaxrel.core.questions import ask
from jaxrel.probability.conversion import as_distribution
from jaxrel.probability.distribution import Distribution
from jaxrel.tables.keyed import Tables
from jaxrel.tables.roles import SIZE, Kind, Role
from jaxrel_kernels.mechanics.polyline import polyline

MAX_INSPECTIONS = 1000
DETECTION_SCORE = "inspection_luck"  # the hidden input that decides whether all inspections miss
MISSES = {
    "independent": "Inspections are assumed to miss independently.",
    "persistent": "A crack is assumed to be equally hard to detect each time, so only the "
    "inspection that is most likely to find it counts.",
}
CHANCE = Role("pod", Kind.NUMBER, "pod cdf probability detection chance", "a")
_EXACT = 1e-3  # the least sizing error, so that the margin stays continuous
_MATTERS = 2  # a factor on pf
_TINY = 1e-30  # within float32's range
_FORMS = (
    'give a distribution, as in { dist = "lognormal", mean = 2e-3, cov = 0.5 }, or a table, as in '
    "{ a = [1e-3, 5e-3], pod = [0.2, 0.9] }."
)


class _Table(NamedTuple):
    """A probability of detection that is 0 below the first size, and constant above the last."""

    sizes: Any
    chances: Any


class LogTable(NamedTuple):
    """Like `_Table`, but linear in the logarithm of the size."""

    log_sizes: Any
    chances: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Detection:
    """The probability of detection of one inspection method. `ceiling` multiplies the `curve`.

    A crack that is measured as under any `repair_size` counts as missed, since it stays in service.
    """

    curve: Distribution | _Table | LogTable
    ceiling: Any
    misses: str = field(metadata={"static": True})
    is_open: bool = field(default=False, metadata={"static": True})  # the user left `misses` out
    repair_size: Any = None
    sizing_error: Any = None

    def finds(self, size: float, runner: KernelRunner) -> bool:
        """Whether one inspection finds this size more often than not."""
        return bool(runner.host.call(Detection._missed_once, self, np.array([size]))[0] < 0.5)

    def _missed_once(self, sizes: Array) -> Array:
        if isinstance(self.curve, _Table):
            unseen = 1 - jnp.interp(sizes, *self.curve, left=0.0)
        elif isinstance(self.curve, LogTable):
            logs = jnp.log(sizes)
            unseen = jnp.where(logs < self.curve.log_sizes[0], 1.0, 1 - polyline(logs, *self.curve))
        else:
            unseen = self.curve.tails_at(sizes).above
        if self.repair_size is not None:
            score = jnp.log(self.repair_size / sizes) / jnp.maximum(self.sizing_error, _EXACT)
            unseen += (1 - unseen) * ndtr(score)
        return 1 - self.ceiling + self.ceiling * unseen

    def missed_by_all(self, sizes: Array, is_in_time: Array) -> Array:
        """The probability that all inspections miss.

        `is_in_time` marks those before the failure.
        """
        return self._all(jnp.where(is_in_time, self._missed_once(sizes), 1.0))

    def _all(self, each: Array) -> Array:
        return each.prod() if self.misses == "independent" else each[jnp.argmin(each)]

    def misses_at(
        self, ages: Any, life: Array, cycles: Array, log_sizes: Array, is_there: Any = True
    ) -> Array:
        """The chance of a miss at each age of a crack with this history. After its life it is 1."""
        share = cycles / jnp.maximum(cycles[-1], _TINY)
        when = jnp.minimum(ages / jnp.maximum(life, _TINY), 1)
        sizes = jnp.exp(jnp.interp(when, share, log_sizes))
        return jnp.where(is_there & (ages < life), self._missed_once(sizes), 1.0)

    def missed(self, times: Any, life: Array, cycles: Array, log_sizes: Array) -> Array:
        """The probability that every inspection before failure misses a crack with this history."""
        return self._all(self.misses_at(times, life, cycles, log_sizes))


def require_chances(chances: Any) -> None:
    require(chances <= 1, "a probability of detection is at most 1. Write 90% as 0.9.")
    require(
        chances[1:] >= chances[:-1],
        "the probability of detection must never fall as the size increases.",
    )


def _table(given: Mapping[str, Any], tables: Tables) -> _Table:
    if "cdf" in given:  # the form in which a study writes a tabulated distribution
        given = {
            {"values": "a", "cdf": "pod"}.get(k, k): v for k, v in given.items() if k != "dist"
        }
    sizes, chances, over = tables.curve(given, SIZE, CHANCE, allows_zero=True)
    require(not over, f"give the crack's size itself, not its ratio to the {over}.")
    require_chances(chances)
    return _Table(sizes, chances)


def _curve(pod: object, tables: Tables) -> Distribution | _Table | LogTable:
    if isinstance(pod, LogTable):
        return pod
    found = _table(pod, tables) if isinstance(pod, Mapping) else as_distribution(pod)
    if found is None:
        raise InputError(_FORMS)
    return found


def detection_of(pod: object, ceiling: float, misses: str | None, tables: Tables) -> Detection:
    share = numbers("pod_ceiling", ceiling)
    require(
        jnp.ndim(share) == 0 and (share > 0) & (share <= 1),
        f"pod_ceiling must be above 0 and at most 1 (90% is 0.9), not {ceiling}.",
    )
    with at("pod"):
        curve = _curve(pod, tables)
    return Detection(curve, share, choose("misses", misses or "persistent", MISSES), not misses)


def ask_misses(persistent: float = 1.0, independent: float = 0.0) -> None:
    """Ask for `misses`, unless both kinds give about the same risk."""
    if persistent > _MATTERS * independent:
        ask(
            "do the inspections miss a crack independently of each other? If a crack is equally "
            'hard to detect each time, pf is several times higher. "independent" is the other '
            "answer.",
            'misses = "persistent"',
        )

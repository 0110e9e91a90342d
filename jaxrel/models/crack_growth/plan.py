"""The inspections of one crack, and what follows when it is found."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import fraction, numbers, require
from jaxrel.core.errors import only
from jaxrel.models.inspections import MAX_INSPECTIONS, Detection, ask_misses, detection_of
from jaxrel.tables.keyed import Tables

REPAIRED = "a0_repaired", "c0_repaired"  # inputs
MOST_REPAIRS = 100  # inspections. Each pair of them is a way to fail


class InspectionKeys(TypedDict, total=False):
    """The keys of an inspection plan for one crack.

    Attributes:
        inspections: The cycle counts at which the part is inspected. A crack that is found does
            not fail.
        pod: The probability of detection against crack size. Give a distribution, whose cumulative
            distribution function is used, or a table `{"a": [...], "pod": [...]}`.
        pod_ceiling: A factor on `pod`, above 0 and at most 1, for a method that misses some cracks
            of any size.
        misses: `independent` if the inspections miss a crack independently of each other.
            `persistent` if a crack is equally hard to detect each time, so that only the best
            inspection counts. It is asked for where it matters.
        repair_size: A crack that is measured as smaller than this stays in service.
        sizing_error: The standard deviation of ln(measured size / true size), with `repair_size`.
        risk_limit: A failure probability within `cycles`. The result then gives the longest
            inspection interval that meets it.
    """

    inspections: Sequence[float]
    pod: object
    pod_ceiling: float
    misses: str | None
    repair_size: float | None
    sizing_error: float | None
    risk_limit: float | None


class History(NamedTuple):
    """The `life` of a crack, and its `log_sizes` at some `cycles`."""

    life: Array
    cycles: Array
    log_sizes: Array


def _sizing(detection: Detection, keys: InspectionKeys) -> Detection:
    size, error = keys.get("repair_size"), keys.get("sizing_error")
    if size is None:
        require(error is None, "sizing_error has no effect without repair_size. Give that too.")
        return detection
    size = numbers("repair_size", size)
    require(size > 0, "repair_size must be above 0.")
    require(
        error is not None,
        "repair_size needs sizing_error, such as 0.2 for sizes that are measured to about 20%. "
        "Give 0 if they are exact.",
    )
    error = numbers("sizing_error", error)
    require((error >= 0) & (error <= 2), "sizing_error must lie from 0 to 2 (20% is 0.2).")
    return replace(detection, repair_size=size, sizing_error=error)


class Plan(NamedTuple):
    """The `times` of the inspections, and any `limit` on pf."""

    times: np.ndarray
    detection: Detection | None
    limit: float | None

    @classmethod
    def read(cls, keys: InspectionKeys, tables: Tables) -> "Plan":
        only(keys, *InspectionKeys.__annotations__)
        times = np.sort(np.ravel(numbers("inspections", keys.get("inspections", ()))))
        require(len(times) <= MAX_INSPECTIONS, f"give at most {MAX_INSPECTIONS:,} inspections.")
        require(times >= 0, "inspections must be at 0 cycles or later.")
        pod, ceiling, misses = keys.get("pod"), keys.get("pod_ceiling", 1.0), keys.get("misses")
        limit = keys.get("risk_limit")
        limit = None if limit is None else fraction("risk_limit", limit)
        options = misses, keys.get("repair_size"), keys.get("sizing_error")
        has_options = ceiling != 1 or any(option is not None for option in options)
        require(
            bool(len(times) or limit) == (pod is not None) and not (has_options and pod is None),
            "inspections and pod go together, as in inspections = [1e5, 2e5] and "
            'pod = { dist = "lognormal", mean = 2e-3, cov = 0.5 }. A risk_limit may take the '
            "place of inspections.",
        )
        if limit and misses is None:
            ask_misses()
        if pod is None:
            return cls(times, None, limit)
        return cls(times, _sizing(detection_of(pod, ceiling, misses, tables), keys), limit)

    def _found(self, crack: History, ages: Any, is_there: Any) -> tuple[Array, Array]:
        """The chance that each inspection is the first to take a crack out, and that none is."""
        assert self.detection is not None
        each = self.detection.misses_at(ages, *crack, is_there)
        left = jnp.cumprod(each) if self.detection.misses == "independent" else lax.cummin(each)
        return -jnp.diff(left, prepend=1.0), left[-1]

    def after_repair(self, first: History, repaired: History, cycles: Array) -> Array:
        """The chance that the first crack is found, and a later one fails within `cycles`."""
        times = jnp.asarray(self.times, first.life.dtype)
        found, missed = jax.vmap(lambda t: self._found(repaired, times - t, times > t))(times)
        fails = jnp.where(times + repaired.life <= cycles, missed, 0)

        def earlier(chances: Array, k: Array) -> tuple[Array, None]:
            """`chances` are those of a failure, given a repair at each later inspection."""
            own = fails[k] + (found[k] * chances).sum()
            return jnp.where(jnp.arange(len(times)) == k, own, chances), None

        chances = lax.scan(earlier, 0 * fails, jnp.arange(len(times)), reverse=True)[0]
        return (self._found(first, times, True)[0] * chances).sum()

"""How many defects in a cubic millimetre are larger than a given size."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import numbers, require, whole
from jaxrel.core.errors import InputError, at, only
from jaxrel.core.formula import Formula
from jaxrel.core.model import Inputs
from jaxrel.models.defects import size_tables
from jaxrel.models.defects.mechanics import LEAST_LOG_COUNT
from jaxrel.probability.conversion import as_distribution
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.families import Gumbel
from jaxrel.tables.keyed import Tables
from jaxrel_kernels.mechanics.defect_life import log1p_over
from jaxrel_kernels.mechanics.polyline import polyline

MAX_KINDS = 10
# An extra input of a view: the errors of each fit's parameters, as standard normal scores.
FIT_ERRORS, SCORES = "fit errors", 3
_MOST_LOG_COUNT = 100.0
_FORMS = (
    'give the largest defect in a volume, as { largest = { dist = "gumbel", location = 80, '
    "scale = 20 }, volume = 100 }; or a tail, as { threshold, scale, count, volume }; or "
    "{ sizes, count, volume }; or a table { sqrt_area, exceedances, volume }. "
    "`jaxrel fit --model defects` writes it from measured sizes."
)
Given = Mapping[str, Any] | Sequence[Mapping[str, Any]]


@dataclass(frozen=True)
class Measured:
    """The number of sizes that a fit is based on, and the largest of them."""

    count: int | None = None
    largest: float | None = None


@dataclass(frozen=True)
class DefectKind(abc.ABC):
    """Defects with one size distribution. `values` are numbers, or formulas of the inputs."""

    values: Mapping[str, Any]
    measured: Measured

    @property
    def inputs(self) -> list[str]:
        formulas = [value for value in self.values.values() if isinstance(value, Formula)]
        return [name for formula in formulas for name in formula.names]

    def at(self, x: Inputs) -> dict[str, Any]:
        return {k: v(x) if isinstance(v, Formula) else v for k, v in self.values.items()}

    @abc.abstractmethod
    def log_count(self, x: Inputs, size: Array, errors: Any) -> Array:
        """ln(number of larger defects in `volume`). `errors` are standard scores / sqrt(count)."""

    @property
    def has_errors(self) -> bool:
        return False

    def known_span(self, x: Inputs) -> tuple[float, float]:
        """The sizes, in micrometres, that the data cover."""
        return 0.0, self.measured.largest or np.inf

    @abc.abstractmethod
    def typical(self, x: Inputs) -> float:
        """A typical size, used to check the unit."""

    def bound(self, x: Inputs) -> float:
        """The upper bound of the sizes."""
        return np.inf


@dataclass(frozen=True)
class _Distributed(DefectKind):
    sizes: Distribution

    @property
    def inputs(self) -> list[str]:
        return [*super().inputs, *self.sizes.parents]

    def typical(self, x: Inputs) -> float:
        return float(self.sizes.given(x).quantile(0.5))

    def bound(self, x: Inputs) -> float:
        far, farther = self.sizes.given(x).from_normal([7.0, 30.0])
        return float(farther) if farther < far * 1.01 else np.inf


class Largest(_Distributed):
    """The distribution of the largest defect in each `volume`."""

    @property
    def has_errors(self) -> bool:
        return bool(self.measured.count) and type(self.sizes) is Gumbel

    def log_count(self, x: Inputs, size: Array, errors: Any) -> Array:
        sizes = self.sizes.given(x)
        if type(sizes) is Gumbel:
            location, scale = sizes.location_and_scale()
            # The numbers are the Cholesky factor of the covariance in ASTM E2283.
            location = location + scale * 1.053 * errors[0]
            scale = scale * jnp.exp(0.244 * errors[0] + 0.740 * errors[1])
            return jnp.where(scale > 0, (location - jnp.exp(size)) / scale, jnp.nan)
        tails = sizes.tails_at(jnp.exp(size))
        held = tails._replace(below=jnp.maximum(tails.below, 1e-100), exact=False)
        return jnp.log(jnp.maximum(-held.log_below(), 1e-150))


class Sizes(_Distributed):
    """The distribution of all `count` defects in a `volume`."""

    def log_count(self, x: Inputs, size: Array, errors: Any) -> Array:
        above = self.sizes.given(x).tails_at(jnp.exp(size)).above
        return jnp.log(self.at(x)["count"]) + jnp.log(jnp.maximum(above, 1e-150))


class Tail(DefectKind):
    """`count` defects over a `threshold`: exponential, or Pareto if there is a `shape`."""

    @property
    def has_errors(self) -> bool:
        return bool(self.measured.count)

    def log_count(self, x: Inputs, size: Array, errors: Any) -> Array:
        own = self.at(x)
        over = jnp.where(
            own["scale"] > 0, (jnp.exp(size) - own["threshold"]) / own["scale"], np.nan
        )
        at_threshold = jnp.log(own["count"]) + errors[2]
        if "shape" not in own:
            return at_threshold - over * jnp.exp(-errors[0])
        # The Cholesky factor of the covariance of the maximum likelihood shape and scale.
        spread = jnp.maximum(1 + own["shape"], 0.5)
        shape = own["shape"] + spread * errors[0]
        over = over * jnp.exp(errors[0] - jnp.sqrt(2 * spread - 1 + 1e-12) * errors[1])
        # Below the threshold, the tail continues as an exponential.
        bend = shape * jnp.maximum(over, 0)
        count = at_threshold - over * log1p_over(jnp.where(bend > -1, bend, 0.0))
        return jnp.where(bend <= -1, 2 * LEAST_LOG_COUNT, count)

    def known_span(self, x: Inputs) -> tuple[float, float]:
        return float(self.at(x)["threshold"]), super().known_span(x)[1]

    def typical(self, x: Inputs) -> float:
        return float(self.at(x)["threshold"] + self.at(x)["scale"])

    def bound(self, x: Inputs) -> float:
        own = self.at(x)
        is_bounded = own.get("shape", 0) < 0
        return float(own["threshold"] - own["scale"] / own["shape"]) if is_bounded else np.inf


@dataclass(frozen=True)
class Exceedances(DefectKind):
    """A table of exceedances, interpolated and extrapolated linearly on logarithmic axes."""

    sizes: np.ndarray
    counts: np.ndarray

    def log_count(self, x: Inputs, size: Array, errors: Any) -> Array:
        return polyline(size, np.log(self.sizes), np.log(self.counts), extends=True)

    def known_span(self, x: Inputs) -> tuple[float, float]:
        return float(self.sizes[0]), float(self.sizes[-1])

    def typical(self, x: Inputs) -> float:
        return float(np.median(self.sizes))


@dataclass(frozen=True, eq=False)
class Population:
    """The sum of its `kinds`. Their fit errors start at the row `first` of `FIT_ERRORS`."""

    kinds: Sequence[DefectKind]
    first: int

    @property
    def inputs(self) -> list[str]:
        return [name for kind in self.kinds for name in kind.inputs]

    def log_counts(self, x: Inputs, size: Array) -> list[Array]:
        """ln(number of larger defects per mm3) of each kind. `size` is ln(micrometres)."""
        found = []
        for row, kind in enumerate(self.kinds, self.first):
            errors = np.zeros(SCORES)
            if FIT_ERRORS in x and kind.has_errors:
                errors = x[FIT_ERRORS][row] / np.sqrt(kind.measured.count or 1)
            count = kind.log_count(x, size, errors) - jnp.log(kind.at(x)["volume"])
            found.append(jnp.clip(count, LEAST_LOG_COUNT, _MOST_LOG_COUNT))
        return found

    def log_count(self, x: Inputs, size: Array) -> Array:
        total, *others = self.log_counts(x, size)
        for other in others:
            total = jnp.logaddexp(total, other)
        return total

    def check(self, x: Inputs) -> None:
        for kind in self.kinds:
            _require_positive(kind.at(x))


def _require_positive(values: Mapping[str, Any]) -> None:
    for key, value in values.items():
        if not isinstance(value, Formula):
            require(np.ndim(value) == 0, f"{key} must be one number.")
            is_allowed = key == "shape" or (value >= 0 if key == "threshold" else value > 0)
            require(is_allowed, f"{key} must be above 0, not {value}.")


def _values(given: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    values = {}
    for key in keys:
        require(key in given, f"`{key}` is missing{', in mm3' if key == 'volume' else ''}. Add it.")
        with at(key if isinstance(given[key], str) else None):
            is_formula = isinstance(given[key], str)
            values[key] = Formula(given[key]) if is_formula else numbers(key, given[key])
    _require_positive(values)
    return values


def _measured(given: object) -> Measured:
    with at("measured"):
        if not isinstance(given, Mapping):
            raise InputError("write it as { count = 30, largest = 240 }.")
        only(given, "count", "largest")
        count = whole("count", given["count"], 2, 10**9) if "count" in given else None
        largest = float(numbers("largest", given["largest"])) if "largest" in given else None
        require(largest is None or largest > 0, "largest must be above 0.")
    return Measured(count, largest)


def _distribution(given: Mapping[str, Any], key: str) -> Distribution:
    found = as_distribution(given[key])
    if found is None or found.count or found.is_discrete:
        raise InputError(
            f"{key} must be one continuous distribution, in micrometres. In a study, write "
            '{ dist = "gumbel", location = 80, scale = 20 }. In Python, give '
            "jaxrel.Gumbel(location=80, scale=20), or a jaxrel.Conditional for formulas."
        )
    return found


def _kind(given: Mapping[str, Any], tables: Tables) -> DefectKind:
    require(isinstance(given, Mapping) and len(given) > 0, _FORMS)
    given = dict(given)
    measured = _measured(given.pop("measured", {}))
    if "largest" in given:
        only(given, "largest", "volume")
        return Largest(_values(given, "volume"), measured, _distribution(given, "largest"))
    if "sizes" in given:
        only(given, "sizes", "count", "volume")
        return Sizes(_values(given, "count", "volume"), measured, _distribution(given, "sizes"))
    if given.keys() & {"threshold", "scale"}:
        keys = ["threshold", "scale", "count", "volume"]
        only(given, *keys, "shape")
        return Tail(_values(given, *keys, *given.keys() & {"shape"}), measured)
    require(bool(given.keys() & {"file", "exceedances"}), _FORMS)
    values = _values(given, "volume")
    del given["volume"]
    return Exceedances(values, measured, *size_tables.exceedances(given, tables))


def population_of(given: Given, first: int, tables: Tables) -> Population:
    entries = [given] if isinstance(given, Mapping) else given
    require(isinstance(entries, Sequence) and len(entries) > 0, _FORMS)
    require(len(entries) <= MAX_KINDS, f"give at most {MAX_KINDS} kinds of defect.")
    kinds = []
    for number, entry in enumerate(entries, 1):
        with at(f"kind {number}" if len(entries) > 1 else None):
            kinds.append(_kind(entry, tables))
    return Population(kinds, first)

"""The numerical values of a result. Inside `jit`, `grad` or `vmap` they are JAX arrays."""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from jaxrel.core.life import Life

Status: TypeAlias = Literal["ok", "budget", "interrupted"]


@dataclass(frozen=True)
class Seconds:
    compile: float
    run: float


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """An additional estimate of pf: for one failure mode, or by another method.

    Attributes:
        share: For a failure mode, the fraction of the part's failures in which this mode failed.
    """

    pf: Any
    beta: Any
    cov: Any = None
    ci95: Any = None
    share: Any = None


@dataclass(frozen=True, kw_only=True)
class DesignPoint:
    """A design point: a locally most probable point of failure.

    Attributes:
        beta: The distance from the origin of standard normal space. It is negative if the origin is
            in the failure region.
        x: The values of the random inputs at the point.
        u: The coordinates in standard normal space, in the order of the inputs.
        importance: The fraction of the variance of the linearised margin that each input causes.
        curvatures: The curvatures from SORM. They are positive where the failure region is convex.
        pf_breitung: pf by Breitung's SORM formula, or NaN if the formula does not apply.
        pf_hohenbichler: pf by Hohenbichler's SORM formula, or NaN if the formula does not apply.
        pf_tvedt: pf by Tvedt's SORM formula, or NaN if the formula does not apply.
    """

    beta: Any
    mode: str | None
    x: dict[str, Any]
    u: Any
    importance: dict[str, Any]
    curvatures: Any = None
    pf_breitung: Any = None
    pf_hohenbichler: Any = None
    pf_tvedt: Any = None


@dataclass(frozen=True, kw_only=True)
class DesignMode:
    """One failure mode of an optimised design: its `beta`, and an independent check by sampling."""

    beta: float
    target_pf: float
    pf_sampled: float
    cov: float
    ci95: tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class DesignConstraint:
    """One constraint at an optimised design, in the user's own units.

    Attributes:
        value: The value of the left side.
        limit: The value of the right side. It is 0 if the constraint was given as a function.
        slack: The distance from violating the constraint. For an equality, it is minus the absolute
            error.
    """

    value: Any
    limit: Any
    slack: Any


@dataclass(frozen=True)
class DerivativeError:
    """The standard error of a sampled derivative, and an estimate of its bias."""

    std: Any
    bias: Any


@dataclass(frozen=True, kw_only=True)
class SobolIndices:
    """The fraction of the `variance` of the quantity named in `of` that each input causes.

    Attributes:
        first: The first-order indices: the effect of each input by itself.
        total: The total indices: the effect of each input including all its interactions.
        first_error: The standard errors of `first`.
        total_error: The standard errors of `total`.
    """

    of: str
    first: dict[str, float]
    total: dict[str, float]
    first_error: dict[str, float]
    total_error: dict[str, float]
    mean: float
    variance: float


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Figures:
    """The numerical fields of a `Result`, documented there. Each stage of a method sets some."""

    method: str = ""
    status: Status = "ok"
    pf: Any = None
    beta: Any = None
    cov: Any = None
    ci95: Any = None
    samples: int | None = None
    seed: int | None = None
    non_finite: Any = None
    reason: Any = None
    design: dict[str, Any] | None = None
    objective: float | None = None
    constraints: dict[str, DesignConstraint] | None = None
    modes: dict[str, Any] | None = None
    estimates: dict[str, Estimate] | None = None
    contradicted_by: str | None = None
    effective_samples: Any = None
    design_points: list[DesignPoint] | None = None
    beta_derivatives: dict[str, Any] | None = None
    derivatives: dict[str, Any] | None = None
    derivative_errors: dict[str, DerivativeError] | None = None
    gamma: dict[str, float] | None = None
    sweep: list[dict[str, Any]] | None = None
    events: dict[str, float] | None = None
    life: Life | None = None
    at_mean: dict[str, Any] = field(default_factory=dict)
    evaluations: int = 0
    device: str = "cpu"
    precision: str = "float64"
    seconds: Seconds = Seconds(0.0, 0.0)
    sobol: SobolIndices | None = None

"""The numbers of an answer. Inside `jit`, `grad` or `vmap` they are JAX arrays."""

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
    """A probability beside the main one: of one failure mode, or by another method.

    Attributes:
        share: For a mode, the share of the part's failures in which it has failed.
    """

    pf: Any
    beta: Any
    cov: Any = None
    ci95: Any = None
    share: Any = None


@dataclass(frozen=True, kw_only=True)
class DesignPoint:
    """A likeliest way to fail.

    Attributes:
        beta: Its distance from the origin of standard space, negative if the origin fails.
        x: The random inputs there.
        u: Its coordinates in standard space, in the order of the inputs.
        importance: Each input's share of the variance of the linearised margin.
        curvatures: From SORM; positive where the failure region is convex.
        pf_breitung: From SORM, as are the next two; NaN where the formula does not apply.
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
    """One failure mode of an optimised design: its `beta`, and an independent check."""

    beta: float
    target_pf: float
    pf_sampled: float
    cov: float
    ci95: tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class DesignConstraint:
    """One constraint at an optimised design, in the user's own units.

    Attributes:
        value: Of its left side.
        limit: Of its right side, which is 0 for a function.
        slack: How far it is from being broken. For an equality, minus the size of its error.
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
    """Each input's share of the `variance` of the quantity named in `of`.

    Attributes:
        first: By itself.
        total: With all its interactions.
        first_error: The standard error of `first`, as `total_error` is of `total`.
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
    """The numbers of a `Result`, which describes them. A stage of a method fills in its own."""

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

"""What is added up over samples: counts, weighted sums and the statistics of a life."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxrel_kernels.arrays import AnyArray, Scalar, bitcast, namespace

# A life's bin is the top of its bit pattern: 1024 bins to an octave, from 2**-24 to 2**104.
_BIN_SHIFT = 42
_FIRST_BIN = (1023 - 24) << 10
BINS = 128 << 10
# A histogram that is being filled has three more bins.
ZERO_BIN, INFINITE_BIN, UNUSED_BIN = BINS, BINS + 1, BINS + 2

# For each sum, by its name in `Sums` or `LifeSums`: what each sample adds, or a list for each flag.
Terms: TypeAlias = dict[str, list[AnyArray]]


class Observed(NamedTuple):
    """What some samples showed. At most one of `life` and `weight` is given."""

    flags: Sequence[AnyArray]
    life: AnyArray | None = None
    weight: AnyArray | None = None


class LifeSums(NamedTuple):
    """Sums over the lives that are neither zero nor infinite, and counts of those that are.

    They are of the ratio r of each life to a typical one, which keeps the variance free of
    cancellation. `excess` is r - 1, and `log` is ln r.
    """

    excess: AnyArray
    excess_squared: AnyArray
    log: AnyArray
    log_squared: AnyArray
    shortest: AnyArray
    longest: AnyArray
    histogram: AnyArray
    zero: AnyArray
    infinite: AnyArray


class Sums(NamedTuple):
    """`counts` has one entry for each flag. With weights, so have `weights` and their `squares`."""

    counts: AnyArray
    weights: AnyArray | None = None
    squares: AnyArray | None = None
    life: LifeSums | None = None


def joining(name: str, *like: object) -> Callable[[AnyArray, AnyArray], AnyArray]:
    """How two parts of the sum of this name are put together."""
    xp = namespace(*like)
    return {"shortest": xp.minimum, "longest": xp.maximum}.get(name, xp.add)


def neutral(name: str) -> float:
    """The sum of this name over no samples."""
    return {"shortest": np.inf, "longest": -np.inf}.get(name, 0)


def added(first: Sums | None, second: Sums) -> Sums:
    """On the host, where counts become int64, which no run can overflow."""

    def join(name: str, old: AnyArray | None, new: AnyArray) -> AnyArray:
        wide = new.astype(np.int64) if new.dtype.kind == "u" else new
        return wide if old is None else joining(name)(old, wide)

    def fields(old: tuple | None, new: Sums | LifeSums) -> dict[str, AnyArray]:
        arrays = {k: v for k, v in new._asdict().items() if v is not None and k != "life"}
        return {k: join(k, getattr(old, k, None), v) for k, v in arrays.items()}

    life = second.life and LifeSums(**fields(first and first.life, second.life))
    return Sums(**fields(first, second), life=life)


def bin_edges() -> np.ndarray:
    return ((np.arange(BINS + 1, dtype=np.int64) + _FIRST_BIN) << _BIN_SHIFT).view(np.float64)


def bins(life: AnyArray, live: AnyArray) -> AnyArray:
    """The bin of each life. Samples that are not `live` only fill up a chunk."""
    xp = namespace(life)
    inner = xp.clip((bitcast(life, np.int64) >> _BIN_SHIFT) - _FIRST_BIN, 0, BINS - 1)
    index = xp.where(life > 0, xp.where(life < np.inf, inner, INFINITE_BIN), ZERO_BIN)
    return xp.where(live, index, UNUSED_BIN).astype(np.int32)


def terms(
    seen: Observed, live: AnyArray, typical_life: Scalar, log: Callable[[AnyArray], AnyArray]
) -> Terms:
    """What each sample adds to each sum."""
    xp = namespace(live, *seen.flags)
    flags = [flag & live for flag in seen.flags]
    found: Terms = {"counts": [flag.astype(np.uint64) for flag in flags]}
    if seen.weight is not None:
        found["weights"] = [xp.where(flag, seen.weight, 0.0) for flag in flags]
        found["squares"] = [weight**2 for weight in found["weights"]]
    if seen.life is not None:
        usable = live & (seen.life > 0) & (seen.life < np.inf)
        ratio = xp.where(usable, seen.life * xp.reciprocal(typical_life), 1.0)
        logarithm = log(ratio)
        found |= {"excess": [ratio - 1], "excess_squared": [(ratio - 1) ** 2]}
        found |= {"log": [logarithm], "log_squared": [logarithm**2]}
        for name in ("shortest", "longest"):
            found[name] = [xp.where(usable, seen.life, neutral(name))]
    return found


def totalled(parts: Terms, histogram: AnyArray | None) -> Sums:
    """Terms, or partial sums of them, reduced to whole sums."""
    totals = {}
    for name, arrays in parts.items():
        xp = namespace(*arrays)
        reduce = {"shortest": xp.min, "longest": xp.max}.get(name, xp.sum)
        totals[name] = reduce(xp.stack(arrays).reshape(len(arrays), -1), axis=1)
    if histogram is None:
        return Sums(**totals)
    counts = totals.pop("counts")
    life = LifeSums(
        **{name: total[0] for name, total in totals.items()},
        histogram=histogram[:BINS],
        zero=histogram[ZERO_BIN],
        infinite=histogram[INFINITE_BIN],
    )
    return Sums(counts, life=life)


def summed(seen: Observed, typical_life: float) -> Sums:
    """The sums over samples that are at hand in NumPy. `tally` is the fused kernel's way."""
    live, histogram = np.ones(len(seen.flags[0]), bool), None
    if seen.life is not None:
        histogram = np.bincount(bins(seen.life, live), minlength=UNUSED_BIN + 1)
    with np.errstate(over="ignore", invalid="ignore"):
        return totalled(terms(seen, live, typical_life, np.log), histogram)

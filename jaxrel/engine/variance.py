"""Estimates by sampling how much each input contributes to the variance of one quantity."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import AnalysisError
from jaxrel.core.model import Inputs
from jaxrel.core.outcome import Outcome
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.evaluators import stages
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel.engine.evaluators.limit_state import LimitState
from jaxrel.engine.evaluators.outcomes import OutcomeNames, margins_of, named_outputs, normalised
from jaxrel.engine.samplers import Plain
from jaxrel.engine.streams import Stream
from jaxrel.runtime import stream
from jaxrel.runtime.stream import Batch
from jaxrel_kernels.arrays import AnyArray, namespace
from jaxrel_kernels.compiling.fences import kept
from jaxrel_kernels.random.generator import Key, Noise
from jaxrel_kernels.reliability.variance_shares import Shares, shares_of, terms

MARGIN, LOG_LIFE = "margin", "log10_life"
LEAST_GROUPS = 32  # the scatter between groups of samples gives the errors
_MOST_IN_GROUP, _ELEMENTS = 2**11, 2**21  # samples in a group, and values in memory at once
_GROUPS_A_CALL = 8
_STREAMS = Stream.SOBOL_FIRST, Stream.SOBOL_SECOND
# With up to this many inputs, each mixed sample is traced separately so that common work is shared.
_WRITTEN_OUT = 8


def quantity(outcome: Outcome, names: OutcomeNames, of: str) -> AnyArray:
    named = named_outputs(outcome)
    if of in named:
        return named[of]
    if of == LOG_LIFE:
        return namespace(outcome.life).log10(outcome.life)
    return names.system_margin(margins_of(outcome))


def _mixed(a: Inputs, b: Inputs) -> list[Inputs]:
    return [a, b, *({**a, name: b[name]} for name in a)]


def _group_means(
    fixed: tuple[LimitState, tuple[Key, Key], Array],
    starts: Array,
    *,
    of: str,
    count: int,
    on_gpu: bool,
) -> Array:
    """Return the means of the estimator's terms, for the group that begins at each of `starts`."""
    limit, keys, centre = fixed

    def one(limit: LimitState, noises: list[list[Noise]]) -> Array:
        def value(inputs: Inputs) -> Array:
            return jnp.asarray(quantity(limit.at(inputs), limit.names, of)).reshape(())

        a, b = map(limit.joint.place, noises)
        if len(a) <= _WRITTEN_OUT:
            return jnp.stack([value(inputs) for inputs in _mixed(a, b)])

        def mixture(taken: Array) -> Array:
            return value({k: jnp.where(own, b[k], a[k]) for k, own in zip(a, taken, strict=True)})

        return jax.vmap(mixture)(
            jnp.vstack([jnp.zeros(len(a)), jnp.ones(len(a)), jnp.eye(len(a))]) > 0
        )

    def group(start: Array) -> Array:
        index = start + jnp.arange(count, dtype=start.dtype)
        noises = [Plain().noise(limit.joint, key, index, jnp.float64, on_gpu) for key in keys]
        values = kept(limit.over_samples(one, on_gpu)(limit, kept(noises)))
        return jnp.asarray(terms(values - centre)).mean(axis=-1)

    return jax.vmap(group)(starts) if on_gpu else jax.lax.map(group, starts)


def _in_jax(
    analysis: Analysis, evaluator: JaxFunction, of: str, count: int, groups: int, centre: float
) -> Iterator[Any]:
    runs = groups * count * (len(analysis.joint.distributions) + 2)
    runner, keys = evaluator.runner_for(runs), tuple(map(analysis.key, _STREAMS))
    runner = runner if runner.on_gpu else runner.host
    starts = np.arange(groups, dtype=np.uint64) * np.uint64(count)
    options: dict[str, Any] = {"of": of, "count": count, "on_gpu": runner.on_gpu}
    return runner.pieces(
        _group_means, (evaluator.limit, keys, centre), starts, size=_GROUPS_A_CALL, **options
    )


def _in_python(
    analysis: Analysis, of: str, count: int, groups: int, centre: float
) -> Iterator[np.ndarray]:
    evaluator, runner = analysis.evaluator, analysis.runner
    keys = map(analysis.key, _STREAMS)
    draws = [stages.drawing(evaluator.joint, Plain(), key, runner, count) for key in keys]

    def value(inputs: Inputs, row: int) -> float:
        own = {name: np.copy(column[row])[()] for name, column in inputs.items()}
        try:
            returned = analysis.subject.function(**analysis.joint.fixed, **own)
        except (ArithmeticError, ValueError):  # Python raises these where NumPy would give NaN
            return math.nan
        return float(np.reshape(quantity(normalised(returned, np), evaluator.names, of), ()))

    for start in range(0, groups * count, count):
        a, b = (draw(Batch(start, count)).inputs for draw in draws)
        values = [[value(inputs, row) for row in range(count)] for inputs in _mixed(a, b)]
        yield np.asarray(terms(np.array(values) - centre)).mean(axis=-1)[None]


def sampled_shares(analysis: Analysis, of: str, samples: int) -> tuple[Shares, int]:
    """Return the variance shares and the number of samples used.

    That number is close to `samples`, unless the time runs out.
    """
    evaluator, each = analysis.evaluator, len(analysis.joint.distributions) + 2
    width = analysis.joint.dimension
    if isinstance(evaluator, JaxFunction):
        width = max(width, evaluator.limit.program.code.width)
    most = min(samples / LEAST_GROUPS, _MOST_IN_GROUP, _ELEMENTS / (each * width))
    count = 2 ** int(math.log2(max(most, 1)))
    groups = max(samples // count // _GROUPS_A_CALL * _GROUPS_A_CALL, LEAST_GROUPS)
    # Subtract a central value, because a mean much larger than the scatter would cause rounding
    # errors in the first-order indices.
    centre = float(np.reshape(quantity(evaluator.mean_outcome(), evaluator.names, of), ()))
    found = []
    with np.errstate(all="ignore"), stream.progress() as show:
        centre = centre if math.isfinite(centre) else 0.0
        if isinstance(evaluator, JaxFunction):
            pieces = _in_jax(analysis, evaluator, of, count, groups, centre)
        else:
            pieces = _in_python(analysis, of, count, groups, centre)
        for piece in pieces:
            found += list(piece)
            show(len(found) / groups, f"{len(found) * count:,} samples")
            if analysis.budget.out_of_time and len(found) >= _GROUPS_A_CALL:
                break
        shares = shares_of(means := np.array(found[:groups]))
    if not np.isfinite(means).all():
        raise AnalysisError(
            f"{of} is infinite or NaN for some input values, so it has no variance. Choose "
            "another quantity with `of`, or truncate the input distributions."
        )
    if not shares.variance > 0:
        raise AnalysisError(
            f"{of} does not vary with the random inputs. Choose another quantity with `of`."
        )
    return shares._replace(mean=shares.mean + centre), len(means) * count

"""Runs a model at fixed points, to identify it or to compare float32 with float64."""

import jax
import numpy as np

from jaxrel.core.findings import Findings, warning
from jaxrel.core.summary import percent
from jaxrel.engine import streams
from jaxrel.engine.evaluators.evaluator import Evaluator
from jaxrel.engine.evaluators.flags import Flags
from jaxrel.engine.evaluators.jax_function import JaxFunction
from jaxrel.engine.evaluators.launches import Demand
from jaxrel.engine.samplers import Plain
from jaxrel.probability.joint import Joint
from jaxrel_kernels.reliability import sums
from jaxrel_kernels.reliability.sums import Sums

_IDENTITY_POINTS, _IDENTITY_SPREAD = 64, 2.5  # part of the checkpoint format
_BLACK_BOX_POINTS = 8
_PILOT, _PILOT_COST = 4096, 2e8  # the most samples, and operations (a hundredth of a second)
_PILOT_SPREAD = 1.5  # wider than the inputs, so that the points come closer to failure
_NEAREST = 0.25  # only this share of the margins, those nearest to failure, is compared
_TYPICAL = 0.9  # this quantile of the errors is used, so that one outlier does not decide
_ALLOWED = 1e-3  # far smaller than any sampling error that a user asks for


def _points(evaluator: Evaluator, count: int, spread: float) -> np.ndarray:
    # NumPy promises that this generator never changes, and old checkpoints rely on it.
    return np.random.RandomState(0).standard_normal((count, evaluator.joint.dimension)) * spread


def identity(evaluator: Evaluator, joint: Joint, seed: int, precision: str) -> dict[str, object]:
    """Return the values that identify the study of a checkpoint.

    The keys and their order are part of the checkpoint format. The model is identified by its
    outputs instead of its code, so that a new release still accepts older checkpoints.
    """
    names = evaluator.names
    random = {f"{k} {type(v).__name__} {v.count}": v for k, v in joint.distributions.items()}
    found: dict[str, object] = {
        "seed": np.uint64(seed),
        "precision": precision,
        "order": list(random),
        "layout": repr((names.modes, names.has_life, names.events)),
    }
    if not names.is_series:
        found["system"] = repr(names.system)
    for name, value in {**random, **joint.fixed}.items():
        found |= {f"input {name} {k}": leaf for k, leaf in enumerate(jax.tree.leaves(value))}
    found["correlation"] = np.zeros(0) if joint.factor is None else joint.factor
    found |= {f"output {name}": value for name, value in evaluator.at_mean().outputs.items()}
    if names.modes and isinstance(evaluator, JaxFunction):
        found["margins"] = evaluator.margins(_points(evaluator, _IDENTITY_POINTS, _IDENTITY_SPREAD))
    return found


def program(evaluator: Evaluator) -> dict[str, object]:
    """Return the traced computation and its numbers, or nothing for a black box."""
    if not isinstance(evaluator, JaxFunction):
        return {}
    own = evaluator.limit.program
    found: dict[str, object] = {"code": own.code.digest}
    found["numbers"] = repr([f"{number:.10g}" for number in np.asarray(own.numbers)])
    for k, array in enumerate(a for a in own.constants if isinstance(a, np.ndarray)):
        flat = np.nan_to_num(array.ravel().astype(float), posinf=0, neginf=0)
        found[f"constant {k}"] = np.array([np.abs(flat).sum(), flat @ np.cos(np.arange(len(flat)))])
    return found


def facts(evaluator: Evaluator, joint: Joint, seed: int) -> dict[str, object]:
    """Return the values that all processes of a run must share, under names fit for messages."""
    found: dict[str, object] = {
        "the seed": seed,
        "the kind of device": evaluator.runner.fastest[0].platform,
        "the inputs": repr(
            [(k, type(d).__name__, d.count) for k, d in joint.distributions.items()]
        ),
        "the correlations": np.zeros(0) if joint.factor is None else joint.factor,
    }
    for name, value in {**joint.distributions, **joint.fixed}.items():
        found |= {f"the input {name} #{k}": leaf for k, leaf in enumerate(jax.tree.leaves(value))}
    found["the model #names"] = repr(evaluator.names)
    found |= {f"the model #{name}": value for name, value in evaluator.at_mean().outputs.items()}
    count = _BLACK_BOX_POINTS
    if isinstance(evaluator, JaxFunction):
        program, count = evaluator.limit.program, _IDENTITY_POINTS
        numbers = [f"{number:.10g}" for number in np.asarray(program.numbers)]
        found["the model #code"] = repr((program.code.steps, program.code.operations, numbers))
        arrays = [np.abs(a) for a in program.constants if isinstance(a, np.ndarray) and a.size]
        found |= {f"the model #{k}": array.sum(dtype=float) for k, array in enumerate(arrays)}
    if evaluator.names.modes and joint.distributions:
        margins = evaluator.margins(_points(evaluator, count, _IDENTITY_SPREAD))
        found["the model #margins"] = margins
    return found


def _margin_errors(single: Evaluator, double: Evaluator, count: int) -> list[float]:
    points = _points(double, count, _PILOT_SPREAD)
    ours, exact = (e.names.system_margin(e.margins(points)) for e in (single, double))
    finite = np.isfinite(exact)
    if not finite.any():
        return []
    # Compare only the margins nearest to failure, relative to their own range.
    close = finite & (np.abs(exact) <= np.quantile(np.abs(exact[finite]), _NEAREST))
    gaps = np.nan_to_num(np.abs(ours - exact)[close] / (np.ptp(exact[close]) or 1), nan=np.inf)
    flipped = np.mean((ours <= 0) != (exact <= 0))
    return [float(np.quantile(np.minimum(gaps, 1), _TYPICAL)), float(flipped)]


def _sum_errors(single: Evaluator, double: Evaluator, count: int) -> list[float]:
    def summed(evaluator: Evaluator) -> Sums:
        key = streams.key(0, streams.Stream.PLAIN)
        counter = evaluator.counter(Plain(), key, 1.0, Demand.of_first(count))
        return sums.added(None, counter.count([*counter.jobs()])[0][0])

    ours, exact = summed(single), summed(double)
    if ours.life and exact.life:
        zero = int(ours.life.zero) - int(exact.life.zero)
        infinite = int(ours.life.infinite) - int(exact.life.infinite)
        log = float(ours.life.log) - float(exact.life.log)
        return [abs(log) / count, (abs(zero) + abs(infinite)) / count]
    ours_pf, exact_pf = (Flags.named(double.names, _weights(s)).failed for s in (ours, exact))
    return [abs(ours_pf - exact_pf) / (exact_pf or 1)]


def _weights(summed: Sums) -> list[float]:
    assert summed.weights is not None
    return summed.weights.tolist()


def float32_doubt(single: Evaluator, double: Evaluator) -> Findings:
    """Return a warning if float32 and float64 differ significantly on the same samples."""
    count, errors = int(np.clip(_PILOT_COST / double.cost, 2, _PILOT)), [0.0]
    with np.errstate(all="ignore"):
        if double.names.modes:
            errors += _margin_errors(single, double, count)
        if double.names.has_life or double.names.has_probability:
            errors += _sum_errors(single, double, min(count, double.sizes.largest))
    if max(errors) <= _ALLOWED:
        return Findings()
    return warning(
        "In a trial run, the float32 results of this model differ from the float64 results by "
        f"about {percent(min(max(errors), 1))}. This can happen when a very small constant is "
        "multiplied by a high power. Use float64, or rescale the model."
    )

"""What a model does at fixed points, to tell it from another model or from itself in float32."""

from typing import Any

import jax
import numpy as np

from jaxrel.core.summary import percent
from jaxrel.engine.evaluators.compiled import Compiled
from jaxrel.engine.evaluators.evaluator import Evaluator, least
from jaxrel.engine.sampling.samplers import Plain
from jaxrel.probability.joint import Joint
from jaxrel_kernels.random.generator import Key

_ALLOWED = 1e-3


def _affordable(model: Evaluator, most: int) -> int:
    return int(np.clip(2e8 / model.cost, 2, most))


def _points(model: Evaluator, count: int, spread: float) -> np.ndarray:
    # NumPy promises that this generator never changes, and old checkpoints rely on it.
    return np.random.RandomState(0).standard_normal((count, model.joint.dimension)) * spread


def identity(
    model: Evaluator, joint: Joint, at_mean: dict[str, Any], seed: int, precision: str
) -> dict[str, Any]:
    """Behaviour stands for the model's code, so that a new release still knows its checkpoints."""
    laws = {f"{name} {type(law).__name__} {law.count}": law for name, law in joint.laws.items()}
    found = {
        "seed": np.uint64(seed),
        "precision": precision,
        "order": list(laws),
        "layout": repr(tuple(model.layout[:3])),
    }
    found |= {
        f"input {name} {k}": leaf
        for name, v in (laws | joint.fixed).items()
        for k, leaf in enumerate(jax.tree.leaves(v))
    }
    found |= {"correlation": np.zeros(0) if joint.factor is None else joint.factor}
    found |= {f"output {name}": value for name, value in at_mean.items()}
    if model.layout.modes and isinstance(model, Compiled):
        found["margins"] = model.margins(_points(model, 64, 2.5))
    return found


def float32_doubt(single: Evaluator, double: Evaluator) -> str | None:
    """How far float32 is from float64 on the same samples, if that is far enough to matter."""
    errors = [0.0]
    with np.errstate(all="ignore"):
        if double.layout.modes:
            points = _points(double, _affordable(double, 4096), 1.5)
            ours, exact = (least(model.margins(points)) for model in (single, double))
            finite = np.isfinite(exact)
            if finite.any():
                # Only the margins nearest failure count, against their own spread.
                close = finite & (np.abs(exact) <= np.quantile(np.abs(exact[finite]), 0.25))
                gaps = np.nan_to_num(
                    np.abs(ours - exact)[close] / (np.ptp(exact[close]) or 1), nan=np.inf
                )
                errors += [
                    np.quantile(np.minimum(gaps, 1), 0.9),
                    np.mean((ours <= 0) != (exact <= 0)),
                ]
        if double.layout.life or double.layout.probability:
            count = _affordable(double, min(4096, double.largest))
            key = Key(np.uint64(0), np.uint64(0))
            a, b = (model.counter(Plain(), key, 1.0)([(0, count)])[0] for model in (single, double))
            if double.layout.life:
                errors += [abs(a["moments"][2] - b["moments"][2]) / count]
                errors += [
                    np.abs(a["histogram"].astype(int) - b["histogram"])[[0, -1]].sum() / count
                ]
            else:
                errors += [abs(a["weights"][0] - b["weights"][0]) / (b["weights"][0] or 1)]
    if max(errors) <= _ALLOWED:
        return None
    return (
        f"In float32 this model is off by about {percent(min(max(errors), 1))} on a pilot run, as "
        "when a tiny constant meets a high power. Use float64, or rescale the model."
    )

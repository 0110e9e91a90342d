"""What a model says about one sample."""

from collections import OrderedDict
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

import jax


@dataclass(frozen=True)
class Outcome:
    """What a model says about one sample, when a bare margin is not enough.

    Attributes:
        margin: The part fails where this is <= 0. A dict names several failure modes, and a
            vector has one for each element.
        life: Cycles to failure, which may be infinite. Sampling gives its distribution.
        probability: The chance of failure given these inputs, in place of a margin.
        outputs: Named numbers, reported at the mean inputs.
        events: Named conditions. Sampling gives the share of samples in which each holds.
        cautions: Conditions that make a sample doubtful, keyed by the warning to give.
        details: Named arrays that a `Model` reads back for its plots. They are not reported.
    """

    margin: Any = None
    _: KW_ONLY
    life: Any = None
    probability: Any = None
    outputs: Mapping[str, Any] = field(default_factory=dict)
    events: Mapping[str, Any] = field(default_factory=dict)
    cautions: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)


def _flatten(outcome: Outcome) -> tuple[list[object], None]:
    # JAX sorts a plain dict's keys; users expect their own order.
    values = (getattr(outcome, f.name) for f in fields(Outcome))
    return [OrderedDict(v) if isinstance(v, Mapping) else v for v in values], None


def _unflatten(_: None, values: Iterable[Any]) -> Outcome:
    return Outcome(**{f.name: value for f, value in zip(fields(Outcome), values, strict=True)})


jax.tree_util.register_pytree_node(Outcome, _flatten, _unflatten)

"""What a model returns for one sample."""

from collections import OrderedDict
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

import jax


@dataclass(frozen=True)
class Outcome:
    """What a model returns for one sample, when it has more to report than a margin.

    Args:
        margin: The value of the limit state function. The part fails if the margin is 0 or less. A
            dict gives a margin for each named failure mode. In a vector, each element is a failure
            mode.
        life: The number of cycles to failure, which may be infinite. Sampling gives the
            distribution of the life.
        probability: The probability of failure given these inputs. Return it instead of a margin.
            If there is a margin too, the probability is 1 wherever that margin is 0 or less.
        outputs: Numbers by name. The result reports their values at the mean inputs.
        events: True or false conditions by name. Sampling gives the fraction of samples in which
            each condition is true.
        cautions: Conditions under which a sample may be invalid. The key of each condition is the
            text of the warning to give.
        details: Arrays by name, which a `Model` reads back for its plots. They are not reported.

    Examples:
        >>> import jaxrel as jr
        >>> def rod(force, area):
        ...     stress = force / area
        ...     return jr.Outcome(200 - stress, outputs={"stress": stress})
        >>> result = jr.form(jr.Problem(rod, {"force": jr.Normal(1e4, 1e3), "area": 65.0}))
        >>> print(f"{result.beta:.2f} {result.at_mean['stress']:.1f}")
        3.00 153.8
    """

    margin: Any = None
    _: KW_ONLY
    life: Any = None
    probability: Any = None
    outputs: Mapping[str, Any] = field(default_factory=dict)
    events: Mapping[str, Any] = field(default_factory=dict)
    cautions: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)


def as_probability(outcome: Outcome, xp: Any) -> Outcome:
    """Fold the margin of an outcome into its probability. `xp` is `numpy` or `jax.numpy`."""
    if outcome.margin is None:
        return outcome
    # The product keeps a NaN of the margin.
    chance = xp.where(outcome.margin > 0, outcome.probability, xp.sign(outcome.margin) * 0 + 1)
    return replace(outcome, margin=None, probability=chance)


def _flatten(outcome: Outcome) -> tuple[list[object], None]:
    # JAX sorts a plain dict's keys; users expect their own order.
    values = (getattr(outcome, f.name) for f in fields(Outcome))
    return [OrderedDict(v) if isinstance(v, Mapping) else v for v in values], None


def _unflatten(_: None, values: Iterable[Any]) -> Outcome:
    return Outcome(**{f.name: value for f, value in zip(fields(Outcome), values, strict=True)})


jax.tree_util.register_pytree_node(Outcome, _flatten, _unflatten)

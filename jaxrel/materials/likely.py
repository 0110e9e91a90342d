"""Values that no metal has, and that are therefore in another unit."""

from collections.abc import Mapping

from jaxrel.core.model import Inputs
from jaxrel.core.questions import ask
from jaxrel.core.summary import number

_NO_LIMIT = 1e9  # from here, a limit stands for none, as inf does


def ask_if_unlikely(x: Inputs, likely: Mapping[str, tuple[float, float, str]]) -> None:
    """`likely` has the least and the most value of each input, and its unit."""
    for name, (low, high, unit) in likely.items():
        is_unlimited = name in ("Kc", "Rm", "UTS", "fatigue_range") and x.get(name, 0) >= _NO_LIMIT
        if name in x and not is_unlimited and not low <= x[name] <= high:
            ask(
                f"{name} = {number(x[name])} is unlikely: for metals it lies from {low:g} to "
                f"{high:g}. Give it {unit if unit.startswith('as') else f'in {unit}'}."
            )

"""The methods, by their names in a study file."""

from collections.abc import Callable

from jaxrel.core.result import Result
from jaxrel.methods.monte_carlo import monte_carlo

METHODS: dict[str, Callable[..., Result]] = {"auto": monte_carlo, "monte-carlo": monte_carlo}

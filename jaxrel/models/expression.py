"""A limit state typed as a formula."""

from collections.abc import Mapping

from jax.typing import ArrayLike

from jaxrel.core.errors import InputError, at
from jaxrel.core.findings import Findings, note
from jaxrel.core.model import InputNames, Model, ModelContext
from jaxrel.core.result import Result
from jaxrel.models.formula import Formula

MAX_MODES = 100


class Expression(Model):
    """A margin `g` as text, or one for each named failure mode. Failure is g <= 0.

    >>> import jaxrel as jr
    >>> problem = jr.Problem(jr.Expression("R - 2**S"), {"R": jr.Normal(4, 1), "S": 1.0})
    >>> round(jr.monte_carlo(problem, samples=10**6).pf, 3)
    0.023
    """

    def __init__(self, g: str | Mapping[str, str]) -> None:
        texts = g if isinstance(g, Mapping) else {"g": g}
        if not 1 <= len(texts) <= MAX_MODES:
            raise InputError(f"g must name 1 to {MAX_MODES} failure modes, not {len(texts)}.")
        self._formulas = {}
        for name, text in texts.items():
            with at(name):
                self._formulas[name] = Formula(text)
                if self._formulas[name].is_comparison:
                    raise InputError("give a margin, not a comparison: R - S, not R < S.")

    def __call__(self, /, **inputs: ArrayLike) -> dict[str, ArrayLike]:
        margins = {}
        for name, formula in self._formulas.items():
            with at(name):
                margins[name] = formula(inputs)
        return margins

    def input_names(self) -> InputNames:
        used = (name for formula in self._formulas.values() for name in formula.names)
        return InputNames(list(dict.fromkeys(used)), optional=None)

    def explain(self, context: ModelContext, result: Result) -> Findings:
        unused = [name for name in context.distributions if name not in self.input_names().required]
        return note(f"g does not use {', '.join(unused)}.") if unused else Findings()

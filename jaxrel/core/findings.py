"""The warnings, notes and plots that accompany the numbers of a result."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from jaxrel.core.exhibits import Exhibit

# Some plots cost model runs, so they may be given as a function that is called on demand.
LazyExhibit: TypeAlias = Exhibit | Callable[[], Iterable[Exhibit]]


@dataclass(frozen=True)
class Findings:
    """The messages, values and plots that a model or a stage of a method adds to a result.

    `Model.explain` returns a `Findings`. Combine two of them with `+`.

    Args:
        warnings: Reasons why the result may be wrong.
        notes: Assumptions that the analysis made.
        rows: Extra lines for the printed summary, as a dict from label to text.
        details: Extra values by name. They appear at the top level of the JSON output.
        exhibits: Plots and tables.
        checks: A short list of what was assumed and checked, as a dict from topic to text. The
            summary prints this list after the main result.
        answer: A sentence that is added to the main result, such as the allowable load.

    Examples:
        >>> import jaxrel as jr
        >>> first = jr.Findings(notes=["The load is static."])
        >>> both = first + jr.Findings(warnings=["The stress is above yield."])
        >>> both.notes, both.warnings
        (['The load is static.'], ['The stress is above yield.'])
    """

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    rows: dict[str, str] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    exhibits: list[LazyExhibit] = field(default_factory=list)
    checks: dict[str, str] = field(default_factory=dict)
    answer: str = ""

    def __add__(self, later: "Findings") -> "Findings":
        return Findings(
            list(dict.fromkeys([*self.warnings, *later.warnings])),
            list(dict.fromkeys([*self.notes, *later.notes])),
            self.rows | later.rows,
            self.details | later.details,
            [*self.exhibits, *later.exhibits],
            self.checks | later.checks,
            later.answer or self.answer,
        )


def warning(text: str) -> Findings:
    return Findings(warnings=[text])


def note(text: str) -> Findings:
    return Findings(notes=[text])

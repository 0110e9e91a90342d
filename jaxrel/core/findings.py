"""What is said about an answer, beside its figures."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from jaxrel.core.exhibits import Exhibit

# Some plots cost model runs, so a function may stand for them until they are asked for.
LazyExhibit: TypeAlias = Exhibit | Callable[[], Iterable[Exhibit]]


@dataclass(frozen=True)
class Findings:
    """What a model or a stage of a method adds to a result. Two are joined with `+`.

    Attributes:
        warnings: Reasons to doubt the answer.
        notes: What was assumed.
        rows: Further lines of the printed summary, as text by label.
        details: Further values, which stand at the top level of the JSON.
        exhibits: Plots and tables.
        checks: A short list of what was assumed and checked, by topic. It follows the answer.
        answer: A sentence that completes the answer, such as the allowable load.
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
            [*self.notes, *later.notes],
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

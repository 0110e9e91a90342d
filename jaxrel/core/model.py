"""What a built-in model may offer beyond being a function."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from jaxrel.core.exhibits import Exhibit


@dataclass
class Findings:
    """What a model adds to a result."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    exhibits: list[Exhibit | Callable[[], Iterable[Exhibit]]] = field(default_factory=list)


class Model:
    """A function of named inputs that can also check them and explain its results.

    Methods call these hooks and know nothing else about a model. `joint` is a
    `probability.joint.Joint`.
    """

    def __call__(self, /, **inputs: Any) -> Any:
        raise NotImplementedError

    def _names(self) -> tuple[list[str], list[str] | None]:
        """The required and the optional inputs. None allows any others."""
        raise NotImplementedError

    def _check(self, joint: Any) -> None:
        """Raise InputError if the inputs cannot be right."""

    def _explain(self, joint: Any, result: Any) -> Findings:
        return Findings()

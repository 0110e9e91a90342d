"""What a built-in model may offer beyond being a function."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxrel.core.exhibits import Exhibit


@dataclass
class Findings:
    """What a model adds to a result. `rows` go into the summary, and `details` into the JSON."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    rows: dict[str, str] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    exhibits: list[Exhibit | Callable[[], Iterable[Exhibit]]] = field(default_factory=list)


class Model:
    """A function of named inputs that can also check them and explain its results.

    Methods call these hooks and know nothing else about a model. `means` holds each input's mean,
    `joint` is a `probability.joint.Joint` and `runner` a `runtime.runner.Runner`.
    """

    # Outside `grad`, use finite differences of this step: where derivatives are slow to compile.
    _step: float | None = None
    _needs_float64 = False

    def __call__(self, /, **inputs: Any) -> Any:
        raise NotImplementedError

    def _names(self) -> tuple[list[str], list[str] | None]:
        """The required and the optional inputs. None allows any others."""
        raise NotImplementedError

    def _replaced(self) -> dict[str, str]:
        """Usual inputs that the model's keys rule out, and the key that does."""
        return {}

    def _hidden(self) -> dict[str, Any]:
        """Further random inputs, which the model brings itself."""
        return {}

    def _check(self, means: dict[str, Any], joint: Any) -> None:
        """Raise InputError if the inputs cannot be right."""

    def _bound(self, joint: Any, runner: Any) -> Callable[..., Any]:
        """The function to run for these inputs, after any work that all samples share."""
        return self

    def _explain(self, means: dict[str, Any], joint: Any, result: Any, runner: Any) -> Findings:
        return Findings()


class Slow(Model):
    """A model that JAX must not trace, and whose every run counts."""

    def _run_together(self, samples: Sequence[Mapping[str, Any]]) -> None:
        """Do the costly part of several samples at once, before each is called in turn."""

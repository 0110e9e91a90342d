"""A model that JAX cannot trace. Kernels make its inputs and count its answers; Python calls it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxrel.core.errors import AnalysisError, InputError
from jaxrel.core.model import Slow
from jaxrel.core.problem import Outcome
from jaxrel.core.summary import number
from jaxrel.engine.evaluators import stages
from jaxrel.engine.evaluators.evaluator import FINE_STEP, Counter, Evaluator, Sampler
from jaxrel.engine.evaluators.limit_state import Layout, named_outputs, normalised
from jaxrel.probability.joint import Joint
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.random.generator import Key

_CHUNK = 1024
_COST = 2e5  # a quick Python function, in the compiled kernels' operations
_SLOW_COST = 1e10


class BlackBox(Evaluator):
    def __init__(
        self,
        function: Callable[..., Any],
        joint: Joint,
        given: Joint,
        runner: Runner,
        step: float | None,
        model: Any,
    ) -> None:
        self._slow = model if isinstance(model, Slow) else None
        self.step = step or FINE_STEP
        self.function, self.joint, self.runner = function, joint, runner
        self.cost, self.smallest, self.largest, self.threads = _COST, 8, _CHUNK, 1
        if self._slow:
            self.cost, self.smallest = _SLOW_COST, 32
        means = runner.call(Joint.means, given)
        try:
            with np.errstate(all="ignore"):
                self._at_mean = normalised(function(**means), np)
        except (InputError, AnalysisError):
            raise
        except Exception as error:
            raise InputError(
                f"the function fails at the mean inputs ({number(means)}) with "
                f"{type(error).__name__}: {error}"
            ) from error
        self.layout = Layout.of(self._at_mean)
        self.cautions_at_mean = [text for text, held in self._at_mean.cautions.items() if held]

    def at_mean(self) -> dict[str, Any]:
        return {k: np.asarray(v)[()] for k, v in named_outputs(self._at_mean).items()}

    def _row(self, values: dict[str, Any]) -> list[Any]:
        """Margins, life, events and cautions for one sample."""
        layout = self.layout
        numbers = len(layout.modes) + layout.life + layout.probability
        try:
            returned = self.function(**values)
        except (InputError, AnalysisError):
            raise
        except (ArithmeticError, ValueError):
            # Python's way of giving NaN, as in math.sqrt(-1).
            return [np.nan] * numbers + [False] * (len(layout.events) + len(layout.cautions))
        except Exception as error:
            raise AnalysisError(
                f"the function fails at {number(values, 8)} with {type(error).__name__}: {error}"
            ) from error
        if isinstance(returned, float) and layout == (layout.modes[:1], False, (), (), False):
            return [returned]
        outcome = normalised(returned, np)
        if (set(outcome.margin), set(outcome.events)) != (set(layout.modes), set(layout.events)):
            raise InputError("the function must name the same modes and events for every sample.")
        return [
            *(outcome.margin[name] for name in layout.modes),
            *[outcome.life] * layout.life,
            *[outcome.probability] * layout.probability,
            *(outcome.events[name] for name in layout.events),
            *(outcome.cautions.get(name, False) for name in layout.cautions),
        ]

    def _run(self, random: Mapping[str, Any]) -> Outcome:
        """The outcomes of inputs that are stacked along the first axis."""
        # Copies, since a function may change its arguments.
        samples = [
            {name: value.copy() for name, value in self.joint.fixed.items()}
            | {name: value.copy() for name, value in zip(random, row, strict=True)}
            for row in zip(*random.values(), strict=True)
        ]
        if self._slow:
            self._slow._run_together(samples)
        with np.errstate(all="ignore"):
            columns = iter(np.array([self._row(values) for values in samples], float).T)
        layout = self.layout
        return Outcome(
            {name: next(columns) for name in layout.modes},
            life=next(columns) if layout.life else None,
            probability=next(columns) if layout.probability else None,
            events={name: next(columns) for name in layout.events},
            cautions={name: next(columns) for name in layout.cautions},
        )

    def margins(self, points: np.ndarray) -> np.ndarray:
        return stages.margins(self, self._run, _CHUNK, points)

    def counter(self, sampler: Sampler, key: Key, reference: float) -> Counter:
        return stages.counter(self, self._run, _CHUNK, sampler, key, reference)

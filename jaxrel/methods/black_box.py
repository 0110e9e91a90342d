"""A model that JAX cannot trace. Kernels make its inputs and count its answers; Python calls it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.core.errors import AnalysisError, InputError
from jaxrel.core.problem import Outcome
from jaxrel.core.summary import number
from jaxrel.methods.evaluator import Counter, Evaluator, Sampler, Sums, observed
from jaxrel.methods.limit_state import Layout, named_outputs, normalised
from jaxrel.probability.joint import Joint
from jaxrel.runtime.runner import Runner
from jaxrel_kernels import tally
from jaxrel_kernels.generator import Key

_CHUNK = 1024
_COST = 2e5  # a quick Python function, in the compiled kernels' operations


def _inputs(joint: Joint, sampler: Sampler, key: Key, start: Array) -> tuple[Any, Any]:
    def one(noise: Any) -> tuple[Any, Any]:
        blocks, weight = sampler.place(noise)
        values = joint.place(blocks)
        return {name: values[name] for name in joint.laws}, weight

    index = start + np.arange(_CHUNK, dtype=np.uint64)
    return jax.vmap(one, -1)(sampler.noise(joint, key, index, np.dtype(float), False))


def _count(outcomes: Outcome, weight: Any, count: Array, reference: Array) -> Sums:
    seen = observed(outcomes, weight)
    return tally.tally(lambda _: seen, count * 0, count, reference, chunk=_CHUNK, native=False)


class BlackBox(Evaluator):
    def __init__(
        self, function: Callable[..., Any], joint: Joint, given: Joint, runner: Runner
    ) -> None:
        self.function, self.joint, self.runner = function, joint, runner
        self.cost, self.smallest, self.largest, self.threads = _COST, 8, _CHUNK, 1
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

    def at_mean(self) -> dict[str, Any]:
        return {k: np.asarray(v)[()] for k, v in named_outputs(self._at_mean).items()}

    def _row(self, values: dict[str, Any]) -> list[Any]:
        """Margins, life, events and cautions for one sample."""
        layout = self.layout
        numbers = len(layout.modes) + layout.life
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
        if isinstance(returned, float) and layout == ((*layout.modes[:1],), False, (), ()):
            return [returned]
        outcome = normalised(returned, np)
        if list(map(sorted, Layout.of(outcome)[::2])) != list(map(sorted, layout[::2])):
            raise InputError("the function must name the same modes and events for every sample.")
        return [
            *(outcome.margin[name] for name in layout.modes),
            *[outcome.life] * layout.life,
            *(outcome.events[name] for name in layout.events),
            *(outcome.cautions.get(name, False) for name in layout.cautions),
        ]

    def _run(self, random: Mapping[str, Any], which: Sequence[int]) -> np.ndarray:
        """A row for each of the samples `which`, of inputs stacked along the first axis."""
        # Copies, since a function may change its arguments.
        samples = (
            {name: value.copy() for name, value in self.joint.fixed.items()}
            | {name: column[i].copy() for name, column in random.items()}
            for i in which
        )
        with np.errstate(all="ignore"):
            return np.array([self._row(values) for values in samples], float)

    def counter(self, sampler: Sampler, key: Key, reference: float) -> Counter:
        layout = self.layout

        def count(start: int, size: int) -> Sums:
            random, weight = self.runner.call(_inputs, self.joint, sampler, key, np.uint64(start))
            columns = iter(np.pad(self._run(random, range(size)), ((0, _CHUNK - size), (0, 0))).T)
            outcomes = Outcome(
                {name: next(columns) for name in layout.modes},
                life=next(columns) if layout.life else None,
                events={name: next(columns) for name in layout.events},
                cautions={name: next(columns) for name in layout.cautions},
            )
            return self.runner.call(_count, outcomes, weight, np.uint64(size), reference)

        return count

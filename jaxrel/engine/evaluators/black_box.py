"""Evaluates a model that JAX cannot trace, by calling it in Python for each sample."""

import copy
import math

import jax
import numpy as np

from jaxrel.core.errors import AnalysisError, InputError
from jaxrel.core.model import ExternalModel, Inputs, ModelFunction
from jaxrel.core.outcome import Outcome
from jaxrel.core.summary import number
from jaxrel.core.system import System
from jaxrel.engine.evaluators.evaluator import FINE_STEP, Evaluator
from jaxrel.engine.evaluators.outcomes import Elements, OutcomeNames, normalised
from jaxrel.engine.evaluators.sizes import Sizes
from jaxrel.engine.evaluators.stages import Outcomes
from jaxrel.probability.joint import Joint
from jaxrel.runtime.runner import Runner

# Costs are given as the equivalent number of operations in a compiled kernel.
_PYTHON_COST, _PYTHON_SIZES = 2e5, Sizes(chunk=1, smallest=8, largest=1024, call=1, stage=1024)
# The smallest batch for a solver is large enough to keep an ordinary machine's workers busy.
_SOLVER_COST, _SOLVER_SIZES = 1e10, Sizes(chunk=1, smallest=32, largest=1024, call=1, stage=1024)


class BlackBox(Evaluator):
    def __init__(
        self,
        function: ModelFunction,
        system: System,
        joint: Joint,
        means: Inputs,
        runner: Runner,
        step: float | None,
        external: ExternalModel | None,
    ) -> None:
        self.joint, self.runner = joint, runner
        self._function, self._step, self._external = function, step or FINE_STEP, external
        self.cost = _SOLVER_COST if external else _PYTHON_COST
        self.sizes = _SOLVER_SIZES if external else _PYTHON_SIZES
        try:
            with np.errstate(all="ignore"), jax.default_device(runner.device):
                self._at_mean = normalised(function(**_copied(means)), np)
        except (InputError, AnalysisError):
            raise
        except Exception as error:
            raise InputError(
                f"the function fails at the mean inputs ({number(means)}) with "
                f"{type(error).__name__}: {error}"
            ) from error
        self.names = names = OutcomeNames.of(self._at_mean, system)
        self._is_bare_margin = names == OutcomeNames.of(Outcome(dict.fromkeys(names.modes[:1])))

    @property
    def step(self) -> float:
        return self._step

    def mean_outcome(self) -> Outcome:
        return self._at_mean

    def outcomes(self, samples: float, threads: int) -> Outcomes:
        return self._stacked

    def _one(self, values: Inputs) -> Outcome:
        names = self.names
        try:
            returned = self._function(**values)
        except (InputError, AnalysisError):
            raise
        except (ArithmeticError, ValueError):
            # Python raises these in place of NaN, as in math.sqrt(-1).
            margins = jax.tree.map(lambda g: g * math.nan, self._at_mean.margin)
            events = dict.fromkeys(names.events, 0)
            return Outcome(margins, life=math.nan, probability=math.nan, events=events)
        except Exception as error:
            raise AnalysisError(
                f"the function fails at {number(values, 8)} with {type(error).__name__}: {error}"
            ) from error
        if isinstance(returned, float) and self._is_bare_margin:  # a fast path for the usual case
            return Outcome(dict.fromkeys(names.modes, returned))
        outcome = normalised(returned, np)
        own = OutcomeNames.of(outcome)
        if set(own.modes) != set(names.modes) or set(own.events) != set(names.events):
            raise InputError(
                "the function must return the same modes and events, with the same names, for "
                "every sample."
            )
        return outcome

    def _stacked(self, random: Inputs) -> Outcome:
        rows = zip(*random.values(), strict=True)
        samples = [_copied({**self.joint.fixed, **dict(zip(random, r, strict=True))}) for r in rows]
        if self._external:
            self._external.run_together(samples)
        with np.errstate(all="ignore"), jax.default_device(self.runner.device):
            each = [self._one(values) for values in samples]
        names, first, details = self.names, self._at_mean, self._at_mean.details

        def column(values: list[object]) -> np.ndarray:
            return np.array(values, float)

        def margin(name: str) -> np.ndarray | Elements:
            found = column([outcome.margin[name] for outcome in each])
            return Elements(found[:, 0]) if isinstance(first.margin[name], Elements) else found

        def detail(name: str) -> np.ndarray:
            missing = np.full(np.shape(details[name]), np.nan)
            return column([outcome.details.get(name, missing) for outcome in each])

        return Outcome(
            {name: margin(name) for name in first.margin},
            life=column([o.life for o in each]) if names.has_life else None,
            probability=column([o.probability for o in each]) if names.has_probability else None,
            events={name: column([o.events[name] for o in each]) for name in names.events},
            cautions={k: column([o.cautions.get(k, 0) for o in each]) for k in names.cautions},
            details={name: detail(name) for name in details},
        )


def _copied(values: Inputs) -> Inputs:
    """Copy the arrays, because the user's function may modify its arguments."""
    return {k: copy.copy(v) if isinstance(v, np.ndarray) else v for k, v in values.items()}

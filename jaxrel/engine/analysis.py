"""One run of a method: its model, seed, budget, warnings and cost."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypedDict, Unpack

import jax
import numpy as np
from scipy.special import ndtri

from jaxrel.core.checks import is_traced, numbers, require, whole
from jaxrel.core.errors import AnalysisError, InputError, choose
from jaxrel.core.model import Findings, Model, Slow
from jaxrel.core.problem import Problem
from jaxrel.core.result import Result
from jaxrel.engine.evaluators import heavy, probes
from jaxrel.engine.evaluators.black_box import BlackBox
from jaxrel.engine.evaluators.compiled import Compiled
from jaxrel.engine.evaluators.evaluator import Evaluator
from jaxrel.engine.evaluators.limit_state import LimitState, with_margin
from jaxrel.probability.families import Normal
from jaxrel.probability.joint import Joint
from jaxrel.runtime import devices, hosts
from jaxrel.runtime.checkpoint import Checkpoint
from jaxrel.runtime.precision import concrete, float64, transforming
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.random.generator import Key

MAX_SAMPLES = 10**15


class Settings(TypedDict, total=False):
    """The keywords that every method takes.

    Attributes:
        seed: Random numbers depend on this alone. 0 by default.
        max_evaluations: A budget of model runs.
        max_seconds: A budget of time.
        precision: `float64`, the default, or `float32` for plain and importance sampling.
        device: `auto`, `cpu` or `gpu`.
        threads: CPU threads; every core by default. No result depends on it.
        checkpoint: A file in which plain and importance sampling save their progress every few
            seconds, and from which they resume.
    """

    seed: int
    max_evaluations: int | None
    max_seconds: float | None
    precision: str
    device: str
    threads: int | None
    checkpoint: str | os.PathLike[str] | None


class Analysis:
    def __init__(
        self,
        problem: Problem,
        *,
        seed: int = 0,
        device: str = "auto",
        threads: int | None = None,
        precision: str = "float64",
        max_evaluations: int | None = None,
        max_seconds: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError("give a Problem first, as in jaxrel.Problem(function, inputs).")
        self.problem, self.seed = problem, whole("seed", seed, 0, 2**64 - 1)
        self.precision = choose("precision", precision, ("float64", "float32"))
        self.runner = Runner(device, threads)
        self.found, self.status, self.evaluations = Findings(), "ok", 0
        self._most, self._deadline = math.inf, math.inf
        if max_evaluations is not None:
            self._most = whole("max_evaluations", max_evaluations, 1, MAX_SAMPLES)
        if max_seconds is not None:
            require(numbers("max_seconds", max_seconds) > 0, "max_seconds must be above 0.")
            self._deadline = time.monotonic() + max_seconds
        hidden = problem.function._hidden() if isinstance(problem.function, Model) else {}
        self.joint = Joint.of({**problem.inputs, **hidden}, problem.correlation)
        self.traced = transforming()
        self._given, self._function = self.joint, problem.function
        if isinstance(problem.function, Model):
            with concrete():
                if not is_traced(self.joint):
                    self._means = self.runner.call(Joint.means, self.joint)
                    problem.function._check(self._means, self.joint)
                self._function = problem.function._bound(self.joint, self.runner)
        self.model = self.sampled = self._evaluator(self._function, self.precision)
        self.at_mean, self.checkpoint = self.model.at_mean(), None
        if self.traced:
            return
        if hosts.count() > 1:
            require(
                max_seconds is None, "several processes cannot share max_seconds. Give samples."
            )
            require(
                not isinstance(problem.function, Slow),
                "give an external model an executor, not several processes.",
            )
        if device == "auto" and devices.has_unused_card():
            self.found.notes.append(f"This JAX cannot use the machine's GPU. {devices.GPU_REMEDY}")
        exact = (
            self._evaluator(self._function, "float64")
            if self.precision == "float32"
            else self.model
        )
        if (
            exact is not self.model
            and self.joint.laws
            and (doubt := probes.float32_doubt(self.model, exact))
        ):
            self.warn(doubt)
        if checkpoint is not None:
            require(isinstance(checkpoint, str | os.PathLike), "checkpoint must be a file's name.")
            self.checkpoint = Checkpoint(
                checkpoint,
                probes.identity(exact, self.joint, exact.at_mean(), self.seed, self.precision),
            )

    def need_margin(self) -> None:
        """Make `model` a float64 margin. `sampled` keeps the precision that was asked for."""
        function, layout = self._function, self.model.layout
        if layout.probability:
            name = next(
                n for n in ("U" + "_" * k for k in range(99)) if n not in self.problem.inputs
            )
            self.joint = replace(self.joint, laws=self.joint.laws | {name: Normal(0.0, 1.0)})
            function = with_margin(function, name)
            self.model = self.sampled = self._evaluator(function, self.precision)
            self.found.notes.append(
                f"The model gives a probability p, so the margin is {name} - ndtri(p), with a "
                f"standard normal {name} for the chance within the part."
            )
        elif not layout.modes:
            raise InputError(
                "this method needs a margin, but the model gives none. For a life, give `cycles`."
            )
        if self.precision != "float64" and self.model is self.sampled:
            self.model = self._evaluator(function, "float64")

    def _evaluator(self, function: Any, precision: str) -> Evaluator:
        problem, joint = self.problem, self.joint
        if joint.needs_set_up:
            joint = self.runner.call(Joint.for_sampling, joint)
        refusal, step = None, problem.step
        if isinstance(problem.function, Model):
            step = step or problem.function._step
            if problem.function._needs_float64 and precision != "float64":
                self.found.notes.append("This model always computes in float64.")
                precision = self.precision = "float64"
        if not problem.black_box and not isinstance(problem.function, Slow):
            try:
                arguments = function, joint, problem.fast_math, precision
                limit, layout = LimitState.trace(*arguments)
            except (InputError, AnalysisError):
                raise
            except Exception as error:
                if isinstance(problem.function, Model):
                    raise
                refusal = f"{type(error).__name__}: {str(error).strip().splitlines()[0][:120]}"
            else:
                if not isinstance(problem.function, Model):
                    _require_repeatable(limit, LimitState.trace(*arguments)[0])
                kind = heavy.Heavy if heavy.suits(limit, self.runner) else Compiled
                return kind(limit, layout, self.joint, self.runner, step)
        remedy = "use jax.numpy in place of numpy or math, and jnp.where in place of if"
        if self.traced:
            raise InputError(f"inside jit, grad or vmap, JAX must trace the function: {remedy}.")
        self.precision = "float64"
        model = BlackBox(function, joint, self.joint, self.runner, step, problem.function)
        if refusal:
            self.warn(
                f"JAX cannot trace the function ({refusal}), so it ran in Python, one sample at "
                f"a time. For full speed and exact gradients, {remedy}. To keep it as it is, set "
                "black_box to true."
            )
        return model

    def key(self, stream: int) -> Key:
        return Key(np.uint64(self.seed), np.uint64(stream))

    def warn(self, warning: str) -> None:
        if warning not in self.found.warnings:
            self.found.warnings.append(warning)

    @property
    def has_budget(self) -> bool:
        return min(self._most, self._deadline) < math.inf

    @property
    def left(self) -> float:
        """The evaluations that the budget still allows."""
        return max(self._most - self.evaluations, 0)

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() > self._deadline

    def affords(self, evaluations: float) -> bool:
        return evaluations <= self.left and not self.out_of_time

    def is_cheap(self, evaluations: float) -> bool:
        """Whether these would take about a second, and so need not be asked for."""
        quick = isinstance(self.model, Compiled) and self.model.cost * evaluations < 2e10
        return quick and self.affords(4 * evaluations)

    def random(self, stream: int) -> np.random.Generator:
        """For pilots and starts, which are drawn on the host."""
        return np.random.default_rng([self.seed, stream])

    @contextmanager
    def share(self, part: float, seconds: float | None = None) -> Iterator[None]:
        """Allow one stage only a part of the budget that is left."""
        most, deadline, now = self._most, self._deadline, time.monotonic()
        self._most = self.evaluations + np.floor(part * self.left)
        self._deadline = now + (seconds or part) * (deadline - now)
        try:
            yield
        finally:
            self._most, self._deadline = most, deadline

    def result(self, method: str, **fields: Any) -> Result:
        found = self.found
        if self.checkpoint and method not in ("monte-carlo", "importance-sampling"):
            self.warn("Only plain and importance sampling save checkpoints; this run did not.")
        result = Result(
            method=method,
            status=self.status,
            at_mean=self.at_mean,
            warnings=found.warnings,
            notes=found.notes,
            details=found.details,
            _rows=found.rows,
            _exhibits=found.exhibits,
            evaluations=self.evaluations,
            device=self.runner.device_name,
            precision=self.precision,
            **fields,
        )
        if isinstance(self.problem.function, Model) and not self.traced:
            more = self.problem.function._explain(self._means, self._given, result, self.runner)
            found.warnings += more.warnings
            found.notes += more.notes
            found.rows |= more.rows
            found.details |= more.details
            found.exhibits[:0] = more.exhibits
        return replace(result, seconds=self.runner.seconds())

    def evaluated(self) -> Result:
        """The result where nothing is random."""
        self.evaluations += 1
        margins = [self.at_mean[name] for name in self.model.layout.modes]
        if not self.traced:
            self.found.warnings += [
                text[0].upper() + text[1:] for text in self.model.cautions_at_mean
            ]
        if self.model.layout.probability and (self.traced or 0 <= self.at_mean["pf"] <= 1):
            return self.result("evaluation", pf=self.at_mean["pf"], beta=index(self.at_mean["pf"]))
        if self.model.layout.probability:
            raise AnalysisError(f"the model gives a probability of {self.at_mean['pf']}. Check it.")
        if self.traced:
            return self.result("evaluation")
        undefined = [name for name, value in self.at_mean.items() if np.isnan(value).any()]
        if undefined:
            raise AnalysisError(
                f"the model gives NaN for {', '.join(undefined)}. Check its inputs."
            )
        if not margins:
            return self.result("evaluation")
        failed = min(margins) <= 0
        self.found.notes.append(f"No input is random: the part {'fails' if failed else 'holds'}.")
        return self.result("evaluation", pf=float(failed), beta=-math.inf if failed else math.inf)


def index(pf: Any) -> Any:
    """The reliability index of a probability."""
    return -jax.scipy.special.ndtri(pf) if is_traced(pf) else float(-ndtri(pf)) + 0.0


def _require_repeatable(first: LimitState, second: LimitState) -> None:
    pairs = zip(first.consts, second.consts, strict=False)
    same = (is_traced(a) or np.asarray(a).tobytes() == np.asarray(b).tobytes() for a, b in pairs)
    if first.program.numbers != second.program.numbers or not all(same):
        raise InputError(
            "the function changes from call to call, as when it draws random numbers of its own. "
            "Make each of those an input with a distribution."
        )


@contextmanager
def analysing(problem: Problem, **settings: Unpack[Settings]) -> Iterator[Analysis]:
    with float64():
        yield Analysis(problem, **settings)

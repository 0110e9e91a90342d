"""The interface of a model that is more than a function. docs/contributing.md has an example."""

import inspect
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from jax.typing import ArrayLike

from jaxrel.core.errors import Question
from jaxrel.core.findings import Findings
from jaxrel.core.outcome import Outcome
from jaxrel.core.result import Result

T = TypeVar("T")
# Values by name. Each is a number or an array: NumPy on the host, and JAX inside a kernel.
Inputs: TypeAlias = Mapping[str, Any]
Returned: TypeAlias = Outcome | ArrayLike | Mapping[str, ArrayLike]
ModelFunction: TypeAlias = Callable[..., Returned]


@dataclass(frozen=True)
class InputNames:
    """The names of the inputs that a model takes. A `Problem` checks its inputs against them.

    Args:
        required: The inputs that must be given.
        optional: The inputs that may be given. None allows any other name.
        replaced: Inputs that the model usually takes, but that its current settings exclude. Each
            name maps to the name of what replaces it.

    Examples:
        >>> import jaxrel as jr
        >>> names = jr.InputNames.of(lambda R, S, factor=1.0: R - factor * S)
        >>> names.required, names.optional
        (['R', 'S'], ['factor'])
    """

    required: Sequence[str]
    optional: Sequence[str] | None = ()
    replaced: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, function: ModelFunction) -> "InputNames":
        """Read the input names from the signature of `function`."""
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):  # as for a function written in C
            return cls([], None)
        named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        required = [p.name for p in named if p.default is p.empty]
        if any(p.kind == p.VAR_KEYWORD for p in parameters):
            return cls(required, None)
        return cls(required, [p.name for p in named if p.default is not p.empty])


class RandomInput(Protocol):
    """The part of `jaxrel.Distribution` that a model may use."""

    @property
    def count(self) -> int | None: ...

    @property
    def mean(self) -> ArrayLike: ...

    @property
    def std(self) -> ArrayLike: ...

    def cdf(self, x: ArrayLike, /) -> np.ndarray: ...

    def quantile(self, p: ArrayLike, /) -> np.ndarray: ...

    def from_normal(self, u: ArrayLike | Sequence[float], /) -> np.ndarray: ...


class KernelRunner(Protocol):
    """Runs JAX functions on the device of the analysis, and compiles them if that saves time.

    Positional arguments are pytrees of arrays. Keyword arguments are static, so each new value
    creates a new kernel.
    """

    on_gpu: bool
    threads: int

    @property
    def host(self) -> "KernelRunner":
        """The runner on the CPU, for work that is not worth sending to a GPU."""

    def call(self, kernel: Callable[..., T], *arguments: object, **static: Any) -> T:
        """`kernel(*arguments, **static)`, with NumPy arrays in its result."""

    def rows(
        self, kernel: Callable[..., T], fixed: object, *arrays: object, size: int, **static: Any
    ) -> T:
        """Apply `kernel(fixed, *arrays, **static)` to any number of rows, `size` at a time."""

    def pieces(
        self, kernel: Callable[..., T], fixed: object, *arrays: object, size: int, **static: Any
    ) -> Iterator[T]:
        """Like `rows`, but yield the results one batch at a time."""


class Sampling(Protocol):
    def __call__(self, most: int, function: ModelFunction | None = None) -> Iterator[Outcome]:
        """Yield the outcomes of random samples for plots, in stacked batches of 1,024.

        It yields as many samples as take a second or two, up to `most`. By default it evaluates the
        model, with the kernel that the analysis has already built. If `function` is given, it
        evaluates that instead.
        """


class AtPoints(Protocol):
    def __call__(self, points: np.ndarray, function: ModelFunction | None = None) -> Outcome:
        """Return the stacked outcomes at `points`, which are rows in standard normal space.

        `function` has the same meaning as in `Sampling`.
        """


@dataclass(frozen=True)
class ModelContext:
    """The information about an analysis that is passed to the methods of a `Model`.

    The analysis creates the context, and passes it to `check`, `prepare` and `explain`.

    Attributes:
        fixed: The inputs that are plain numbers or arrays, by name.
        distributions: The random inputs, by name.
        means: The mean of every input, by name. It is empty if an input is traced by `jit`, `grad`
            or `vmap`, because a traced value is not known.
        runner: Runs the model's own JAX functions on the device of the analysis.
        sample: A function that gives the outcomes of random samples, for plots.
        at_points: A function that gives the outcomes at points of standard normal space that the
            model chooses.
        dimension: The number of dimensions of standard normal space.
        inputs_at: A function that gives the random inputs at such points, by name.
        memo: A dict in which `prepare` may leave what `explain` needs.
        pf_of: In `explain`, a function that estimates pf for another function of the same inputs.
            It gives None if that function cannot fail, or the budget has run out.

    Examples:
        >>> import jaxrel as jr
        >>> class Rod(jr.Model):
        ...     def __call__(self, force, area):
        ...         return 200 - force / area
        ...
        ...     def explain(self, context: jr.ModelContext, result):
        ...         return jr.Findings(details={"random": list(context.distributions)})
        >>> problem = jr.Problem(Rod(), {"force": jr.Normal(1e4, 1e3), "area": 65.0})
        >>> jr.form(problem).details["random"]
        ['force']
    """

    fixed: Inputs
    distributions: Mapping[str, RandomInput]
    means: Inputs
    runner: KernelRunner
    sample: Sampling
    at_points: AtPoints
    dimension: int
    inputs_at: Callable[[np.ndarray], Inputs]
    memo: dict[str, Any] = field(default_factory=dict)
    pf_of: Callable[[ModelFunction], float | None] = lambda function: None


class Model:
    """The base class for a model that also checks its inputs and explains its results.

    A subclass must define `__call__`, a function of named inputs. All other methods are optional.

    An analysis first calls `check_values`, `check` and `prepare`. It calls the prepared function
    for each sample, and it calls `explain` at the end. Inside `jit`, `grad` or `vmap` the analysis
    skips `explain`. It also skips `check` if an input is traced. The analysis knows nothing else
    about a model.

    Attributes:
        step: A finite-difference step, in standard deviations. If it is set, gradients outside
            `grad` are computed by finite differences. Use it for a model whose derivatives are slow
            to compile.
        needs_float64: True if the model must not run in float32.
        lanes: The least number of samples to compute together on a CPU. Raise it for a model with
            a long loop of cheap steps, whose overhead the samples then share.
        may_hide_modes: True if a `min`, `max` or `where` in the margin may combine several failure
            modes. The design point search then examines each branch. Set it to False if these
            functions only protect the arithmetic.

    Examples:
        >>> import jaxrel as jr
        >>> class Rod(jr.Model):
        ...     def __call__(self, force, area):
        ...         return 200 - force / area
        ...
        ...     def check(self, context):
        ...         if context.means["area"] <= 0:
        ...             raise jr.InputError("area must be above 0.")
        >>> problem = jr.Problem(Rod(), {"force": jr.Normal(1e4, 1e3), "area": 65.0})
        >>> print(f"{jr.form(problem).beta:.2f}")
        3.00
    """

    step: float | None = None
    needs_float64: bool = False
    lanes: int = 1
    may_hide_modes: bool = True
    questions: Sequence[Question] = ()  # those that its constructor left open

    __call__: ModelFunction
    """Take the inputs of one sample, and return a margin, a dict of margins or an `Outcome`."""

    def input_names(self) -> InputNames:
        """Return the names of the inputs. By default they are the arguments of `__call__`."""
        return InputNames.of(self.__call__)

    def hidden_inputs(self) -> Mapping[str, RandomInput]:
        """Return any extra random inputs that the model itself adds to the user's inputs."""
        return {}

    def scatter_for(
        self, random: Collection[str], given: Collection[str]
    ) -> Mapping[str, RandomInput]:
        """Like `hidden_inputs`, where they depend on which inputs are `given` and `random`."""
        return {}

    def unit_of(self, name: str) -> str | None:
        """Return the unit that an input must have, such as `"MPa"`, or None if it is not known."""
        return None

    def check_values(self, means: Inputs) -> None:
        """Check the mean inputs with `require` alone, so that traced values give NaN if bad."""

    def check(self, context: ModelContext) -> None:
        """Raise `InputError` if the inputs are invalid. The message should say what to do."""

    def prepare(self, context: ModelContext) -> ModelFunction:
        """Do any work that all samples share, and return the function to run for each sample."""
        return self

    def explain(self, context: ModelContext, result: Result) -> Findings:
        """Return the warnings, notes, summary rows, details and plots to add to the result."""
        return Findings()


class SolverRun(NamedTuple):
    """The inputs and outputs of one solver run. A failed run has a `failure` and no `outputs`."""

    inputs: Inputs
    outputs: Mapping[str, float] | None
    purpose: str = ""
    failure: str = ""


class ExternalModel(Model):
    """A model that JAX must not trace, and whose runs are expensive.

    Attributes:
        workers: The number of runs that execute at the same time.
        solver_inputs: The inputs that are passed to the solver. Other inputs cost no runs.
        output_names: The names of the solver's outputs.
        integers: The inputs that were given as whole numbers. The analysis sets this.
        deadline: The `time.monotonic` at which all runs are stopped. The analysis sets this too.
    """

    workers: int
    solver_inputs: Collection[str]
    output_names: Sequence[str]
    integers: Collection[str] = ()
    deadline: float = math.inf

    def run_together(self, samples: Sequence[Inputs], purpose: str = "") -> list[SolverRun]:
        """Run the solver for several samples at once. Later calls for these samples are fast."""
        raise NotImplementedError

    def finished_runs(self) -> list[SolverRun]:
        """Return the stored runs from any analysis that used this same solver."""
        raise NotImplementedError

    def margins(self, values: Inputs) -> Mapping[str, Any]:
        """Compute the margins from the inputs and the solver's outputs. This is a JAX function."""
        raise NotImplementedError

    def margin_names(self) -> Collection[str]:
        """The inputs and the outputs that `margins` uses."""
        raise NotImplementedError


def input_names(function: ModelFunction) -> InputNames:
    return function.input_names() if isinstance(function, Model) else InputNames.of(function)

"""A model that runs the user's own solver."""

import functools
import hashlib
import json
import math
import os
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.checks import fraction, numbers, require, whole
from jaxrel.core.errors import AnalysisError, InputError, OutOfTimeError, at, choose
from jaxrel.core.files import checksum, require_file, unwritable
from jaxrel.core.findings import Findings, warning
from jaxrel.core.model import ExternalModel, InputNames, Inputs, ModelContext, SolverRun
from jaxrel.core.outcome import Outcome
from jaxrel.core.problem import parents_among
from jaxrel.core.questions import ask
from jaxrel.core.result import Result
from jaxrel.core.summary import number
from jaxrel.models.expression import Expression
from jaxrel.models.external import identity, job, messages, processes
from jaxrel.models.external.journal import Journal
from jaxrel.models.external.outputs import Output, hook_inputs
from jaxrel.models.external.placeholders import PLACEHOLDER, as_text
from jaxrel.runtime import devices
from jaxrel.runtime.precision import precise

_JOURNAL = "journal.jsonl"
_OUT_OF_TIME = (
    "`max_seconds` passed before there was a result. The finished runs are in the journal, so "
    "run the study again to continue."
)
_MAX_TEMPLATE = 2**30


def _files_in(source: Path, runs: Path) -> list[Path]:
    """The file `source` itself, or all the files in the folder `source`."""
    if not source.is_dir():
        return [source]
    require(
        not runs.resolve().is_relative_to(source.resolve()),
        f"the folder {source} holds the runs themselves, so it cannot be copied into each run. "
        "List its files one by one.",
    )
    return sorted(path for path in source.rglob("*") if path.is_file())


def _is_whole(value: Any) -> bool:
    return bool(np.all(np.isfinite(value)) and np.all(np.round(value) == value))


class External(ExternalModel):
    """A model that runs your own solver once for each sample.

    The model writes the inputs into templates, runs the command, reads the outputs and evaluates
    `g`. It runs programs and Python code, so use it only with studies that you trust.

    The inputs (the names under `[variables]` in a study) are the names that the placeholders, the
    Python functions and `g` use, other than the outputs. They are passed on without conversion, so
    give them in the units that the solver expects.

    Args:
        command: The program and its arguments, as a list. No shell interprets it. It can contain
            placeholders.
        outputs: For each output name, how to read its value. Give one of `regex`, `json`, `abaqus`
            or `stress`, with a `file` (by default, the text that the solver prints). Or give a
            `function`, which is called with the folder of the run.
        g: The limit state, as a formula of the inputs and the outputs. See `Expression`.
        templates: Files in which a placeholder, `{{name}}` or `{{name:.4f}}`, is replaced by the
            value of an input.
        files: Files and folders that are copied unchanged into the folder of each run.
        prepare: A function `prepare(folder, name, ...)` that is called before each run. It can
            write files, such as a mesh, and can return a dict of values for further placeholders.
        timeout: The time limit of one run, in seconds.
        workers: The number of simultaneous runs. The default is one for each processor core.
        executor: A `concurrent.futures` executor, or a function that returns one. It runs the jobs
            in place of the local `workers`.
        on_failure: What a failed solver run does: `stop` ends the analysis, and `count` counts the
            run as a failure of the part.
        step: The finite difference step, in standard deviations. It must be large enough to change
            the digits that the solver prints.
        runs: The folder for the runs, and for the journal that records the finished runs.
        folder: The folder from which relative paths start.
        must_print: A regular expression that every successful run prints, or a table `{"regex",
            "file"}`, or a list of these.
        must_not_print: Text that shows that a run has failed, in the same forms as `must_print`.

    Examples:
        >>> import sys, tempfile
        >>> import jaxrel as jr
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model = jr.External(
        ...         command=[sys.executable, "-c", "print('stress', {{force}} / 50)"],
        ...         outputs={"stress": {"regex": "stress (.+)"}},
        ...         g="300 - stress",
        ...         folder=folder,
        ...     )
        ...     print(round(float(model(force=10000.0).outputs["stress"])))
        200
    """

    def __init__(
        self,
        *,
        command: Sequence[str],
        outputs: Mapping[str, Mapping[str, Any]],
        g: str | Mapping[str, str] | None = None,
        templates: Sequence[str | os.PathLike[str]] = (),
        files: Sequence[str | os.PathLike[str]] = (),
        prepare: Callable[..., Any] | None = None,
        timeout: float = 3600.0,
        workers: int | None = None,
        executor: Executor | Callable[[], Executor] | None = None,
        on_failure: str = "stop",
        step: float = 0.05,
        runs: str | os.PathLike[str] = "jaxrel-runs",
        folder: str | os.PathLike[str] = ".",
        must_print: messages.Given = None,
        must_not_print: messages.Given = None,
    ) -> None:
        listed = (
            not isinstance(command, str)
            and len(command) > 0
            and all(isinstance(w, str) for w in command)
        )
        require(listed, 'give the command as a list, as in ["ccx", "job"].')
        require(
            len(outputs) > 0 and numbers("timeout", timeout) > 0,
            "give at least one output, and a timeout above 0.",
        )
        base, readers = Path(folder).resolve(), {}
        for name, table in outputs.items():
            with at(f"outputs.{name}"):
                readers[name] = Output.of(table)
        decks, copies = ({(base / p).name: base / p for p in paths} for paths in (templates, files))
        require(
            len(decks | copies) == len(templates) + len(files),
            "two of the templates and files have the same name. Rename one.",
        )
        copied = [path for source in copies.values() for path in _files_in(source, base / runs)]
        for path in (*decks.values(), *copied):
            require_file(path, _MAX_TEMPLATE if path in decks.values() else 2**40)
        program = command[0]
        if (base / program).is_file() and os.access(base / program, os.X_OK):
            program = str(base / program)
        elif executor is None and not shutil.which(program):
            raise InputError(
                f"the program {program} was not found. Install it, or give its full path."
            )
        with at("must_print"):
            signs = messages.signs_of(must_print, is_wanted=True)
        with at("must_not_print"):
            signs += messages.signs_of(must_not_print, is_wanted=False)
        texts = {name: path.read_bytes() for name, path in decks.items()}
        hooks = [f for f in (prepare, *(o.what for o in readers.values())) if callable(f)]
        launched = [program, *command[1:]]
        self._job = job.Job(launched, texts, copies, prepare, readers, signs, timeout, base / runs)
        words = [*command, *(as_text(text) for text in texts.values())]
        self._placeholders = list(
            dict.fromkeys(m[1] for text in words for m in PLACEHOLDER.finditer(text))
        )
        self.solver_inputs = {*self._placeholders, *(p.name for f in hooks for p in hook_inputs(f))}
        self.output_names = list(readers)
        self._g = None if g is None else Expression(g)
        self.workers = devices.cores() if workers is None else whole("workers", workers, 1, 10_000)
        self._executor: Executor | None = executor() if callable(executor) else executor
        self._counts = choose("on_failure", on_failure, ("stop", "count")) == "count"
        self.step = fraction("step", step)
        # A script that the command names is as much a part of the model as a template.
        named = [base / word for word in command if len(word) < 200]
        scripts = [
            p
            for p in named
            if p.is_file() and (p.suffix in identity.SCRIPTS or os.access(p, os.X_OK))
        ]
        read = [
            (name, o.reader, o.options, isinstance(o.what, str) and o.what)
            for name, o in readers.items()
        ]
        digest = hashlib.sha256(repr((list(command), read)).encode())
        for content in (*texts.values(), *map(identity.source, hooks)):
            digest.update(hashlib.sha256(content).digest())
        for sign in signs:
            digest.update(repr(sign).encode())
        for path in (path for path in copied if path not in copies.values()):
            digest.update(os.fsencode(os.path.relpath(path, base).replace(os.sep, "/")))
        for path in (*copied, *scripts):
            digest.update(bytes.fromhex(checksum(path)))
        self._fingerprint = digest.hexdigest()
        self._behind = functools.partial(identity.behind, list(command), base, hooks)
        self._journal = Journal(base / runs / _JOURNAL, self._behind)
        self._journal.adopt(lambda inputs: self._keyed(inputs)[0])
        self._failed, self._ran = dict[str, str](), 0

    def input_names(self) -> InputNames:
        needed = list(self._placeholders)
        if self._job.prepare:
            needed = [p.name for p in hook_inputs(self._job.prepare) if p.default is p.empty]
        if self._g:
            needed += [n for n in self._g.input_names().required if n not in self._job.outputs]
        return InputNames(list(dict.fromkeys(needed)), optional=None)

    def check(self, context: ModelContext) -> None:
        for name in context.means.keys() & self._job.outputs.keys():
            raise InputError(f"{name} is both an input and an output. Rename one.")
        known = {*self.solver_inputs, *self.input_names().required}
        parents = parents_among(context.distributions)
        if unused := [name for name in context.distributions if name not in known | parents]:
            names = ", ".join(unused)
            ask(f"no template, Python function or g uses {names}. Check the placeholders.")
        self._failed, self._ran = {}, 0
        if self._journal.is_stale():
            self._journal = Journal(self._job.runs / _JOURNAL, self._behind)

    def _keyed(self, sample: Inputs) -> tuple[str, dict[str, Any]]:
        """The journal key, from the inputs that the solver sees.

        Rounding lets another machine resume.
        """
        seen = {
            k: np.vectorize(lambda v: float(f"{v:.12g}"))(v).tolist()
            for k, v in sorted(sample.items())
            if k in self.solver_inputs
        }
        key = hashlib.sha256((self._fingerprint + json.dumps(seen)).encode()).hexdigest()[:32]
        for name, value in seen.items():
            is_integer = name in self.integers or np.asarray(sample[name]).dtype.kind in "iu"
            if is_integer and _is_whole(value):
                seen[name] = np.array(value, int).tolist()
        return key, seen

    def _run(self, due: Mapping[str, dict[str, Any]], purpose: str) -> None:
        pool = self._executor or ThreadPoolExecutor(self.workers)
        futures = {pool.submit(self._job, seen): key for key, seen in due.items()}
        try:
            # Not every executor gives the standard futures, but each can be waited on in a thread.
            with ThreadPoolExecutor(min(len(futures), 64)) as waiting:
                try:
                    waits = {waiting.submit(future.result): key for future, key in futures.items()}
                    left = self.deadline - time.monotonic()
                    for wait in as_completed(waits, left if left < math.inf else None):
                        self._record(waits[wait], due[waits[wait]], wait, purpose)
                except BaseException as error:
                    for future in futures:
                        future.cancel()
                    processes.end_all(self._job.runs)
                    if isinstance(error, TimeoutError):
                        raise OutOfTimeError(_OUT_OF_TIME) from None
                    raise
        finally:
            if self._executor is None:
                pool.shutdown()

    def _record(self, key: str, seen: Inputs, wait: Future[job.Done], purpose: str) -> None:
        self._ran += 1
        if isinstance(error := wait.exception(), OSError) and error.errno:
            raise unwritable(self._job.runs, error)
        if error:
            raise AnalysisError(
                f"a worker was lost ({error!r}). Run the study again to continue from the "
                "finished runs."
            )
        done = wait.result()
        if not done.has_started:
            raise AnalysisError(f"the solver could not start: {done.failure}")
        if done.outputs is None:
            self._failed[key] = f"the solver failed at {number(seen, 8)}: {done.failure}"
        else:
            self._journal.add(key, seen, done.outputs, purpose)

    def run_together(self, samples: Sequence[Inputs], purpose: str = "") -> list[SolverRun]:
        keyed, known = [*map(self._keyed, samples)], self._journal.runs
        if due := {
            key: seen for key, seen in keyed if key not in known and key not in self._failed
        }:
            with processes.ended_with_us():
                self._run(due, purpose)
        for key, _ in keyed:
            if key in self._failed and not self._counts:
                raise AnalysisError(self._failed[key])
        return [
            SolverRun(seen, known[key].outputs, purpose)
            if key in known
            else SolverRun(seen, None, purpose, self._failed[key])
            for key, seen in keyed
        ]

    def finished_runs(self) -> list[SolverRun]:
        return [run for key, run in self._journal.runs.items() if self._keyed(run.inputs)[0] == key]

    def margins(self, values: Inputs) -> Mapping[str, Any]:
        return self._g(**values) if self._g else {}

    def margin_names(self) -> Sequence[str]:
        return self._g.input_names().required if self._g else ()

    @precise
    def __call__(self, /, **inputs: Any) -> Outcome:
        (run,) = self.run_together([inputs])
        outputs = run.outputs or dict.fromkeys(self._job.outputs, math.nan)
        margins = self.margins({**inputs, **outputs})
        if run.outputs is None:
            margins = dict.fromkeys(margins, math.nan)
        return Outcome(margins or None, outputs=outputs)

    def explain(self, context: ModelContext, result: Result) -> Findings:
        failures = list(self._failed.values())
        found = Findings(
            rows={"Solver": f"{self._ran:,} new runs. Any others came from the journal"},
            details={"solver_runs": self._ran, "failed_runs": failures},
        )
        if failures:
            found += warning(
                f"{len(failures)} runs failed, and count as failures of the part. In the first "
                f"of them, {failures[0]}"
            )
        return found

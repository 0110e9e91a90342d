"""One run of a solver. A job holds all that it needs, so it can be sent to another machine."""

import errno
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jaxrel.core.errors import InputError
from jaxrel.models.external import messages, processes
from jaxrel.models.external.messages import LOG, Sign
from jaxrel.models.external.outputs import Output, call_hook
from jaxrel.models.external.placeholders import as_bytes, as_text, filled
from jaxrel.models.external.processes import NotStartedError

_ROOM = 2**20  # bytes


class Done(NamedTuple):
    """The outputs of a run, or why there are none and where its folder was kept."""

    outputs: dict[str, float] | None
    failure: str = ""
    has_started: bool = True


@dataclass(frozen=True)
class Job:
    """`templates` and `files` map names in the run's folder to their contents and their sources."""

    command: Sequence[str]
    templates: Mapping[str, bytes]
    files: Mapping[str, Path]
    prepare: Callable[..., Any] | None
    outputs: Mapping[str, Output]
    signs: Sequence[Sign]
    timeout: float
    runs: Path

    def _copy_files(self, folder: Path) -> None:
        try:
            for name, source in self.files.items():
                (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / name)
        except OSError as error:
            raise NotStartedError(f"a file could not be copied ({error})") from None

    def _solve(self, folder: Path, values: Mapping[str, Any]) -> None:
        try:
            for name, template in self.templates.items():
                (folder / name).write_bytes(as_bytes(filled(as_text(template), values)))
            command = [filled(word, values) for word in self.command]
        except InputError as error:
            raise NotStartedError(str(error)) from None
        with (folder / LOG).open("wb") as log:
            status = processes.run(command, folder, log, self.timeout)
        try:
            if status:
                raise RuntimeError(f"it ended with status {status}")
            messages.require_finished(folder, self.signs)
        except RuntimeError:
            if refusal := messages.licence_refusal(folder):
                raise NotStartedError(f"it says '{refusal}'") from None
            raise

    def __call__(self, inputs: Mapping[str, Any]) -> Done:
        self.runs.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=self.runs))
        try:
            self._copy_files(folder)
            values = dict(inputs)
            if self.prepare:
                values |= call_hook(self.prepare, folder, inputs) or {}
            self._solve(folder, values)
            outputs = {name: output.read(folder, values) for name, output in self.outputs.items()}
        except Exception as error:
            if shutil.disk_usage(folder).free < _ROOM:  # a full disk is not a failure of the sample
                shutil.rmtree(folder, ignore_errors=True)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from error
            is_ours = isinstance(error, RuntimeError | InputError | NotStartedError)
            said = f"{'' if is_ours else f'{type(error).__name__}: '}{str(error).rstrip('.')}"
            with (folder / LOG).open("a", encoding="utf-8", errors="replace") as log:
                log.write(f"\njaxrel: {said}\njaxrel: the inputs were {dict(inputs)}\n")
            # If a user's function lacks a module, the solver also counts as not started.
            is_missing = isinstance(error, NotStartedError | ImportError)
            return Done(
                None, f"{said}. See {Path(self.runs.name, folder.name, LOG)}", not is_missing
            )
        shutil.rmtree(folder, ignore_errors=True)
        return Done(outputs)

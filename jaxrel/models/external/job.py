"""One run of a solver. A job holds all that it needs, so it can travel to another machine."""

import errno
import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jaxrel.core.errors import InputError
from jaxrel.models.external.outputs import Output

PLACEHOLDER = re.compile(r"\{\{\s*([A-Za-z_]\w*)\s*(?:\[(\d+)\])?\s*(?::([^{}]{1,12}?))?\s*\}\}")
LOG = "jaxrel.log"
_ROOM = 2**20  # bytes
_running: dict[int, Path] = {}


class Done(NamedTuple):
    """The outputs of a run, or why there are none and where its folder was kept."""

    outputs: dict[str, float] | None
    failure: str = ""


def filled(text: str, values: Mapping[str, Any]) -> str:
    def value(match: re.Match[str]) -> str:
        name, index, form = match.groups()
        try:
            item = values[name] if index is None else values[name][int(index)]
            # Twelve digits fit the 20 characters that Abaqus and CalculiX read.
            return str(item) if isinstance(item, str) else format(item, form or ".12g")
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(
                f"{match[0]} has no value that fits it. Check the name and the format."
            ) from None

    return PLACEHOLDER.sub(value, text)


def _end(pid: int) -> None:
    """End a run's process and all that it started."""
    import psutil

    family = []
    with suppress(psutil.Error):
        family = [*psutil.Process(pid).children(recursive=True), psutil.Process(pid)]
    with suppress(OSError, AttributeError):
        os.killpg(pid, signal.SIGKILL)
    for process in family:
        with suppress(psutil.Error):
            process.kill()


def end_all(runs: Path) -> None:
    for pid, folder in list(_running.items()):
        if folder.parent == runs:
            _end(pid)


@dataclass(frozen=True)
class Job:
    """`templates` and `files` map names in the run's folder to their contents and their sources."""

    command: Sequence[str]
    templates: Mapping[str, bytes]
    files: Mapping[str, Path]
    prepare: Callable[..., Any] | None
    hook_inputs: Sequence[str]
    outputs: Mapping[str, Output]
    timeout: float
    runs: Path

    def _solve(self, folder: Path, values: Mapping[str, Any]) -> None:
        command = [filled(word, values) for word in self.command]
        with (folder / LOG).open("wb") as log:
            process = subprocess.Popen(
                command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        _running[process.pid] = folder
        try:
            status = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            _end(process.pid)
            raise RuntimeError(f"it passed the time limit of {self.timeout:g} s") from None
        finally:
            del _running[process.pid]
            with suppress(OSError, AttributeError):
                os.killpg(process.pid, signal.SIGKILL)  # whatever it left behind
            process.wait()
        if status:
            raise RuntimeError(f"it ended with status {status}")

    def __call__(self, inputs: Mapping[str, Any]) -> Done:
        self.runs.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=self.runs))
        try:
            for name, source in self.files.items():
                shutil.copy(source, folder / name)
            values = dict(inputs)
            if self.prepare:
                values |= (
                    self.prepare(
                        folder,
                        **{name: inputs[name] for name in self.hook_inputs if name in inputs},
                    )
                    or {}
                )
            for name, template in self.templates.items():
                # Latin-1 carries every byte of the deck through unchanged.
                (folder / name).write_bytes(
                    filled(template.decode("latin-1"), values).encode("latin-1")
                )
            self._solve(folder, values)
            outputs = {name: output.read(folder, values) for name, output in self.outputs.items()}
        except Exception as error:
            if shutil.disk_usage(folder).free < _ROOM:  # no fault of the sample's
                shutil.rmtree(folder, ignore_errors=True)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from error
            kind = (
                "" if isinstance(error, RuntimeError | InputError) else f"{type(error).__name__}: "
            )
            with (folder / LOG).open("a", encoding="utf-8") as log:
                log.write(f"\njaxrel: {kind}{error}\njaxrel: the inputs were {dict(inputs)}\n")
            return Done(None, f"{kind}{str(error).rstrip('.')}. See {folder / LOG}")
        shutil.rmtree(folder, ignore_errors=True)
        return Done(outputs)

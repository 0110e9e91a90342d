"""Replaces the run in an output folder, and touches no file that jaxrel did not write there."""

import hashlib
import json
import platform
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from shutil import rmtree
from typing import Any

import jaxrel
from jaxrel.core.errors import InputError
from jaxrel.core.files import checksum, prepare_folder, unwritable, write_text

RESULT, REPORT = "result.json", "report.html"
WRITTEN = "written"  # the key of result.json that has the checksum of every other file of its run
_OWN_SUM = "checksum"  # of the rest of the index
_UNFINISHED = ".jaxrel-unfinished-"


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return {"jaxrel": jaxrel.__version__, "python": platform.python_version(), **libraries}


def to_json(value: Any) -> str:
    return json.dumps(value, indent=2, allow_nan=False)


def _sum_of(saved: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(saved).encode()).hexdigest()


def _kept(new: Path) -> Path:
    """Give a run that cannot take its place a folder that stays."""
    return new.rename(new.with_name(new.name.replace(_UNFINISHED, "unsaved-")))


class Destination:
    """An output folder. It is checked when it is made, before any time is spent on the run.

    Args:
        index: The JSON file that lists the run's other files.
        expected: Other files that the run is sure to write.
    """

    def __init__(
        self,
        folder: Path,
        inputs: Iterable[Path] = (),
        index: str = RESULT,
        expected: Iterable[str] = (REPORT,),
    ) -> None:
        self.folder, self._inputs = folder, [path for path in inputs if path.exists()]
        self._index = index
        prepare_folder(folder)
        earlier = self._earlier()
        if obstacle := self._obstacle([index, *expected], earlier):
            raise InputError(f"{obstacle} Move it, or name another folder.")

    def _is_input(self, path: Path) -> bool:
        return any(map(path.samefile, self._inputs))

    def _earlier(self) -> list[str]:
        """Return the files of the folder's run that nobody has changed, with the index last."""
        try:
            saved = json.loads((self.folder / self._index).read_bytes())
            if "jaxrel" not in saved["versions"]:
                return []
            written = dict(saved[WRITTEN]) if WRITTEN in saved else None
        except (OSError, ValueError, KeyError, TypeError):
            return []
        if written is None:
            raise InputError(
                f"{self.folder}: its {self._index} does not list the files of its run, so jaxrel "
                "cannot tell them from yours. Delete that run, or name another folder."
            )
        listed = (p for p in self.folder.iterdir() if p.name in written and p.is_file())
        own = (p for p in listed if not self._is_input(p) and checksum(p) == written[p.name])
        is_edited = saved.pop(_OWN_SUM, None) not in (None, _sum_of(saved))
        return [*(path.name for path in own), *[self._index] * (not is_edited)]

    def _obstacle(self, names: Iterable[str], earlier: list[str]) -> str | None:
        for path in (self.folder / name for name in names if name not in earlier):
            if path.exists() and self._is_input(path):
                return f"{path} is an input, and the run has an output of that name."
            if path.exists():
                return f"{path} would be overwritten, but jaxrel did not write it or it was edited."
        return None

    @contextmanager
    def replaced(self) -> Iterator[Path]:
        """Yield an empty folder. What the block writes there then replaces the earlier run."""
        try:
            for left in self.folder.glob(f"{_UNFINISHED}*"):  # by a process that was killed
                rmtree(left)
            with tempfile.TemporaryDirectory(prefix=_UNFINISHED, dir=self.folder) as name:
                try:
                    yield Path(name)
                except BaseException:
                    _kept(Path(name))
                    raise
                self._move_in(Path(name))
        except OSError as error:
            raise unwritable(self.folder, error) from None

    def write_index(self, new: Path, saved: Mapping[str, Any]) -> None:
        """Write the index into the folder from `replaced`, with the checksums of its files."""
        written = {p.name: checksum(p) for p in sorted(new.iterdir()) if p.name != self._index}
        whole = {**saved, "versions": versions(), WRITTEN: written}
        write_text(new / self._index, to_json(whole | {_OWN_SUM: _sum_of(whole)}) + "\n")

    def _move_in(self, new: Path) -> None:
        # The index leaves last and comes first, so it lists whatever a kill leaves in between.
        names = sorted((path.name for path in new.iterdir()), key=lambda name: name != self._index)
        earlier = self._earlier()
        if obstacle := self._obstacle(names, earlier):
            raise InputError(
                f"{obstacle} This run's files are therefore in {_kept(new)}. Rename that file, and "
                "move them up by one folder."
            )
        for name in earlier:
            (self.folder / name).unlink()
        for name in names:
            (new / name).replace(self.folder / name)

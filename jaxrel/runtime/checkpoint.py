"""Saves the progress of a run as a zip file of NumPy arrays. Its checksums reveal damage."""

import functools
import hashlib
import io
import os
import time
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrel
import jaxrel_kernels
from jaxrel.core.errors import InputError
from jaxrel.core.files import prepare_folder, replacing, require_file
from jaxrel.runtime import hosts
from jaxrel.runtime.hosts import NamedArrays

FORMAT = 2  # format 1 has no group `program`
INTERVAL = 3.0  # seconds between saves
_LIMIT = 2**28


def alike(a: Mapping[str, Any], b: Mapping[str, Any]) -> bool:
    """Whether the arrays are equal, apart from rounding between machines or releases."""

    def same(x: np.ndarray, y: np.ndarray) -> bool:
        if x.shape != y.shape or x.dtype.kind != "f" or y.dtype.kind != "f":
            return bool(np.array_equal(x, y))
        typical = np.median(np.abs(x[np.isfinite(x)])) if np.isfinite(x).any() else 0
        return np.allclose(x, y, rtol=1e-9, atol=1e-9 * typical, equal_nan=True)

    return a.keys() == b.keys() and all(same(np.asarray(a[k]), np.asarray(b[k])) for k in a)


@functools.cache
def release() -> str:
    """Return the version and a hash of the source, as two checkouts can share a version number."""
    digest = hashlib.sha256()
    for package in (jaxrel, jaxrel_kernels):
        root = Path(str(package.__file__)).parent
        for path in sorted(root.rglob("*.py"), key=Path.as_posix):
            if "examples" not in path.relative_to(root).parts:
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{jaxrel.__version__} {digest.hexdigest()}"


def _near_failure(study: Mapping[str, Any]) -> dict[str, Any]:
    """Cap the margins. Another release may add a way to fail that lowers only the large ones."""
    return {k: np.minimum(v, 1) if k in ("margins", "output g") else v for k, v in study.items()}


class Checkpoint:
    """A checkpoint file, as named groups of arrays. The group `study` identifies the study.

    The group `program` identifies the traced model exactly, but only for the same code and JAX.

    Attributes:
        is_proven: Whether the programs agree. If they cannot be compared, a run must check its
            saved samples before it goes on from them.
    """

    def __init__(
        self, path: str | os.PathLike[str], study: Mapping[str, Any], program: Mapping[str, Any]
    ) -> None:
        self.path, self._saved = Path(path), time.monotonic()
        data = b""
        if hosts.is_first():
            prepare_folder(self.path.parent)
            if self.path.exists():
                require_file(self.path, _LIMIT)
                data = self.path.read_bytes()
        data = hosts.from_first(data)
        # With other code or another JAX, the same model is traced differently.
        made_by = f"{release()} {jax.__version__}"
        identity = {"study": dict(study), "program": {"made by": made_by, **program}}
        self.groups = self._read(data) if data else identity
        saved = self.groups.get("program", {})
        is_comparable = bool(program) and saved.get("made by") == made_by
        self.is_proven = not data or (is_comparable and alike(saved, identity["program"]))
        compared = dict if is_comparable else _near_failure
        if (is_comparable and not self.is_proven) or not alike(
            compared(self.groups["study"]), compared(study)
        ):
            raise self.of_another_study()

    def of_another_study(self) -> InputError:
        return self._refusal(
            "is from another study: the model, an input, the seed or the precision differs"
        )

    def _refusal(self, why: str) -> InputError:
        return InputError(
            f"{self.path}: this checkpoint {why}. The file was not changed. Give another file "
            "name for the checkpoint."
        )

    def _read(self, data: bytes) -> dict[str, NamedArrays]:
        groups: dict[str, NamedArrays] = {}
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if (
                    sum(entry.file_size for entry in archive.infolist()) > _LIMIT
                    or archive.testzip()
                ):
                    raise ValueError
            for key, value in hosts.loaded(data).items():
                group, _, name = key.partition("/")
                groups.setdefault(group, {})[name] = value
            header = groups.pop("jaxrel")
            newer = header["format"] > FORMAT
            if not newer and sorted(header["names"]) != sorted(
                f"{g}/{n}" for g in groups for n in groups[g]
            ):
                raise ValueError
        except Exception:
            raise self._refusal("is damaged, or the file is not a checkpoint") from None
        if newer:
            raise self._refusal("is from a newer version of jaxrel")
        return groups

    @property
    def due(self) -> bool:
        return time.monotonic() - self._saved > INTERVAL

    def save(self, name: str, arrays: NamedArrays) -> None:
        self.groups[name], self._saved = arrays, time.monotonic()
        if hosts.is_first():
            flat: Any = {
                f"{g}/{key}": value
                for g, group in self.groups.items()
                for key, value in group.items()
            }
            header: Any = {"jaxrel/format": FORMAT, "jaxrel/names": list(flat)}
            with replacing(self.path) as scratch, scratch.open("wb") as file:
                np.savez(file, **header, **flat)

"""What identifies a solver's runs in the journal: its files, and its Python functions."""

import hashlib
import inspect
import json
import marshal
import os
import re
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.files import checksum

SCRIPTS = (".py", ".sh", ".bat", ".cmd", ".m", ".jl", ".R", ".tcl", ".mac")
_FILE_NAME = re.compile(r"[\w/.-]*\w\.\w+")
_LONGEST_PATH = 250


def _as_data(value: object) -> str | None:
    """Text that identifies a path or an array. Other objects have no text that stays the same."""
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return hashlib.sha256(value.tobytes()).hexdigest()
    return str(value) if isinstance(value, Path) else None


def _captured(function: Callable[..., object]) -> bytes:
    """The plain data that a function takes from its defaults, outer variables and `self`."""
    values = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    values += [function.__globals__.get(name) for name in function.__code__.co_names]
    if inspect.ismethod(function) and hasattr(function.__self__, "__dict__"):
        values.append(dict(vars(function.__self__)))
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the variable has no value yet
            values.append(cell.cell_contents)
    texts = []
    for value in values:
        with suppress(ValueError):  # the value contains itself
            texts.append(json.dumps(value, default=_as_data, skipkeys=True))
    return " ".join(text for text in texts if text != "null").encode()


def source(function: Callable[..., object]) -> bytes:
    """The bytes that identify a function in the journal's keys.

    A name and a file are not always enough. The lambdas of a file share one name. So do the
    functions that one outer function returns, and the methods of two objects of one class.
    """
    code = getattr(function, "__code__", None)
    require(code is not None, f"{function!r} must be a plain function.")
    file = b""
    with suppress(OSError):
        file = function.__qualname__.encode() + Path(function.__code__.co_filename).read_bytes()
    name, captured = function.__qualname__, _captured(function)
    is_one_of_several = "<lambda>" in name and file.count(b"lambda") > name.count("lambda") + 1
    if file and (name.isidentifier() or not (captured or is_one_of_several)):
        return file
    body = marshal.dumps(function.__code__.replace(co_filename="", co_firstlineno=1), 2)
    return file + body + captured


def _is_installed(file: str) -> bool:
    libraries = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]
    return any(map(Path(file).is_relative_to, [*libraries, Path(__file__).parents[2]]))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _with_attributes(value: object) -> object:
    is_users = not _is_installed(_file_of(type(value)) or __file__)
    return vars(value) if is_users and hasattr(value, "__dict__") else _as_data(value)


def _file_of(value: Any) -> str | None:
    if inspect.isfunction(value):
        return value.__code__.co_filename
    module = value if inspect.ismodule(value) else sys.modules.get(value.__module__)
    return getattr(module, "__file__", None)


def _reached(name: str, value: Any, seen: set[int]) -> Iterator[tuple[str, bytes]]:
    """The user's own code and plain data that a value leads to, each with a name."""
    if inspect.ismethod(value):
        yield from _reached(f"{name}.self", value.__self__, seen)
        value = value.__func__
    if not (inspect.isfunction(value) or inspect.isclass(value) or inspect.ismodule(value)):
        with suppress(ValueError):  # the value contains itself
            yield name, json.dumps(value, default=_with_attributes, skipkeys=True).encode()
        return
    if id(value) in seen or not (file := _file_of(value)) or _is_installed(file):
        return
    seen.add(id(value))
    if not inspect.isfunction(value):
        yield name, Path(file).read_bytes()
        return
    yield name, source(value)
    used = {key: value.__globals__.get(key) for key in _names_in(value.__code__)}
    for key, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
        with suppress(ValueError):  # the variable has no value yet
            used[key] = cell.cell_contents
    used[" defaults"] = value.__defaults__, value.__kwdefaults__
    for key, each in used.items():
        if each is not None:
            yield from _reached(f"{name}.{key}", each, seen)


def _files_among(names: Iterable[str], base: Path) -> set[str]:
    return {name for name in names if len(name) < _LONGEST_PATH and (base / name).is_file()}


def _with_those_they_name(files: set[str], base: Path) -> set[str]:
    """Add the files that a script names by a full path, or that lie beside it, and so on."""
    due = list(files)
    while due:
        if (script := Path(due.pop())).suffix in SCRIPTS:
            words = _FILE_NAME.findall((base / script).read_text(errors="ignore"))
            names = [
                *filter(os.path.isabs, words),
                *(script.with_name(Path(w).name) for w in words),
            ]
            due += (new := _files_among(map(str, names), base) - files)
            files |= new
    return files


def behind(
    words: Sequence[str], base: Path, functions: Iterable[Callable[..., object]]
) -> dict[str, str]:
    """A hash of every file that a command or its scripts name, and of all that functions use."""
    names = (name for word in words for name in (word, word.rpartition("=")[2], *word.split()))
    files = _with_those_they_name(_files_among(names, base), base)
    parts, seen = {name: checksum(base / name).encode() for name in files}, set[int]()
    for k, function in enumerate(functions):
        parts.update(_reached(f"function {k}", function, seen))
    return {
        name: hashlib.sha256(os.fsencode(name) + content).hexdigest()[:12]
        for name, content in parts.items()
    }

"""What identifies a solver's runs in the journal: its files, and its Python functions."""

import hashlib
import inspect
import json
import marshal
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.files import checksum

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


def _reached(value: Any, seen: set[int]) -> Iterator[bytes]:
    """The user's own code and plain data that a value leads to through global names."""
    if not (inspect.isfunction(value) or inspect.ismethod(value) or inspect.ismodule(value)):
        with suppress(ValueError):  # the value contains itself
            yield json.dumps(value, default=_as_data, skipkeys=True).encode()
        return
    file = getattr(value, "__file__", None) if inspect.ismodule(value) else inspect.getfile(value)
    if id(value) in seen or not file or _is_installed(file):
        return
    seen.add(id(value))
    if inspect.ismodule(value):
        yield Path(file).read_bytes()
        return
    yield source(value) + _captured(value)
    for name in _names_in(value.__code__):
        yield from _reached(getattr(value, "__func__", value).__globals__.get(name), seen)


def behind(words: Sequence[str], base: Path, functions: Iterable[Callable[..., object]]) -> str:
    """Identify every file that a command names, and all that the functions use."""
    digest, seen = hashlib.sha256(), set[int]()
    for word in words:
        for name in dict.fromkeys([word, word.rpartition("=")[2], *word.split()]):
            if len(name) < _LONGEST_PATH and (base / name).is_file():
                digest.update(checksum(base / name).encode())
    for function in functions:
        for content in _reached(function, seen):
            digest.update(hashlib.sha256(content).digest())
    return digest.hexdigest()[:16]

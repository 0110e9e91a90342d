"""The exceptions that jaxrel raises, and helpers that build their messages."""

import difflib
import importlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import NamedTuple

_LONG_NAME = 6  # in a name of this length or more, one wrong letter is taken as a typo
places: ContextVar[tuple[object, ...]] = ContextVar("places", default=())  # of the open `at` blocks


class Question(NamedTuple):
    """Something that only the user knows. Adding the `line` to a study's `table` answers it."""

    text: str
    line: str = ""
    table: str = "model"

    def __str__(self) -> str:
        answer = f"\n   Check this line, and add it to [{self.table}]: {self.line}"
        return self.text + answer if self.line else self.text


class InputError(ValueError):
    """An input is wrong or missing. The message says where, and how to correct it.

    This is a subclass of `ValueError`.

    Attributes:
        questions: What only you can tell jaxrel. Each has a `text`, and a proposed `line` for a
            study's `table`. In Python, the same key is an argument of the model, or an input.

    Examples:
        >>> import jaxrel as jr
        >>> try:
        ...     jr.Normal(mean=300, std=-30)
        ... except jr.InputError as error:
        ...     print(error)
        std must be above 0, not -30. For a fixed value, give a plain number.
    """

    def __init__(self, message: str, questions: Sequence[Question] = ()) -> None:
        super().__init__(message)
        self.questions = questions


class AnalysisError(RuntimeError):
    """The input is valid, but the analysis could not reach a result.

    For example, `form` raises this error if it finds no design point. This is a subclass of
    `RuntimeError`.

    Examples:
        >>> import jaxrel as jr
        >>> never_fails = jr.Problem(lambda x: 1 + x**2, {"x": jr.Normal(0, 1)})
        >>> try:
        ...     jr.form(never_fails)
        ... except jr.AnalysisError:
        ...     print("no design point")
        no design point
    """


class OutOfTimeError(AnalysisError):
    """`max_seconds` passed while a solver was running."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the closest known word, or lists the known words."""
    folded = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), folded, n=1, cutoff=0.6)
    if near:
        return f"Did you mean '{folded[near[0]]}'?"
    names = list(folded.values())
    return f"Choose from: {', '.join(names[:30])}." if names else "Remove it."


def spelling_hint(word: str, known: Iterable[str]) -> str:
    """Like `suggestion`, but stricter, since similar names can differ in meaning (tan, tanh)."""
    names, word = list(known), word.lower()
    for name in names:
        alike = sum(b.size for b in difflib.SequenceMatcher(None, word, name).get_matching_blocks())
        is_slip = alike + 1 >= max(len(word), len(name)) >= _LONG_NAME and word[0] == name[0]
        if word == name or (is_slip and word[-1].isalpha()):
            return f"Did you mean '{name}'?"
    return f"Choose from: {', '.join(names)}."


def only(given: Iterable[str], *known: str) -> None:
    """Raise `InputError` for the first key that is not known."""
    for key in given:
        if key not in known:
            raise InputError(f"unknown key '{key}'. {suggestion(str(key), known)}")


def choose(
    what: str, word: str, known: Iterable[str], hint: Callable[..., str] = suggestion
) -> str:
    """Return the known name that matches `word`, ignoring case, spaces, hyphens and underscores."""

    def bare(text: str) -> str:
        return "".join(c for c in str(text).lower() if c not in " -_")

    names = list(known)
    for name in names:
        if bare(name) == bare(word):
            return name
    raise InputError(f"unknown {what} '{word}'. {hint(str(word), names)}")


@contextmanager
def at(place: object) -> Iterator[None]:
    """Prefix the message of any `InputError` raised in this block with a file name or a key."""
    token = places.set(places.get() if place is None else (*places.get(), place))
    try:
        yield
    except InputError as error:
        if place is None or str(error).startswith((f"{place}:", f"{place},")):
            raise
        raise InputError(f"{place}: {error}", error.questions) from error.__cause__
    finally:
        places.reset(token)


def optional_package(name: str, extra: str, files: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"reading {files} needs an optional package. Install it with: "
            f'pip install ".[{extra}]" in the jaxrel folder'
        ) from None

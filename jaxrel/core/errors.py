"""What jaxrel raises, and helpers for wording it."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The input is wrong. The message names the place and the remedy."""


class AnalysisError(RuntimeError):
    """The input is sound, but the analysis could not reach an answer."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    folded = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), folded, n=1, cutoff=0.6)
    if near:
        return f"Did you mean '{folded[near[0]]}'?"
    names = list(folded.values())
    return f"Choose from: {', '.join(names[:30])}." if names else "Remove it."


def only(given: Iterable[str], *known: str) -> None:
    """Refuse the first key that is not known."""
    for key in given:
        if key not in known:
            raise InputError(f"unknown key '{key}'. {suggestion(str(key), known)}")


def choose(what: str, word: str, known: Iterable[str]) -> str:
    """The known name that `word` spells, whatever its case, spaces, hyphens or underscores."""

    def bare(text: str) -> str:
        return "".join(c for c in str(text).lower() if c not in " -_")

    names = list(known)
    for name in names:
        if bare(name) == bare(word):
            return name
    raise InputError(f"unknown {what} '{word}'. {suggestion(str(word), names)}")


@contextmanager
def at(place: object) -> Iterator[None]:
    """Put a file or a key in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        if place is None or str(error).startswith((f"{place}:", f"{place},")):
            raise
        raise InputError(f"{place}: {error}") from error.__cause__

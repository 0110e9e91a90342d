"""What jaxrel raises, and helpers for wording it."""

import difflib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

_LONG_NAME = 6  # letters, from which a name that differs in one is a slip of the finger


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


def spelling_hint(word: str, known: Iterable[str]) -> str:
    """As `suggestion`, where a near name may be another thing: tan is not tanh."""
    names, word = list(known), word.lower()
    for name in names:
        alike = sum(b.size for b in difflib.SequenceMatcher(None, word, name).get_matching_blocks())
        is_slip = alike + 1 >= max(len(word), len(name)) >= _LONG_NAME and word[0] == name[0]
        if word == name or (is_slip and word[-1].isalpha()):
            return f"Did you mean '{name}'?"
    return f"Choose from: {', '.join(names)}."


def only(given: Iterable[str], *known: str) -> None:
    """Refuse the first key that is not known."""
    for key in given:
        if key not in known:
            raise InputError(f"unknown key '{key}'. {suggestion(str(key), known)}")


def choose(
    what: str, word: str, known: Iterable[str], hint: Callable[..., str] = suggestion
) -> str:
    """The known name that `word` spells, whatever its case, spaces, hyphens or underscores."""

    def bare(text: str) -> str:
        return "".join(c for c in str(text).lower() if c not in " -_")

    names = list(known)
    for name in names:
        if bare(name) == bare(word):
            return name
    raise InputError(f"unknown {what} '{word}'. {hint(str(word), names)}")


@contextmanager
def at(place: object) -> Iterator[None]:
    """Put a file or a key in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        if place is None or str(error).startswith((f"{place}:", f"{place},")):
            raise
        raise InputError(f"{place}: {error}") from error.__cause__

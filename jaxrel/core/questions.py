"""Questions that only the user can answer. They are collected, and raised as one `InputError`.

Code that lacks something calls `ask`, and carries on with its best guess. The guess is only used to
find further questions: no result is computed while one is open.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from jaxrel.core.errors import InputError, Question, places

P = ParamSpec("P")
M = TypeVar("M")


class _Collection(NamedTuple):
    """`depth` is the number of enclosing `at` blocks, which will name their own places."""

    questions: list[Question]
    depth: int


_open: ContextVar[_Collection | None] = ContextVar("questions", default=None)


def _error(questions: Iterable[Question]) -> InputError:
    by_answer: dict[str, Question] = {}
    for question in questions:
        by_answer.setdefault(question.line or question.text, question)
    distinct = list(by_answer.values())
    listed = "".join(f"\n{k}. {question}" for k, question in enumerate(distinct, 1))
    several = f"there is no result until these {len(distinct)} questions are answered.{listed}"
    return InputError(several if distinct[1:] else str(distinct[0]), distinct)


def ask(text: str, line: str = "", table: str = "model") -> None:
    """Ask a question whose answer is a `line` in a study's `table`.

    It is raised at once, unless questions are being collected.
    """
    if (collection := _open.get()) is None:
        raise _error([Question(text, line, table)])
    for place in reversed(places.get()[collection.depth :]):
        text = text if text.startswith((f"{place}:", f"{place},")) else f"{place}: {text}"
    collection.questions.append(Question(text, line, table))


def are_open() -> bool:
    """Whether a question has been collected already."""
    return bool((collection := _open.get()) and collection.questions)


@contextmanager
def deferred() -> Iterator[list[Question]]:
    """Collect the questions of a block in a list, without raising them."""
    questions: list[Question] = []
    token = _open.set(_Collection(questions, len(places.get())))
    try:
        yield questions
    except InputError as error:
        if error.questions or not questions:
            raise
        # A guess may have caused the error, so the questions come with it.
        raise _error([*questions, Question(str(error))]) from None
    finally:
        _open.reset(token)


@contextmanager
def gathered(earlier: Iterable[Question] = ()) -> Iterator[None]:
    """Raise all open questions at the end of a block, with those of any enclosing block."""
    outer = _open.get()
    with deferred() as questions:
        questions += [*earlier, *(outer.questions if outer else ())]
        yield
    if questions:
        raise _error(questions)


def asks_later(
    constructor: Callable[Concatenate[M, P], None],
) -> Callable[Concatenate[M, P], None]:
    """Keep a model's questions until it is used, so that they come with those on its inputs."""

    @functools.wraps(constructor)
    def keeping(model: Any, /, *arguments: P.args, **keys: P.kwargs) -> None:
        with deferred() as questions:
            constructor(model, *arguments, **keys)
        model.questions = questions

    return keeping

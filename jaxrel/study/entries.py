"""The keys of a study that jaxrel writes, each with its comment."""

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxrel.core.toml_lines import toml

MARK = "CONFIRM"
_WIDTH = 96


class Entry(NamedTuple):
    """A key of the study. One that is not `active` is written as a comment."""

    key: str
    value: Any
    comment: str
    to_confirm: bool = False
    active: bool = True
    listing: tuple[str, ...] = ()


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def lines_of(entry: Entry) -> Iterator[str]:
    said = f"{MARK}: {entry.comment}" if entry.to_confirm else entry.comment
    yield from (
        f"# {line}" for line in textwrap.wrap(_printable(said), _WIDTH, break_on_hyphens=False)
    )
    yield from (f"#   {_printable(line)}" for line in entry.listing)
    value = toml(entry.value)
    if entry.active and isinstance(entry.value, list) and len(value) > _WIDTH:
        value = "".join(["[\n", *(f"    {toml(item)},\n" for item in entry.value), "]"])
    yield f"{'' if entry.active else '# '}{entry.key} = {value}"
    yield ""

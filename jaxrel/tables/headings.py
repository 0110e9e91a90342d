"""A column's heading, taken apart into its words, its unit and what it says of the scale."""

import functools
import re
import unicodedata
from typing import NamedTuple

from jaxrel.tables import units

_LOG = re.compile(
    r"(?<![A-Za-z])(?:(?P<ten>(?i:log[ _]?10|lg))|(?P<e>(?i:ln|log_?e|natural log))"
    r"|(?P<two>(?i:log_?2))(?![\dA-Za-z])|(?P<unsaid>(?i:log(?:arithm)?)))(?![a-z]{2})"
)
_POWER = re.compile(
    r"(?i)(?:(?<![a-z])x|[\u00d7*/])? ?(?<![\d.,])(?:(?:10 ?(?:\^|\*\*) ?[({]?|1(?:\.0+)?e)"
    r"(?P<exponent>[-+]?\d\d?)[)}]?|1(?P<zeros>(?:[ ,.']?000)+)s?)(?![\d.])"
)
_MULTIPLES = {
    1e3: r"kilo(?=[ _-]?cyc)|thousands?|tausend|(?<![a-z])k(?=[ _-]?cyc)|(?<=[(\[])kc?(?=[)\]])",
    1e6: r"mega(?=[ _-]?cyc)|millions?|"
    r"(?<![a-z])(?:mio\b|m(?=[ _-]?cyc)|(?<=[(\[])mill?(?=\.?[)\]]))",
}
_BRACKETS = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
_SUPERSCRIPT = re.compile("(?<=10)[\u207b\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+")
_GREEK = {"\u03b4": " delta ", "\u2206": " delta ", "\u03c3": " sigma ", "\u03b2": " beta "}
_TERMS = {  # that signs or digits hold together
    r"\bda ?/? ?dn\b": "dadn",
    r"\b(?:d|delta ?) ?k ?(?:th|thr|0)\b": "dkth",
    r"\b(?:d|delta ?) ?k\b": "dk",
    r"\b2 ?\*? ?(nf?|a|c)\b": r"2\1",
    r"\b(2?[ac]) ?/ ?([wtd])\b": r"\1/\2",
    r"\brun.?(outs?)\b": r"run\1",
    r"\bn f\b": "nf",
    r"\b(?:s|sigma) ?(max|min)\b": r"stress \1",
    r"\b(?:s|sigma) ?a\b": "stress amplitude",
    r"\b(?:s|sigma) ?m\b": "stress mean",
    r"\b(?:ds|delta ?s|delta ?sigma|delta ?stress|peak to (?:peak|trough))\b": "stress range",
    r"\bhalf ?cycles\b": "reversals",
}
LONGEST = 200  # characters that are looked at


class Heading(NamedTuple):
    """`words` are in lower case, without those that the other attributes account for.

    Attributes:
        unit: As typed, or ''.
        multiple: What a value of 1 stands for, as 1000 in 'kilocycles'.
        base: Of the logarithm that the column holds: 'ten', 'e', 'two', 'unsaid' or ''.
    """

    words: tuple[str, ...]
    unit: str
    multiple: float
    base: str


def _without_multiple(text: str) -> tuple[str, float]:
    text = _SUPERSCRIPT.sub(lambda m: "^" + unicodedata.normalize("NFKC", m[0]), text)
    text, multiple = text.replace("\u2212", "-"), 1.0
    if power := _POWER.search(text):
        multiple = 10.0 ** int(power["exponent"] or power["zeros"].count("0"))
        text = text.replace(power[0], " ", 1)
    for value, pattern in _MULTIPLES.items():
        text, found = re.subn(pattern, " ", text, count=1, flags=re.IGNORECASE)
        multiple *= value**found
    return text, multiple


def _without_unit(text: str) -> tuple[str, str]:
    """What is in square brackets is a unit. Elsewhere it must look like one, and follow a name."""
    for found in _BRACKETS.finditer(text):
        inside, before = (found[1] or found[2] or "").strip(), text[: found.start()]
        is_root = re.search(r"(?i)(sqrt|root|[\u221a^*]) ?$", before)
        if before.strip() and not is_root and (found[1] or units.is_familiar(inside)):
            return f"{before} {text[found.end() :]}", inside
    for gap in re.finditer(r"(?<=\S)(?:[ _]in[ _]|[ _,/.]+)", text):
        name, rest = text[: gap.start()], text[gap.end() :]
        is_symbol = rest.lower() in ("n", "s") or (
            re.search(r"(?i)(^|[ _])(s|sigma|\u03c3)$", name) and rest == "m"
        )
        if units.is_familiar(rest) and not is_symbol:
            return name, rest
    is_unit_alone = len(text) > 1 and units.is_familiar(text) and "N" not in units.normal(text)
    return ("", text) if is_unit_alone else (text, "")


def words_of(text: str) -> tuple[str, ...]:
    text = (
        re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text).lower().translate(str.maketrans(_GREEK))
    )
    text = " ".join(re.sub(r"[_.,:;#()\[\]{}-]", " ", text).split())
    for pattern, term in _TERMS.items():
        text = re.sub(pattern, term, text)
    return tuple(re.findall(r"2?[ac]/[wtd]\b|[^\W_]+", text))


@functools.lru_cache(maxsize=1024)
def heading_of(name: str) -> Heading:
    text, base = name[:LONGEST], ""
    if log := _LOG.search(text):
        text, base = _LOG.sub(" ", text, count=1).strip(" _"), str(log.lastgroup)
    text, multiple = _without_multiple(text)
    text, unit = _without_unit(re.sub(r"[(\[]\s*[)\]]", " ", text).strip())
    return Heading(words_of(text), unit, multiple, base)
